/** Turns an `opa` block into a policy that is ready to run, or says what is wrong with it and where. */
import { messageOf } from '../base/errors.ts';
import { packagedFile } from '../base/package.ts';
import type { OpaConfig } from '../config/blocks/authorization.ts';
import { unpackBundle } from './bundle.ts';
import { compilePolicy, relocate, runTests } from './compiler.ts';
import { type Builtins, Evaluator } from './evaluator.ts';
import { entryRule, ownRule, type RuleName } from './rules.ts';
import { badPolicy, findLine, loadText, parseData, placeOf, readSourceFile } from './sources.ts';

export interface BuiltPolicy {
  /** The rule's value. What it throws names the operator's file and line, where the wasm gives one. */
  evaluate(name: RuleName, input: object): unknown;
  /** The rules that can be evaluated. Any other is undefined. */
  readonly rules: readonly RuleName[];
  /** Says what to do, if the config lends a login and the policy has no `lend`. That rule is then undefined. */
  readonly missingLend: string | undefined;
  readonly testsPassed: number;
}

async function instantiate(file: string, wasm: Buffer, data: object, builtins: Builtins): Promise<Evaluator> {
  try {
    return new Evaluator({ module: await WebAssembly.compile(wasm), data }, builtins);
  } catch (thrown) {
    throw badPolicy(`${file}: cannot load the compiled policy and its data: ${messageOf(thrown)}`);
  }
}

/** Left alone, a missing built-in would fail only the requests that reach it. */
function checkBuiltins(evaluator: Evaluator, placeOfCall: (call: RegExp) => string): void {
  const problems = evaluator.missingBuiltins().map((name) => {
    const call = new RegExp(`(?<![\\w.])${name.replace(/\W/g, '\\$&')}\\s*\\(`);
    return `${placeOfCall(call)}: the built-in ${name} is not supported`;
  });
  if (problems.length > 0) throw badPolicy(problems.join('\n'));
}

export interface BuildOptions {
  readonly builtins: Builtins;
  /** The config has a `lend = true`. */
  readonly lends: boolean;
  readonly signal: AbortSignal;
}

const NEEDS_LEND =
  'the config has lend = true, so the policy needs a rule named lend that says who may read with that login';

async function fromBundle(file: string, data: object, { builtins, lends }: BuildOptions): Promise<BuiltPolicy> {
  const bundle = await unpackBundle(await readSourceFile(file), file);
  const evaluator = await instantiate(file, bundle.wasm, { ...bundle.data, ...data }, builtins);
  const entrypointOf = (name: RuleName): string | undefined =>
    [entryRule(name), ownRule(name)].find((rule) => evaluator.hasRule(rule));
  // The entry module's rules are there whether the policy has them or not.
  const hasLend = lends && evaluator.hasRule(ownRule('lend'));
  const rules = {
    allow: entrypointOf('allow'),
    lend: hasLend ? entrypointOf('lend') : undefined,
    vouch: evaluator.hasRule(ownRule('vouch')) ? entrypointOf('vouch') : undefined,
    team: evaluator.hasRule(ownRule('team')) ? entrypointOf('team') : undefined,
  };
  const names = (['allow', 'lend', 'vouch', 'team'] as const).filter((name) => rules[name]);
  if (!rules.allow)
    throw badPolicy(`${file}: the bundle has no entry point that we know; build it with -e ${ownRule('allow')}`);
  checkBuiltins(evaluator, () => file);
  const unwrapped = names.filter((name) => rules[name] === ownRule(name));
  // The bundle's Rego lacks the entry point's rules, but its wasm names each function and field that is in use.
  if (unwrapped.length > 0 && bundle.wasm.includes('opa_cidr_contains') && bundle.wasm.includes('remote_addr')) {
    const flags = unwrapped.map((name) => `-e ${entryRule(name)}`).join(' ');
    const modules = ['entry', ...(unwrapped.includes('team') ? ['entry-team'] : [])];
    throw badPolicy(
      `${file}: in this bundle net.cidr_contains cannot match input.remote_addr, which has a port. Use ` +
        `input.remote_ip throughout, or add these to opa build: ${flags} ${modules.map((name) => packagedFile(`policy/${name}.rego`)).join(' ')}`,
    );
  }
  return {
    rules: names,
    evaluate: (name, input) => rules[name] && evaluator.evaluate(rules[name], input),
    missingLend: lends && !hasLend ? `${file}: ${NEEDS_LEND}; add -e ${ownRule('lend')} to opa build` : undefined,
    testsPassed: 0,
  };
}

export async function buildPolicy(opa: OpaConfig, options: BuildOptions): Promise<BuiltPolicy> {
  const { builtins, lends, signal } = options;
  const data = opa.data ? parseData(await loadText(opa.data)) : {};
  if (opa.kind === 'bundle') return fromBundle(opa.bundle, data, options);

  const policy = await loadText(opa.policy);
  const place = placeOf(policy, findLine(policy.text, /^\s*package\s/));
  // A rule that the policy turns out to lack costs one more run of the compiler.
  let rules: RuleName[] = ['allow'];
  if (lends) rules.push('lend');
  if (policy.text.includes('vouch')) rules.push('vouch');
  // At the start of a line, since policies that never meant to name a team often use the word.
  if (/^\s*(default\s+)?team\s*:?=/m.test(policy.text)) rules.push('team');
  let wasm = await compilePolicy(policy, rules, signal);
  while (typeof wasm === 'string') {
    if (wasm === 'allow')
      throw badPolicy(`${place}: the policy must be in "package cachew.authz", and have a rule named allow`);
    rules = rules.filter((name) => name !== wasm);
    wasm = await compilePolicy(policy, rules, signal);
  }
  const evaluator = await instantiate(policy.file, wasm, data, builtins);
  checkBuiltins(evaluator, (call) => placeOf(policy, findLine(policy.text, call)));
  return {
    testsPassed: opa.test ? await runTests({ policy, test: await loadText(opa.test) }, data, signal) : 0,
    rules,
    missingLend: lends && !rules.includes('lend') ? `${place}: ${NEEDS_LEND}` : undefined,
    evaluate(name, input) {
      try {
        return rules.includes(name) ? evaluator.evaluate(entryRule(name), input) : undefined;
      } catch (thrown) {
        throw new Error(relocate(messageOf(thrown), { policy }));
      }
    },
  };
}

/** The files whose change calls for a new build. */
export function filesOf(opa: OpaConfig): string[] {
  const sources = opa.kind === 'rego' ? [opa.policy, opa.test, opa.data] : [opa.data];
  const files = sources.flatMap((source) => (source && source.text === undefined ? [source.file] : []));
  return opa.kind === 'bundle' ? [opa.bundle, ...files] : files;
}
