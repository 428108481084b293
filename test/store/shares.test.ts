import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { readdirSync, statSync, truncateSync, utimesSync } from 'node:fs';
import { join } from 'node:path';
import { describe, it } from 'node:test';
import fc from 'fast-check';
import { shareProtocols } from '../../src/config/blocks/shares.ts';
import { STRATEGIES } from '../../src/protocols/downloads/downloads.ts';
import { hintIn, ownerHint } from '../../src/store/disk/stamp.ts';
import { RECORDS, UNKNOWN_OWNER } from '../../src/store/owner.ts';
import { inSeconds, ShareIndex } from '../../src/store/share-index.ts';
import { startRedis } from '../support/redis.ts';
import { eventually } from '../support/scratch.ts';
import { HOUR, keyOf } from './contract.ts';
import { cleanUpAfter, configOf, MB, openReplica } from './replica.ts';

/** A tier of 100 bytes, on a clock that moves a second for each entry. */
function smallTier(test, options = {}) {
  test.mock.timers.reset();
  test.mock.timers.enable({ apis: ['Date'], now: 1e12 });
  const evictions = [];
  const index = new ShareIndex({ limitBytes: 100, onEvict: (each) => evictions.push(each), ...options });
  let serial = 0;
  return {
    index,
    evictions,
    put(share, count, sizeBytes = 1) {
      for (let made = 0; made < count && index.hasRoom(share, sizeBytes); made++) {
        test.mock.timers.tick(1000);
        const name = `${share} ${serial++}`;
        index.set(name, share, { sizeBytes, usedAtS: inSeconds(Date.now()) });
        Array.from(index.evict(name));
      }
    },
    sizes: () => Object.fromEntries(index.usage().shares.map(({ share, sizeBytes }) => [share, sizeBytes])),
  };
}

describe('shares', () => {
  it('let one protocol fill an empty tier, and leave it a quarter when another floods it', (test) => {
    const { put, sizes } = smallTier(test);
    put('git', 150);
    assert.deepEqual(sizes(), { git: 100 });
    put('objects', 500);
    assert.deepEqual(sizes(), { git: 25, objects: 75 });
  });

  it('evict by last use above the reserves, and say how long that was', (test) => {
    const { index, put, sizes, evictions } = smallTier(test);
    put('git', 40);
    put('oci', 60);
    for (let serial = 0; serial < 40; serial++) index.touch(`git ${serial}`);
    put('git', 1);
    assert.deepEqual(sizes(), { git: 41, oci: 59 });
    assert.deepEqual(evictions, [{ share: 'oci', sizeBytes: 1, idleMs: 60_000 }]);
  });

  it('lend a named share while it is idle, and give it back', (test) => {
    const { put, sizes } = smallTier(test, { shares: { git: 70 } });
    put('oci', 200);
    assert.deepEqual(sizes(), { git: 0, oci: 100 });
    put('git', 80);
    put('oci', 200);
    assert.deepEqual(sizes(), { git: 70, oci: 30 });
  });

  it('reserve nothing for a share of 0, nor for what has gone unused for a week', (test) => {
    const { put, sizes } = smallTier(test, { shares: { oci: 0, git: 50 } });
    put('oci', 20);
    put('git', 20);
    put('objects', 200);
    assert.deepEqual(sizes(), { oci: 0, git: 20, objects: 80 });
    test.mock.timers.tick(7 * 24 * HOUR);
    put('objects', 200);
    assert.equal(sizes().git, 0);
  });

  it('leave room for records when the named ones take it all', (test) => {
    const { put, sizes } = smallTier(test, { shares: { oci: 50, git: 50 } });
    put(RECORDS, 4);
    put('git', 200);
    put('oci', 200);
    assert.equal(sizes()[RECORDS], 4);
  });

  it('hold for max-entries too', (test) => {
    const { put, sizes } = smallTier(test, { maxEntries: 20 });
    put('git', 10);
    put('npm', 50);
    assert.deepEqual(sizes(), { git: 5, npm: 15 });
  });

  it('refuse one body that would empty the others, and take the largest that does not', (test) => {
    const { put, sizes } = smallTier(test);
    put('git', 40);
    put('objects', 1, 76);
    assert.deepEqual(sizes(), { git: 40 });
    put('objects', 1, 75);
    assert.deepEqual(sizes(), { git: 25, objects: 75 });
  });

  it('keep within the limit, and keep what is within its reserve, whatever comes', (test) => {
    const writes = fc.array(fc.tuple(fc.constantFrom('oci', 'objects', 'npm'), fc.integer({ min: 1, max: 100 })));
    const property = fc.property(fc.integer({ min: 1, max: 30 }), writes, (held, all) => {
      const { index, put, sizes } = smallTier(test, { shares: { git: 30 } });
      put('git', held);
      for (const [share, size] of all) {
        put(share, 1, size);
        assert.ok(index.usage().sizeBytes <= 100);
        assert.equal(sizes().git, held);
      }
    });
    fc.assert(property, { seed: 1, numRuns: 300 });
  });
});

const owned = (name) => ({ owner: { version: 1, name } });
const entriesIn = async ({ store }, tier) =>
  Object.fromEntries((await store.usage())[tier].shares.map(({ share, entries }) => [share, entries]));

