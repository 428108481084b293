/**
 * The operator's own policy. Wasm cannot wait, so a pass that reaches an `http.send` with no answer at hand is thrown
 * away, the request is made, and the policy runs again. The pass's own verdict must not count: it was reached as if the
 * call were undefined, which makes `allow if not banned` true.
 */
import { setTimeout as sleep } from 'node:timers/promises';
import { withDeadline } from '../base/async.ts';
import { CacheError, messageOf } from '../base/errors.ts';
import { SECOND_MS } from '../base/units.ts';
import type { OpaConfig } from '../config/blocks/authorization.ts';
import { Lending } from '../config/lending.ts';
import type { Config } from '../config/schema.ts';
import { type BuiltPolicy, buildPolicy, filesOf } from './build.ts';
import { Host, type Pass } from './builtins/host.ts';
import { HttpSender } from './builtins/http-send.ts';
import { policyInput } from './input.ts';
import { encodeForPolicy } from './json.ts';
import { FilesRead, reloadOnChange } from './reload.ts';
import type { PolicyServices, RuleName, Rules } from './rules.ts';
import { badPolicy } from './sources.ts';

/** Under the five seconds that Envoy gives the hook, so that the client gets our denial and not a timeout. */
const DECISION_TIMEOUT_MS = 4 * SECOND_MS;
/** What is left of those five seconds, for `vouch` and `team` side by side. */
const FOLLOW_UP_TIMEOUT_MS = 0.5 * SECOND_MS;
const MAX_FETCHES_PER_DECISION = 16;

function undecided(message: string): never {
  throw new CacheError('policy-error', message);
}

function holds(policy: BuiltPolicy, name: RuleName, input: object): boolean {
  const value = policy.evaluate(name, input);
  if (value !== undefined && typeof value !== 'boolean') undecided(`the policy's ${name} is neither true nor false`);
  return value === true;
}

function decide<Value>(evaluate: () => Value, host: Host, http: HttpSender, timeoutMs: number): Value | Promise<Value> {
  const decision = { nowMs: Date.now(), answers: new Map<string, ArrayBuffer>() };
  const run = (): Pass => host.run(decision, evaluate);
  let pass = run();
  if (pass.kind === 'done') return pass.value as Value;

  let expired = false;
  async function fetchAndRun(): Promise<Value> {
    for (let fetches = 0; pass.kind === 'waiting' && !expired; fetches++) {
      if (fetches === MAX_FETCHES_PER_DECISION) undecided(`the policy calls http.send more than ${fetches} times`);
      decision.answers.set(pass.request.key, await http.send(pass.request));
      pass = run();
    }
    return pass.kind === 'done' ? (pass.value as Value) : undecided('the policy ran out of time');
  }
  return withDeadline(fetchAndRun(), timeoutMs, () => {
    expired = true;
    return undecided(`the policy waited more than ${timeoutMs / SECOND_MS} s for http.send`);
  });
}

export async function loadCustomRules(opa: OpaConfig, config: Config, { events, log }: PolicyServices): Promise<Rules> {
  const lending = new Lending(config);
  const http = new HttpSender();
  const host = new Host(http);
  const closing = new AbortController();
  async function load(): Promise<BuiltPolicy> {
    const built = await buildPolicy(opa, { builtins: host.builtins, lends: lending.inUse, signal: closing.signal });
    if (built.rules.includes('vouch') && config.staleIfError === 0)
      log.warn("the policy's vouch rule does nothing until stale-if-error is set");
    return built;
  }

  const files = filesOf(opa);
  const read = await new FilesRead().add(files);
  let policy = await load();
  if (policy.missingLend) throw badPolicy(policy.missingLend);
  if (policy.testsPassed > 0) log.info({ passed: policy.testsPassed }, "the policy's tests passed");

  const reloading =
    files.length > 0 &&
    reloadOnChange({
      read,
      signal: closing.signal,
      load: (next) => next.add(files).then(load),
      onLoaded(next) {
        // Keeping the last policy would go on lending after the operator has taken the rule out.
        if (next.missingLend) log.warn(`${next.missingLend}; until then, nobody may`);
        policy = next;
        log.info({ files }, 'reloaded the policy');
        events.emit('policyReload', true);
      },
      onFailed(thrown) {
        log.error({ error: messageOf(thrown) }, 'cannot reload the policy, so the last good one stays in force');
        events.emit('policyReload', false);
      },
    });

  return {
    allows(question, client) {
      const [current, input] = [policy, encodeForPolicy(policyInput(question, client))];
      const needed: RuleName[] = lending.covers(question) ? ['allow', 'lend'] : ['allow'];
      return decide(() => needed.every((name) => holds(current, name, input)), host, http, DECISION_TIMEOUT_MS);
    },
    vouches(question, client) {
      const current = policy;
      if (!current.rules.includes('vouch')) return false;
      const input = encodeForPolicy(policyInput(question, client));
      return decide(() => holds(current, 'vouch', input), host, http, FOLLOW_UP_TIMEOUT_MS);
    },
    teamOf(question, client) {
      const current = policy;
      if (!current.rules.includes('team')) return undefined;
      const input = encodeForPolicy(policyInput(question, client));
      return decide(() => current.evaluate('team', input), host, http, FOLLOW_UP_TIMEOUT_MS);
    },
    async close(graceMs) {
      closing.abort();
      if (graceMs) await sleep(graceMs, undefined, { ref: false });
      await Promise.all([reloading, http.close()]);
    },
  };
}
