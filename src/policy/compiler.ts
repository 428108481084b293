/** The two uses of the opa program: compiling a policy to wasm, and running its tests. */
import { execFile } from 'node:child_process';
import { mkdtemp, readFile, rm, writeFile } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { messageOf } from '../base/errors.ts';
import { packagedFile } from '../base/package.ts';
import { MIB, MINUTE_MS } from '../base/units.ts';
import { findTool } from '../tools/tools.ts';
import { unpackBundle } from './bundle.ts';
import { entryRule, ownRule, type RuleName } from './rules.ts';
import { badPolicy, type LoadedText, placeOf } from './sources.ts';

const OPA_TIMEOUT_MS = 2 * MINUTE_MS;
const MAX_OPA_OUTPUT_BYTES = 16 * MIB;

/** What each module is called in opa's working directory, and so in its messages and in the wasm's. */
export type Modules = { readonly policy: LoadedText; readonly test?: LoadedText };

interface TestResult {
  readonly name: string;
  readonly location: { readonly file: string; readonly row: number };
  readonly fail?: boolean;
  readonly skip?: boolean;
  readonly error?: { readonly message?: string };
}

/** Rewrites each `policy.rego:3` to the file and line where the operator wrote it. */
export function relocate(message: string, modules: Modules): string {
  return message.replace(/\b(policy|test)\.rego:(\d+)/g, (found, name: keyof Modules, line: string) =>
    modules[name] ? placeOf(modules[name], Number(line) || 1) : found,
  );
}

/** opa also quotes the line at fault, indented. That is dropped, since `${NAME}` may have put a secret in it. */
function explain(output: string, modules: Modules): string {
  const lines = output.split('\n').filter((line) => /^\S/.test(line));
  const problems = lines.map((line) => line.replace(/^(error: |load error: |\d+ errors? occurred[\w ]*:\s*)+/, ''));
  const text = problems.filter(Boolean).join('\n');
  return /\.rego:\d/.test(text) ? relocate(text, modules) : `${placeOf(modules.test ?? modules.policy)}: ${text}`;
}

interface OpaRun {
  readonly args: readonly string[];
  readonly files: Readonly<Record<string, string>>;
  readonly modules: Modules;
  readonly signal: AbortSignal;
}

interface OpaOutcome {
  readonly succeeded: boolean;
  readonly stdout: string;
  readonly stderr: string;
  readonly folder: string;
}

async function runOpa<T>(run: OpaRun, read: (outcome: OpaOutcome) => T | Promise<T>): Promise<T> {
  const place = placeOf(run.modules.policy);
  const opa = await findTool('opa');
  if (!opa) {
    throw badPolicy(
      `${place}: a custom policy needs the opa compiler. Run "cachew install-tools", or give the opa block a bundle`,
    );
  }
  // In memory where that is possible, since a policy or its data may hold a secret.
  const folder = await mkdtemp('/dev/shm/cachew-opa-').catch(() => mkdtemp(join(tmpdir(), 'cachew-opa-')));
  try {
    const files = { ...run.files, 'entry.rego': await readFile(packagedFile('policy/entry.rego'), 'utf8') };
    for (const [name, text] of Object.entries(files)) await writeFile(join(folder, name), text);
    const options = { cwd: folder, timeout: OPA_TIMEOUT_MS, maxBuffer: MAX_OPA_OUTPUT_BYTES, signal: run.signal };
    const outcome = await new Promise<OpaOutcome>((resolve, reject) => {
      execFile(opa, [...run.args, ...Object.keys(files)], options, (error, stdout, stderr) => {
        if (!error || typeof error.code === 'number') return resolve({ succeeded: !error, stdout, stderr, folder });
        const cause = error.killed ? 'it took too long' : messageOf(error);
        reject(badPolicy(`${place}: opa ${run.args[0]} did not finish: ${cause}`));
      });
    });
    return await read(outcome);
  } finally {
    await rm(folder, { recursive: true, force: true });
  }
}

/** Resolves to the name of a rule instead, if the policy lacks it. */
export async function compilePolicy(
  policy: LoadedText,
  rules: readonly RuleName[],
  signal: AbortSignal,
): Promise<Buffer | RuleName> {
  // Naming the policy's own rule too makes opa refuse one that lacks it. Otherwise it would be built, and always deny.
  const entrypoints = rules.flatMap((name) => ['-e', entryRule(name), '-e', ownRule(name)]);
  const args = ['build', '-t', 'wasm', ...entrypoints, '-o', 'bundle.tar.gz'];
  const files: Record<string, string> = { 'policy.rego': policy.text };
  if (rules.includes('team')) files['entry-team.rego'] = await readFile(packagedFile('policy/entry-team.rego'), 'utf8');
  return runOpa({ args, files, modules: { policy }, signal }, async (outcome) => {
    const output = outcome.stdout + outcome.stderr;
    const lacking = rules.find((name) => output.includes(`entrypoint "${ownRule(name)}"`));
    if (lacking) return lacking;
    if (!outcome.succeeded) throw badPolicy(explain(output, { policy }));
    return (await unpackBundle(await readFile(join(outcome.folder, 'bundle.tar.gz')), policy.file)).wasm;
  });
}

/** `opa test` starts at the tests and so passes by the `with` in entry.rego. This has the same effect. */
function withCidrRepair(rego: string): string {
  return rego.replace(/(?<![\w.])net\.cidr_contains(?=\s*\()/g, 'data.cachew.entry.cidr_contains');
}

/** Resolves to the number of tests, all of which passed. */
export function runTests(modules: Required<Modules>, data: object, signal: AbortSignal): Promise<number> {
  const files = {
    'policy.rego': withCidrRepair(modules.policy.text),
    'test.rego': withCidrRepair(modules.test.text),
    'data.json': JSON.stringify(data),
  };
  const args = ['test', '--format', 'json', '--timeout', '30s'];
  return runOpa({ args, files, modules, signal }, ({ stdout, stderr }) => {
    if (!/^(\[|null)/.test(stdout)) throw badPolicy(explain(stdout + stderr, modules));
    const results = ((JSON.parse(stdout) ?? []) as TestResult[]).filter(({ skip }) => !skip);
    if (results.length === 0)
      throw badPolicy(`${placeOf(modules.test)}: there is no rule whose name starts with test_`);
    const failures = results
      .filter(({ fail, error }) => fail || error)
      .map(({ name, location, error }) => {
        return `${location.file}:${location.row}: ${name} failed${error?.message ? `: ${error.message}` : ''}`;
      });
    if (failures.length > 0) throw badPolicy(relocate(failures.join('\n'), modules));
    return results.length;
  });
}
