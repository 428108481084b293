import { messageOf } from '../base/errors.ts';
import { MINUTE_MS } from '../base/units.ts';
import type { ClientAddress } from './client-address.ts';
import type { PolicyDecision, PolicyRequest } from './contract.ts';
import type { PolicyServices, Rules } from './rules.ts';

type Decided = PolicyDecision | Promise<PolicyDecision>;

/** It becomes a metric label, and travels in a ticket. */
const TEAM_NAME = /^\P{Cc}{1,64}$/u;
const REPEAT_FAULT_AFTER_MS = MINUTE_MS;

/** Adds the policy's `team` to a decision. A rule that fails leaves the caller with no team, and denies nothing. */
export function teamNamer(
  rules: Rules,
  { log }: PolicyServices,
): (decision: Decided, question: PolicyRequest, client: ClientAddress) => Decided {
  let loggedAtMs = 0;
  function unnamed(thrown: unknown): undefined {
    if (Date.now() - loggedAtMs < REPEAT_FAULT_AFTER_MS) return;
    loggedAtMs = Date.now();
    log.warn({ error: messageOf(thrown) }, 'the policy could not name a team');
  }

  function named(decision: PolicyDecision, team: unknown): PolicyDecision {
    if (typeof team === 'string' && TEAM_NAME.test(team)) return { ...decision, team };
    if (team !== undefined && team !== '') unnamed('a team must be one line of up to 64 characters');
    return decision;
  }

  return (decision, question, client) => {
    let team: unknown;
    try {
      team = rules.teamOf?.(question, client);
    } catch (thrown) {
      unnamed(thrown);
    }
    if (!(decision instanceof Promise || team instanceof Promise)) return named(decision, team);
    return Promise.all([decision, Promise.resolve(team).catch(unnamed)]).then((both) => named(...both));
  };
}
