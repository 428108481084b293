// What the benchmarks of restore and of the remote helper share.
import assert from 'node:assert/strict';
import { readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { GIT_ENV, git } from '../../test/support/git.ts';
import { mustRun } from '../../test/support/process.ts';
import { scratch } from '../../test/support/scratch.ts';
import { figure, median, report, seconds, settleDisk, sideBySide } from './measure.ts';

export const COMMITS_BEHIND = 50;
export const ROUNDS = Number(process.env.BENCH_ROUNDS ?? 7);
/** For clones that index a whole history, which take ten seconds each. */
export const SLOW_ROUNDS = Math.ceil(ROUNDS / 4);

/** Times `make`, which gives `{ cwd }`, and checks that it made a clean checkout of the tip of the repository at `path`. */
export async function timeClone(path, make) {
  settleDisk();
  let cwd;
  const taken = await seconds(async () => {
    ({ cwd } = await make());
  });
  assert.equal(await git(['rev-parse', 'HEAD'], { cwd }), await git(['rev-parse', 'HEAD'], { cwd: path }));
  assert.equal(await git(['status', '--porcelain'], { cwd }), '');
  rmSync(cwd, { recursive: true });
  return taken;
}

/** The least that a clone like the one in `model` can take: its pack and index are copied, and checked out on every core. */
export async function copyAndCheckOut(model) {
  const cwd = scratch('limit');
  const script = [
    'git init -q',
    'cp "$0"/.git/objects/pack/*.pack "$0"/.git/objects/pack/*.idx .git/objects/pack',
    '{ ! test -e "$0/.git/shallow" || cp "$0/.git/shallow" .git; }',
    'git -c checkout.workers=0 checkout -q "$(git -C "$0" rev-parse HEAD)"',
  ];
  await mustRun('sh', ['-c', script.join(' && '), model], { cwd, env: GIT_ENV });
  return { cwd };
}

/** Gives each fast contender's median, and as `direct` the best of `slowRounds` that are spread among their turns. */
export async function besideDirect(slowRounds, direct, contenders) {
  const samples = [];
  const sometimes = async (round) => {
    if (round % Math.ceil(ROUNDS / slowRounds) === 0) samples.push(await direct());
    return 0;
  };
  const medians = await sideBySide(ROUNDS, { sometimes, ...contenders });
  return { ...medians, direct: slowRounds === ROUNDS ? median(samples) : Math.min(...samples) };
}

/** Compares the first client of an empty cache with a `git clone` through it. What it left is held afterwards. */
export async function reportFirstClient(what, rounds, { stack, url, stock, ours }) {
  const samples = { stock: [], ours: [] };
  // A purge of a name that the cache has never seen is an error.
  await git(['ls-remote', url.replace('https://', `${stack.url}/git/`), 'HEAD']);
  for (let round = 0; round < rounds; round++) {
    for (const [name, measure] of Object.entries({ stock, ours })) {
      assert.equal((await stack.cachew(['purge', url])).code, 0);
      samples[name].push(await measure());
    }
  }
  const [without, taken] = [Math.min(...samples.stock), Math.min(...samples.ours)];
  const from = `${figure(taken)} s against ${figure(without)} s, each the best of ${rounds}`;
  report(what, taken / without, 'times as long as git clone through an empty cache', { atMost: 1.1, from });
}

export function reportSpeed(what, taken, { direct, limit }, target = {}) {
  const from = `${figure(taken)} s against ${figure(direct)} s; ${figure(limit / taken)} of the limit`;
  report(what, direct / taken, 'times as fast', { ...target, from });
}

export function reportLimit(what, { direct, limit }) {
  report(what, direct / limit, 'times as fast', {
    from: `${figure(limit)} s to copy a pack and its index, and check out`,
  });
}

/** Each change appends a line to one of the files at the tip. */
export async function addCommits(path, count) {
  const cwd = scratch('work');
  await git(['clone', '-q', '--shared', path, cwd]);
  const files = (await git(['ls-files', '--stage'], { cwd })).split('\n').filter((line) => line.startsWith('100644'));
  for (let index = 0; index < count; index++) {
    for (const offset of [0, 1, 2]) {
      const name = files[((index * 3 + offset) * 31) % files.length].split('\t')[1];
      writeFileSync(join(cwd, name), `change ${index}\n`, { flag: 'a' });
    }
    await git(['commit', '-q', '-a', '-m', `change ${index}`], { cwd });
  }
  await git(['push', '-q', 'origin', 'HEAD'], { cwd });
}

/** `env` has a Node program note the most memory that it ever had resident. */
export function peakProbe() {
  const file = join(scratch(), 'peak');
  const probe = `${file}.cjs`;
  // `resourceUsage` would count the memory of the process that started it.
  const write = `fs.writeFileSync(${JSON.stringify(file)}, fs.readFileSync('/proc/self/status'))`;
  writeFileSync(probe, `const fs = require('fs'); process.on('exit', () => ${write});`);
  return {
    env: { NODE_OPTIONS: `--require ${JSON.stringify(probe)}` },
    peakMb: () => Number(/VmHWM:\s*(\d+)/.exec(readFileSync(file, 'utf8'))[1]) / 1024,
  };
}
