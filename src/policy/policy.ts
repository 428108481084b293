import { messageOf } from '../base/errors.ts';
import { Lending } from '../config/lending.ts';
import type { Config } from '../config/schema.ts';
import { clientAddress } from './client-address.ts';
import type { Policy, PolicyDecision } from './contract.ts';
import { loadDefaultRules } from './default-rules.ts';
import type { PolicyServices } from './rules.ts';

/** Throws a `bad-config` error, with the file and line, for a policy that cannot be used. */
export async function loadPolicy(config: Config, services: PolicyServices): Promise<Policy> {
  // Imported only when needed, since the built-ins are most of this folder's start-up cost.
  const rules = config.opa
    ? await (await import('./custom-rules.ts')).loadCustomRules(config.opa, new Lending(config), services)
    : await loadDefaultRules(config.adminToken !== undefined);

  function decided(allowed: boolean, clientIp: string): PolicyDecision {
    services.events.emit('policyDecision', allowed ? 'allow' : 'deny');
    return { allowed, clientIp };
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
        if (typeof verdict === 'boolean') return decided(verdict, client.host);
        return verdict.then(
          (allowed) => decided(allowed, client.host),
          (thrown) => failed(thrown, client.host),
        );
      } catch (thrown) {
        return failed(thrown, client.host);
      }
    },
    close: () => rules.close(),
  };
}
