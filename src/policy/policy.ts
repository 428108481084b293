import { messageOf } from '../base/errors.ts';
import type { Config } from '../config/schema.ts';
import { type ClientAddress, clientAddress } from './client-address.ts';
import type { Policy, PolicyDecision, PolicyRequest } from './contract.ts';
import { loadDefaultRules } from './default-rules.ts';
import type { PolicyServices } from './rules.ts';
import { teamNamer } from './team.ts';

/** Throws a `bad-config` error, with the file and line, for a policy that cannot be used. */
export async function loadPolicy(config: Config, services: PolicyServices): Promise<Policy> {
  // Imported only when needed, since the built-ins are most of this folder's start-up cost.
  const rules = config.opa
    ? await (await import('./custom-rules.ts')).loadCustomRules(config.opa, config, services)
    : await loadDefaultRules(config.adminToken !== undefined);

  const withTeam = teamNamer(rules, services);

  function decided(
    allowed: boolean,
    question: PolicyRequest,
    client: ClientAddress,
  ): PolicyDecision | Promise<PolicyDecision> {
    const decision = withVouching(allowed, question, client);
    return allowed ? withTeam(decision, question, client) : decision;
  }

  function withVouching(
    allowed: boolean,
    question: PolicyRequest,
    client: ClientAddress,
  ): PolicyDecision | Promise<PolicyDecision> {
    services.events.emit('policyDecision', allowed ? 'allow' : 'deny');
    const decision = { allowed, clientIp: client.host };
    const mayVouch = allowed && config.staleIfError > 0 && question.protocol === 'git' && question.action === 'read';
    if (!mayVouch) return decision;
    const vouched = (verdict = false): PolicyDecision => (verdict ? { ...decision, allowedInOutage: true } : decision);
    // The origin is most likely up, and will decide.
    const undecided = (thrown: unknown): PolicyDecision => {
      services.log.warn({ repository: question.repository, error: messageOf(thrown) }, 'the policy could not vouch');
      return decision;
    };
    try {
      const verdict = rules.vouches?.(question, client);
      return verdict instanceof Promise ? verdict.then(vouched, undecided) : vouched(verdict);
    } catch (thrown) {
      return undecided(thrown);
    }
  }

  function failed(thrown: unknown, clientIp: string): PolicyDecision {
    services.events.emit('policyDecision', 'error');
    return { allowed: false, clientIp, error: messageOf(thrown) };
  }

  return {
    decide(question) {
      const client = clientAddress(question.sourceAddress, question.headers['x-forwarded-for'], config.trustedProxies);
      try {
        const verdict = rules.allows(question, client);
        if (typeof verdict === 'boolean') return decided(verdict, question, client);
        return verdict.then(
          (allowed) => decided(allowed, question, client),
          (thrown) => failed(thrown, client.host),
        );
      } catch (thrown) {
        return failed(thrown, client.host);
      }
    },
    close: (graceMs) => rules.close(graceMs),
  };
}
