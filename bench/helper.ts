// Plain `git clone` through git-remote-cachew, beside `git clone` from the origin.
import assert from 'node:assert/strict';
import { join } from 'node:path';
import { createMachine } from '../test/client/machine.ts';
import { startGitOrigin } from '../test/support/git-origin.ts';
import { startStack } from '../test/support/stack.ts';
import {
  addCommits,
  besideDirect,
  COMMITS_BEHIND,
  copyAndCheckOut,
  peakProbe,
  ROUNDS,
  reportFirstClient,
  reportLimit,
  reportSpeed,
  SLOW_ROUNDS,
  timeClone,
} from './support/clones.ts';
import { figure, report, sideBySide } from './support/measure.ts';
import { benchRepository } from './support/repository.ts';

const URL = 'https://git.test/bench.git';
const READY = /received a ready pack \(/;
const MAX_TRIES = 10;

const origin = await startGitOrigin();
const { path } = await benchRepository(join(origin.root, 'bench.git'));
await origin.create('tiny.git');
const stack = await startStack({ config: `${origin.block()}strategy git { mirror = "never" }`, quiet: true });
const [stock, machine] = [createMachine(), await createMachine().setUp(stack.url, '--helper')];

/** `says` proves which way the clone went, since the helper falls back without failing. */
async function throughHelper(says, flags = [], { url = URL, env = {} } = {}) {
  const cloned = await machine.clone(url, flags, { env });
  assert.match(cloned.stderr, says);
  return cloned;
}

const timed = (make) => () => timeClone(path, make);

/** A clone that comes while the ready pack is being made goes the ordinary way. */
async function firstFromReadyPack(flags) {
  for (let tries = 0; tries < MAX_TRIES; tries++) {
    const cloned = await machine.clone(URL, flags);
    if (READY.test(cloned.stderr)) return cloned;
  }
  throw new Error('no ready pack was made');
}

async function compare(what, flags, slowRounds, target) {
  await reportFirstClient(`the first ${what}`, slowRounds, {
    stack,
    url: URL,
    stock: timed(() => stock.clone(`${stack.url}/git/git.test/bench.git`, flags)),
    ours: timed(() => throughHelper(/making one for later clones|received a ready pack/, ['--verbose', ...flags])),
  });
  const model = await firstFromReadyPack(flags);
  const direct = timed(() => stock.clone(`${origin.url}/bench.git`, flags));
  const times = await besideDirect(slowRounds, direct, {
    limit: timed(() => copyAndCheckOut(model.cwd)),
    helper: timed(() => throughHelper(READY, flags)),
  });
  reportLimit(`the limit of a ${what}`, times);
  reportSpeed(what, times.helper, times, target(times));
  return times;
}

async function peakMb(url) {
  const probe = peakProbe();
  await throughHelper(READY, [], { url, env: probe.env });
  return probe.peakMb();
}

try {
  await compare('depth-1 clone', ['--depth=1'], ROUNDS, ({ direct, limit }) => ({
    atLeast: Math.min(4, Number(figure((0.8 * direct) / limit))),
  }));
  const times = await compare('full clone', [], SLOW_ROUNDS, () => ({ atLeast: 18 }));

  const from = `${figure(await peakMb('https://git.test/tiny.git'))} MB for a repository of three commits`;
  report("the helper's peak memory", await peakMb(URL), 'MB', { atMost: 150, from });

  await addCommits(path, COMMITS_BEHIND);
  const { behind } = await sideBySide(ROUNDS, { behind: timed(() => throughHelper(/and a top-up/)) });
  reportSpeed(`full clone, with a ready pack ${COMMITS_BEHIND} commits old`, behind, times);
} finally {
  await stack.close();
  origin.close();
}
