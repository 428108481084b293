// How time and memory grow with a repository: the same clones of a made-up one, and of one ten times its size.
import assert from 'node:assert/strict';
import { rmSync } from 'node:fs';
import { join } from 'node:path';
import { createMachine } from '../test/client/machine.ts';
import { git } from '../test/support/git.ts';
import { startGitOrigin } from '../test/support/git-origin.ts';
import { residentMb } from '../test/support/process.ts';
import { scratch } from '../test/support/scratch.ts';
import { startStack } from '../test/support/stack.ts';
import { peakProbe } from './support/clones.ts';
import { figure, report, seconds, settleDisk, sideBySide } from './support/measure.ts';
import { madeUpRepository } from './support/repository.ts';

const SCALE = 10;
const ROUNDS = 3;
const URL = 'https://git.test/bench.git';

/** Gives the repository's size, and each figure with its unit. */
async function measure(scale) {
  const origin = await startGitOrigin();
  const { head, mb } = await madeUpRepository(join(origin.root, 'bench.git'), scale);
  const stack = await startStack({ config: origin.block(), quiet: true });
  const machine = await createMachine().setUp(stack.url, '--helper');
  const probes = { restore: peakProbe(), helper: peakProbe() };

  /** `says` proves which way the clone went, since each falls back without failing. */
  async function time(clone, says) {
    const cwd = scratch('clone');
    settleDisk();
    const taken = await seconds(async () => {
      const { code, stderr } = await clone(cwd);
      assert.equal(code, 0, stderr);
      assert.match(stderr, says);
    });
    assert.equal(await git(['rev-parse', 'HEAD'], { cwd }), head);
    rmSync(cwd, { recursive: true });
    return taken;
  }

  try {
    const direct = await time((cwd) => machine.tryGit(['clone', `${origin.url}/bench.git`, cwd]), /^Cloning/);
    const warming = await seconds(async () => {
      const { code, stderr } = await machine.cachew(['git', 'warm', '--url', stack.url, URL]);
      assert.equal(code, 0, stderr);
    });
    const { result, packs } = await origin.count(() =>
      sideBySide(ROUNDS, {
        restore: () =>
          time(
            (cwd) => machine.cachew(['git', 'restore', '--url', stack.url, URL, cwd], probes.restore),
            /restored a snapshot/,
          ),
        helper: () => time((cwd) => machine.tryGit(['clone', URL, cwd], probes.helper), /ready pack \(/),
      }),
    );
    assert.equal(packs, 0);
    const figures = {
      'git clone, direct': [direct, 's'],
      'cachew git warm, from cold': [warming, 's'],
      'cachew git restore': [result.restore, 's'],
      'git clone through the helper': [result.helper, 's'],
      "restore's peak memory": [probes.restore.peakMb(), 'MB'],
      "the helper's peak memory": [probes.helper.peakMb(), 'MB'],
      "the service's peak memory": [residentMb(stack.service.pid), 'MB'],
    };
    return { mb, figures };
  } finally {
    await stack.close();
    origin.close();
    for (const folder of [stack.directory, origin.root]) rmSync(folder, { recursive: true });
  }
}

const [small, large] = [await measure(1), await measure(SCALE)];
const atMost = Number(figure(large.mb / small.mb));
for (const [what, [value, unit]] of Object.entries(large.figures)) {
  const [before] = small.figures[what];
  report(what, value / before, 'times as much', { atMost, from: `${figure(value)} against ${figure(before)} ${unit}` });
}
