import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { after, before, it } from 'node:test';
import { setTimeout as sleep } from 'node:timers/promises';
import { pktLine } from '../../src/git/pkt-line.ts';
import { clone, GIT_ENV } from '../support/git.ts';
import { startGitOrigin } from '../support/git-origin.ts';
import { basic } from '../support/http.ts';
import { scratch } from '../support/scratch.ts';
import { startStack } from '../support/stack.ts';

let origin;
let stack;
let objects;

before(async () => {
  origin = await startGitOrigin();
  const repository = await origin.create('app.git');
  await repository.tag('v1', 'HEAD~1');
  await repository.commit({ large: randomBytes(300_000) });
  objects = (await repository.git(['rev-list', '--objects', '--all'])).split('\n').length;
  await origin.create('sha256.git', { objectFormat: 'sha256', commits: 1 });
  await origin.create('empty.git', { commits: 0 });
  await origin.create('private.git', { commits: 1 });
  origin.readers.set('private.git', new Set([basic('ci', 'hunter2')]));
  stack = await startStack({ config: `${origin.block()}strategy git { mirror = "never" }` });
});

after(async () => {
  await stack.close();
  origin.close();
});

const run = (args, env = {}) =>
  stack.cachew(['git', 'probe', ...args], { cwd: scratch(), env: { ...GIT_ENV, ...env } });

async function probe(args, env = {}) {
  const { code, stdout, stderr } = await run([...args, '--json'], env);
  assert.equal(code, 0, stderr);
  return JSON.parse(stdout);
}

for (const protocol of [0, 2]) {
  const flags = ['--protocol', String(protocol)];

  it(`version ${protocol}: reports what the origin sent`, async () => {
    const { result, requests } = await origin.count(() => probe([`${origin.url}/app.git`, ...flags]));
    const { discovery, pack } = result;
    assert.deepEqual([discovery.protocol, discovery.refs, pack.wants, pack.objects], [protocol, 3, 2, objects]);
    assert.ok(discovery.capabilities.includes('object-format=sha1'));
    const timings = [discovery.advertisement, discovery.listing, pack].filter(Boolean);
    assert.deepEqual(
      timings.map(({ bytes, packets }) => bytes + 4 * packets),
      requests.map(({ bytes }) => bytes),
    );
    assert.ok(pack.bands.pack.bytes > 300_000 && pack.bands.progress.packets > 0);
    assert.ok(pack.largestPacketBytes >= 8192 && pack.largestPacketBytes <= 65516);
    assert.equal(pack.cacheStatus, null);
  });

  it(`version ${protocol}: hits the entries that real clones made`, async () => {
    const url = `${stack.url}/test/app.git`;
    for (const shape of [[], ['--depth=1'], ['--filter=blob:none']]) {
      await clone(url, [...shape, '--no-checkout'], { config: { 'protocol.version': protocol } });
      const { result, packs } = await origin.count(() => probe([url, ...flags, ...shape]));
      assert.equal(packs, 0, `${shape} ${result.pack.cacheStatus}`);
      assert.equal(result.pack.objects < objects, shape.length > 0);
    }
  });

  it(`version ${protocol}: takes an empty and a SHA-256 repository`, async () => {
    const [empty, long] = await Promise.all(
      ['empty', 'sha256'].map((name) => probe([`${origin.url}/${name}.git`, ...flags])),
    );
    assert.deepEqual([empty.discovery.refs, empty.pack, long.pack.objects], [0, null, 3]);
  });
}

/** Changes the origin's answer to a fetch. */
async function withPack(edit, work) {
  origin.transform = async function* (chunks) {
    const all = [];
    for await (const chunk of chunks) all.push(chunk);
    const body = Buffer.concat(all);
    const start = body.indexOf('\x01PACK') - 4;
    yield* start < 0 ? [body] : edit(body.subarray(0, start), body.subarray(start));
  };
  try {
    return await work();
  } finally {
    origin.transform = undefined;
  }
}

it('shows a wait for the pack in its own band, past a keep-alive', async () => {
  async function* slow(before, pack) {
    yield Buffer.concat([before, Buffer.from('0005\x01')]);
    await sleep(1500);
    yield pack;
  }
  const { pack } = await withPack(slow, () => probe([`${origin.url}/app.git`]));
  assert.ok(pack.bands.pack.firstPacketMs >= 1490 && pack.bands.progress.firstPacketMs < pack.bands.pack.firstPacketMs);
  assert.ok(pack.headersMs <= pack.negotiatedMs && pack.totalMs >= pack.bands.pack.firstPacketMs);
});

it('prints a table', async () => {
  const { stdout } = await run([`${stack.url}/test/app.git`]);
  assert.match(stdout, /Request +Headers +First packet +End +Packets +Bytes +Largest packet +Cache-Status/);
  assert.match(stdout, /^ +fetch .* KiB +cachew; hit/m);
  assert.match(stdout, /3 refs, protocol version 2/);
});

it('fails on a pack that is cut, wrong or refused', async () => {
  for (const [edit, words] of [
    [(before, pack) => [before, pack.subarray(0, 1000)], /is cut short/],
    [(before, pack) => [before, pack.fill(0, 1000, 1100)], /checksum/],
    [(before) => [before, pktLine('\x03out of \x1b[2Jmemory')], /the server says: out of \ufffd\[2Jmemory/],
  ]) {
    const { code, stderr } = await withPack(edit, () => run([`${origin.url}/app.git`]));
    assert.equal(code, 1);
    assert.match(stderr, words);
  }
});

it('names what is wrong with a URL or an option', async () => {
  const cases = [
    [[`${origin.url}/none.git`], /answered 404/],
    [[`${origin.url}/private.git`], /answered 401: Log in/],
    [['git@git.test:app.git'], /must start with http/],
    [[`${origin.url}/app.git`, '--depth', '0'], /whole number above 0/],
    [[`${origin.url}/app.git`, '--filter', 'a\nb'], /such as blob:none/],
  ];
  for (const [args, words] of cases) {
    const { code, stderr } = await run(args);
    assert.equal(code, 1);
    assert.match(stderr, words);
  }
});

it("uses git's credentials, prints none, and keeps the cache's from an origin", async () => {
  const config = join(scratch(), 'config');
  writeFileSync(config, '[credential]\nhelper = "!f() { echo username=ci; echo password=hunter2; }; f"\n');
  const env = { GIT_CONFIG_GLOBAL: config, CACHEW_AUTHORIZATION: 'Bearer for-the-cache' };
  const { result, requests } = await origin.count(() => probe([`${origin.url}/private.git`], env));
  assert.equal(result.pack.objects, 3);
  assert.doesNotMatch(JSON.stringify(requests), /for-the-cache/);
  const withLogin = await probe([`${origin.url.replace('//', '//ci:hunter2@')}/private.git`]);
  assert.equal(withLogin.url, `${origin.url}/private.git`);
});
