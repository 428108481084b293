import type { Events } from '../telemetry/events.ts';
import type { Logger } from '../telemetry/log.ts';
import type { ClientAddress } from './client-address.ts';
import type { PolicyRequest } from './contract.ts';

/**
 * `allow` decides every request. A read that the operator's login may be lent to needs `lend` as well. `vouch` stands in
 * for the origin's own check of a git login while the origin is out. `team` names the caller, and decides nothing.
 */
export type RuleName = 'allow' | 'lend' | 'vouch' | 'team';

export function ownRule(name: RuleName): string {
  return `cachew/authz/${name}`;
}

/** The rule of policy/entry.rego that wraps the policy's own. */
export function entryRule(name: RuleName): string {
  return `cachew/entry/${name}`;
}

/** The default policy, or the operator's. */
export interface Rules {
  /** Throws, or rejects, when it cannot decide. The message holds no credential. */
  allows(question: PolicyRequest, client: ClientAddress): boolean | Promise<boolean>;
  /** Like `allows`, for a request that is allowed. */
  vouches?(question: PolicyRequest, client: ClientAddress): boolean | Promise<boolean>;
  /** The value of the rule `team`, whatever its type. */
  teamOf?(question: PolicyRequest, client: ClientAddress): unknown;
  close(graceMs?: number): Promise<void>;
}

export interface PolicyServices {
  readonly events: Events;
  readonly log: Logger;
}