describe("the disk's shares after a restart", () => {
  it('have a hint of their own for each protocol', () => {
    const owners = [...shareProtocols({ strategies: STRATEGIES }), RECORDS, UNKNOWN_OWNER];
    assert.equal(new Set(owners.map(ownerHint)).size, owners.length);
  });

  async function filled(test) {
    const using = cleanUpAfter(test);
    const first = await openReplica('cache disk {}');
    for (const name of ['git', 'lfs', RECORDS]) await first.commit(keyOf('one'), randomBytes(10), owned(name));
    await first.commit(keyOf('@objects/gradle'), randomBytes(10), owned('objects'));
    await first.close();
    const files = readdirSync(join(first.state, 'cache/v1'), { recursive: true, withFileTypes: true })
      .filter((entry) => entry.isFile())
      .map((entry) => join(entry.parentPath, entry.name));
    const reopen = async (settings = '') => {
      const replica = await using(openReplica(`cache disk { ${settings} }`, first.state));
      await eventually(async () => (await replica.store.usage()).disk.entries > 0);
      return replica;
    };
    return { files, reopen };
  }

  it('follow a namespace that has been given a share meanwhile', async (test) => {
    const replica = await (await filled(test)).reopen('shares = { "objects/gradle" = 10 }');
    assert.deepEqual(await entriesIn(replica, 'disk'), { git: 1, lfs: 1, records: 1, 'objects/gradle': 1 });
    assert.equal((await replica.store.usage()).disk.entries, 3);
  });

  it('are read from the files when a copy has lost their times, which keeps their last use', async (test) => {
    const { files, reopen } = await filled(test);
    const hints = files.map((file) => hintIn(statSync(file).mtimeMs));
    for (const file of files) utimesSync(file, 1000, Math.floor(Date.now() / 1000));
    assert.deepEqual(await entriesIn(await reopen(), 'disk'), { git: 1, lfs: 1, records: 1, objects: 1 });
    assert.deepEqual(
      files.map((file) => [hintIn(statSync(file).mtimeMs), statSync(file).atimeMs]),
      hints.map((hint) => [hint, 1e6]),
    );
  });

  it('count a damaged file, so that it is evicted', async (test) => {
    const { files, reopen } = await filled(test);
    for (const file of files) truncateSync(file, 5);
    assert.deepEqual(await entriesIn(await reopen(), 'disk'), { other: 4 });
  });
});

describe("Redis's lists of shares", () => {
  async function setUp(test) {
    const using = cleanUpAfter(test);
    const redis = await using(startRedis());
    const open = () => using(openReplica(redis.hcl('limit-mb = 8')));
    const chunkBytes = async () => (await redis.client.keys('*:chunk:*')).length * (MB / 2);
    return { redis, open, chunkBytes };
  }

  it('hold replicas that write at once to one limit, and count replaced bodies', async (test) => {
    const { open, chunkBytes } = await setUp(test);
    const [a, b] = [await open(), await open()];
    const [pack, rewritten, body] = [keyOf(), keyOf(), randomBytes(MB - 200)];
    await a.commit(pack, body, owned('git'));
    for (let round = 0; round < 10; round++)
      await Promise.all([a.commit(keyOf(), body, owned('oci')), b.commit(rewritten, body, owned('objects'))]);
    assert.ok((await chunkBytes()) <= 8 * MB);
    for (const key of [pack, rewritten]) assert.ok(body.equals(await b.fetch(key)));
    assert.deepEqual([...a.faults, ...b.faults], []);
  });

  it('lose what is purged, deleted or expired', async (test) => {
    const { redis, open } = await setUp(test);
    const replica = await open();
    const [purged, deleted] = [keyOf(), keyOf()];
    for (const key of [purged, purged]) await replica.commit(key, randomBytes(MB), owned('git'));
    await replica.commit(deleted, randomBytes(10), owned('git'));
    await replica.commit(keyOf(), randomBytes(10), { ...owned('git'), expiresAtMs: Date.now() + 300 });
    await replica.purge(purged.scope);
    await replica.store.delete(deleted);
    await eventually(async () => (await replica.store.usage()).redis.shares.length === 0);
    assert.deepEqual(await redis.client.keys('*{shares}*'), []);
  });

  for (const lost of ['sizes', 'expiries', 'used:git']) {
    it(`start again when Redis evicts ${lost}, and regain an entry when it is read`, async (test) => {
      const { redis, open } = await setUp(test);
      const [replica, key] = [await open(), keyOf()];
      for (const each of [key, keyOf()]) await replica.commit(each, randomBytes(10), owned('git'));
      assert.equal(await redis.client.del(`cachew:v1:{shares}:${lost}`), 1);
      assert.ok(await replica.fetch(key));
      await eventually(async () => (await entriesIn(replica, 'redis')).git === 1);
      assert.deepEqual(replica.faults, []);
    });
  }
});

describe('the config of shares', () => {
  const sharesOf = (text) => configOf(`cache disk {\n${text}\n}`).disk.shares;
  it('takes percentages as people write them', () => {
    const written = 'shares = {\n git = 40\n "oci" = "30%",\n "objects/Gradle_8" = "5"\n github-releases = 0\n}';
    assert.deepEqual(sharesOf(written), { git: 40, oci: 30, 'objects/Gradle_8': 5, 'github-releases': 0 });
  });

  for (const [text, message] of [
    ['shares = { gti = 40 }', /"gti", which is no protocol.*did you mean "git"/],
    ['shares = { "objects/a b" = 40 }', /no "objects\/NAMESPACE"/],
    ['shares = { git = 0.4 }', /must give git a whole percentage/],
    ['shares = { git = "10GB" }', /must give git a whole percentage/],
    ['shares = { git = 60, oci = 50 }', /add up to 110/],
    ['shares { git = 40 }', /must be a map, such as shares = /],
  ]) {
    it(`refuses ${text}`, () => assert.throws(() => sharesOf(text), message));
  }
});
