// `cachew git restore`, beside `git clone` from the origin.
import assert from 'node:assert/strict';
import { join } from 'node:path';
import { createMachine } from '../test/client/machine.ts';
import { startGitOrigin } from '../test/support/git-origin.ts';
import { scratch } from '../test/support/scratch.ts';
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
const CURRENT = /restored a snapshot \([^)]*\)\n/;

const origin = await startGitOrigin();
const { path } = await benchRepository(join(origin.root, 'bench.git'));
await origin.create('tiny.git');
const stack = await startStack({ config: origin.block(), tls: true, quiet: true });
const machine = createMachine();
const OVER_TLS = { cache: stack.tlsUrl, env: { GIT_SSL_CAINFO: stack.caFile } };

/** `says` proves which way the restore went, since it falls back without failing. */
async function restore(says, { url = URL, cache = stack.url, env = {}, flags = [] } = {}) {
  const cwd = scratch('restored');
  const { code, stderr } = await machine.cachew(['git', 'restore', '--url', cache, ...flags, url, cwd], { env });
  assert.equal(code, 0, stderr);
  assert.match(stderr, says);
  return { cwd };
}

const timed = (make) => () => timeClone(path, make);

async function peakMb(url) {
  const probe = peakProbe();
  await restore(CURRENT, { url, env: probe.env, flags: ['--wait'] });
  return probe.peakMb();
}

try {
  await reportFirstClient('the first restore', SLOW_ROUNDS, {
    stack,
    url: URL,
    stock: timed(() => machine.clone(`${stack.url}/git/git.test/bench.git`)),
    ours: timed(() => restore(/none is held yet.*through the cache/)),
  });

  const model = await restore(CURRENT, { flags: ['--wait'] });
  const direct = timed(() => machine.clone(`${origin.url}/bench.git`));
  const times = await besideDirect(SLOW_ROUNDS, direct, {
    limit: timed(() => copyAndCheckOut(model.cwd)),
    plain: timed(() => restore(CURRENT)),
    secured: timed(() => restore(CURRENT, OVER_TLS)),
  });
  reportLimit('the limit', times);
  reportSpeed('restore', times.plain, times, { atLeast: 25 });
  reportSpeed('the same over TLS, which the clone is spared', times.secured, times, { atLeast: 20 });

  const from = `${figure(await peakMb('https://git.test/tiny.git'))} MB for a repository of three commits`;
  report("restore's peak memory", await peakMb(URL), 'MB', { atMost: 150, from });

  await addCommits(path, COMMITS_BEHIND);
  const { behind } = await sideBySide(ROUNDS, { behind: timed(() => restore(/and caught up/)) });
  reportSpeed(`restore, with a snapshot ${COMMITS_BEHIND} commits old`, behind, times);
} finally {
  await stack.close();
  origin.close();
}
