import assert from 'node:assert/strict';
import { after, before, describe, it } from 'node:test';
import { assertSameRepository, clone, git } from '../support/git.ts';
import { startGitOrigin } from '../support/git-origin.ts';
import { scratch } from '../support/scratch.ts';
import { startStack } from '../support/stack.ts';

let origin;
let stack;
let tip;
let older;

before(async () => {
  origin = await startGitOrigin({ tls: true });
  const repository = await origin.create('acme/app.git', { commits: 4 });
  await repository.tag('v1', 'HEAD~2');
  await repository.git(['branch', 'old', 'HEAD~1']);
  older = await repository.head();
  tip = await repository.commit({ 'dir/deep.txt': 'deep\n' });
  await repository.tag('v2');
  await origin.create('sha256.git', { objectFormat: 'sha256' });
  await origin.create('empty.git', { commits: 0 });
  const recorded = origin.block('fill = "record"', { name: 'recorded.test', alias: 'recorded' });
  stack = await startStack({ tls: true, config: `${origin.block()}${recorded}strategy git { mirror = "never" }` });
});

after(async () => {
  await stack.close();
  origin.close();
});

const cloneWith =
  (...flags) =>
  (url, options) =>
    clone(url, flags, options);

const cloneThen =
  (flags, ...commands) =>
  async (url, options) => {
    const cwd = await clone(url, flags, options);
    for (const command of commands) await git(command, { ...options, cwd });
    return cwd;
  };

/** Thirty local commits that the origin has never seen take several rounds of negotiation. */
async function divergedFetch(url, options) {
  const cwd = await clone(url, ['--single-branch', '--branch', 'old', '--no-tags'], options);
  const commits = Array.from({ length: 30 }, (_, index) => {
    const from = index === 0 ? 'from refs/heads/old^0\n' : '';
    return `commit refs/heads/local\ncommitter t <t@example.test> ${1_700_000_000 + index} +0000\ndata 1\nx\n${from}\n`;
  });
  await git(['fast-import', '--quiet'], { cwd, input: commits.join('') });
  await git(['fetch', '-q', 'origin', 'main:refs/remotes/origin/main'], { ...options, cwd });
  return cwd;
}

async function checkoutAction(url, options) {
  const cwd = scratch();
  await git(['init', '-q'], { cwd });
  await git(['fetch', '-q', '--no-tags', '--depth=1', url, `+${older}:refs/remotes/origin/main`], { ...options, cwd });
  return cwd;
}

const SHAPES = {
  full: cloneWith(),
  mirror: cloneWith('--mirror'),
  'depth 1': cloneWith('--depth', '1'),
  'depth 2 of every branch': cloneWith('--depth', '2', '--no-single-branch'),
  'depth 1 of a tag': cloneWith('--depth', '1', '--branch', 'v1'),
  since: cloneWith('--shallow-since', '2020-01-03T12:00:00Z'),
  blobless: cloneWith('--filter=blob:none'),
  treeless: cloneWith('--filter=tree:0'),
  'deepen and unshallow': cloneThen(['--depth', '1'], ['fetch', '-q', '--deepen', '1'], ['fetch', '-q', '--unshallow']),
  incremental: cloneThen(['--single-branch', '--branch', 'old'], ['fetch', '-q', 'origin', 'main:new']),
  diverged: divergedFetch,
  'a commit id': checkoutAction,
};

function optionsFor(version, more = {}) {
  const config = {
    'protocol.version': version,
    [`http.${origin.url}.sslCAInfo`]: origin.caFile,
    'http.sslCAInfo': stack.caFile,
  };
  return { config: { ...config, ...more } };
}

async function assertCachedLikeDirect(shape, url, path, options) {
  const direct = await shape(`${origin.url}/${path}`, options);
  await assertSameRepository(await shape(url, options), direct);
  const repeat = await origin.count(() => shape(url, options));
  await assertSameRepository(repeat.result, direct);
  assert.equal(repeat.packs, 0);
}

for (const version of [0, 2]) {
  describe(`protocol v${version} through Envoy's TLS`, () => {
    for (const [name, shape] of Object.entries(SHAPES)) {
      it(`${name}: equals a direct one, and the repeat costs no pack`, () =>
        assertCachedLikeDirect(shape, `${stack.tlsUrl}/test/acme/app.git`, 'acme/app.git', optionsFor(version)));
    }
    for (const path of ['sha256.git', 'empty.git']) {
      it(`${path}: equals a direct one, and the repeat costs no pack`, () =>
        assertCachedLikeDirect(SHAPES['depth 1'], `${stack.tlsUrl}/test/${path}`, path, optionsFor(version)));
    }
  });
}

it('protocol v1 is cached', () =>
  assertCachedLikeDirect(cloneWith('--depth', '3'), `${stack.url}/test/acme/app.git`, 'acme/app.git', optionsFor(1)));

describe('each way of addressing an origin, with each fill', () => {
  for (const [host, alias, via] of [
    ['git.test', 'test', 'stream'],
    ['recorded.test', 'recorded', 'record'],
  ]) {
    const urls = {
      alias: () => `${stack.url}/${alias}`,
      host: () => `${stack.url}/git/${host}`,
      'in place': () => `https://${host}:${stack.tlsPort}`,
    };
    for (const [way, base] of Object.entries(urls)) {
      it(`${way}, filled by ${via}`, async () => {
        const path = `${alias}-${way.replace(' ', '-')}.git`;
        await origin.create(path);
        const options = optionsFor(2, { 'http.curloptResolve': `${host}:${stack.tlsPort}:127.0.0.1` });
        await assertCachedLikeDirect(SHAPES.full, `${base()}/${path}`, path, options);
        const misses = stack.logs().filter((line) => line.path?.includes(path) && line.result === 'miss');
        assert.deepEqual(
          misses.map((line) => line.via),
          [via],
        );
      });
    }
  }
});

it('a fetch whose answer depends on a ref passes through, and is right each time', async () => {
  const flags = ['--shallow-exclude', 'v1'];
  const direct = await clone(`${origin.url}/acme/app.git`, flags, optionsFor(2));
  for (const version of [0, 2, 2]) {
    const { result, packs } = await origin.count(() =>
      clone(`${stack.url}/test/acme/app.git`, flags, optionsFor(version)),
    );
    await assertSameRepository(result, direct);
    assert.equal(await git(['rev-parse', 'HEAD'], { cwd: result }), tip);
    assert.equal(packs, 1);
  }
  assert.ok(stack.logs().some((line) => line.reason === 'deepen-not'));
});

it('an origin that offers ref-in-want or sideband-all is still cached', async (t) => {
  origin.config = {
    'uploadpack.allowRefInWant': true,
    'uploadpack.allowSidebandAll': true,
    'transfer.advertiseSID': true,
  };
  t.after(() => Object.assign(origin, { config: {} }));
  const options = optionsFor(2, { 'transfer.advertiseSID': true });
  await assertCachedLikeDirect(SHAPES.full, `${stack.url}/test/acme/app.git`, 'acme/app.git', options);
});
