// A seeded run of changes and fetches. CACHEW_SEED and CACHEW_STEPS make it another, or a longer one.
import assert from 'node:assert/strict';
import { it } from 'node:test';
import fc from 'fast-check';
import { buildMirror, withStack } from '../mirror/support.ts';
import { git, stateOf, tryGit } from '../support/git.ts';
import { startGitOrigin } from '../support/git-origin.ts';
import { eventually, scratch } from '../support/scratch.ts';

const SEED = Number(process.env.CACHEW_SEED ?? 6);
const STEPS = Number(process.env.CACHEW_STEPS ?? 30);

const numbers = fc.sample(fc.noBias(fc.nat()), { seed: SEED, numRuns: 20 * STEPS + 100 });
const pick = (items) => items[numbers.pop() % items.length];
const BRANCHES = ['main', 'one', 'two'];

const CHANGES = {
  async push(repository) {
    const branch = pick(BRANCHES);
    if ((await tryGit(['checkout', '-q', branch], { cwd: repository.work })).code)
      await repository.git(['checkout', '-qb', branch]);
    await repository.commit();
  },
  async 'force push'(repository, someCommit) {
    await repository.git(['checkout', '-q', '-B', pick(BRANCHES), someCommit]);
    await repository.commit();
  },
  async 'deleted branch'(repository) {
    await repository.git(['checkout', '-q', 'main']);
    await repository.git(['update-ref', '-d', `refs/heads/${pick(BRANCHES.slice(1))}`]);
    await repository.publish();
  },
  'new or moved tag': (repository, someCommit) => repository.tag(pick(['v1', 'v2', 'v3']), someCommit),
  async 'deleted tag'(repository) {
    await repository.git(['update-ref', '-d', `refs/tags/${pick(['v1', 'v2', 'v3'])}`]);
    await repository.publish();
  },
};

/** Each gives the commands for one machine. Those that `keep` it run again on what they made last time. */
const cloning = (...flags) => ({ start: (url) => [['clone', '-q', ...flags, url, '.']] });
const SHAPES = {
  full: cloning(),
  mirror: cloning('--mirror'),
  'single branch': cloning('--single-branch'),
  'depth 1': cloning('--depth=1'),
  'depth 2 of every branch': cloning('--depth=2', '--no-single-branch'),
  since: cloning('--shallow-since=2020-01-02T12:00:00Z'),
  blobless: cloning('--filter=blob:none'),
  treeless: cloning('--filter=tree:0'),
  'a commit id': {
    start: (url, id) => [
      ['init', '-q'],
      ['fetch', '-q', '--no-tags', '--depth=1', url, `${id}:refs/heads/ci`],
    ],
  },
  incremental: { ...cloning('--no-checkout'), again: () => [['fetch', '-q', '--prune', '--prune-tags', '--force']] },
  'shallow again': { ...cloning('--depth=1', '--no-checkout'), again: () => [['fetch', '-q', '--depth=2', '--force']] },
  deepen: { ...cloning('--depth=1', '--no-checkout'), again: () => [['fetch', '-q', '--deepen=1', '--force']] },
  unshallow: { start: (url) => [...cloning('--depth=1').start(url), ['fetch', '-q', '--unshallow']] },
};

it(`seed ${SEED}: every fetch through a mirror equals a direct one`, async (t) => {
  const origin = await startGitOrigin();
  t.after(origin.close);
  const repository = await origin.create('app.git', { commits: 5 });
  const config = `${origin.block()}strategy git {\n mirror = "always"\n repack-interval = "1s"\n}`;
  await withStack({ config }, async (stack) => {
    const urls = [`${stack.url}/test/app.git`, `${origin.url}/app.git`];
    const kept = new Map();
    const story = [];

    async function compare(name, version, someCommit) {
      const shape = SHAPES[name];
      const earlier = kept.get(name);
      const folders = earlier ?? urls.map(() => scratch());
      if (shape.again) kept.set(name, folders);
      const config = { 'protocol.version': version };
      const run = async (url, cwd) => {
        const codes = [];
        for (const command of earlier ? shape.again() : shape.start(url, someCommit))
          codes.push((await tryGit(command, { cwd, config })).code);
        if (codes[0] !== 0) return { codes };
        // A server may send an object that the client turns out not to need, so only those that refs reach must agree.
        const { objects, ...state } = await stateOf(cwd);
        const reached = () => git(['rev-list', '--objects', '--all', '--missing=print'], { cwd });
        return { codes, ...state, objects: earlier ? await reached() : objects };
      };
      const [cached, direct] = await Promise.all(urls.map((url, index) => run(url, folders[index])));
      assert.deepEqual(cached, direct, story.join('\n'));
      return direct.codes.every((code) => code === 0);
    }

    await buildMirror(stack, 'app.git');
    const names = Object.keys(SHAPES);
    let succeeded = 0;
    for (let step = 0; step < STEPS; step++) {
      const someCommit = async () => pick((await repository.git(['rev-list', '--all'])).split('\n'));
      const change = pick(['push', ...Object.keys(CHANGES)]);
      await CHANGES[change](repository, await someCommit());
      if (step % 12 === 9) {
        await stack.service.stop();
        await stack.service.start();
        await eventually(() => git(['ls-remote', urls[0]]));
      }
      const [name, version] = [names[step % names.length], pick([0, 2])];
      story.push(`${step}: ${change}, then ${name} in v${version}`);
      if (await compare(name, version, await someCommit())) succeeded++;
    }
    assert.ok(succeeded > STEPS * 0.8, `only ${succeeded} fetches succeeded`);
    const misses = (reason) => stack.logs().filter((line) => line.result === 'miss' && line.reason === reason).length;
    await eventually(() => misses('mirror') > STEPS / 2, 'the mirror to have made most packs', 5000);
  });
});
