import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { after, before, describe, it } from 'node:test';
import { inspect } from 'node:util';
import { LocalTiers } from '../../src/store/local-tiers.ts';
import { RedisConnection } from '../../src/store/redis/connection.ts';
import { RedisTier } from '../../src/store/redis/tier.ts';
import { Spool } from '../../src/store/spool.ts';
import { openSpoolSpace } from '../../src/store/spool-space.ts';
import { startCluster, startRedis, startSentinel } from '../support/redis.ts';
import { eventually, scratch } from '../support/scratch.ts';
import { HOUR, keyOf, tierContract } from './contract.ts';
import { startRelay } from './relay.ts';
import { cleanUpAfter, configOf, LOCAL, MB, openReplica } from './replica.ts';

const password = 'p@ss/w:rd-7f3a';
const topologies = {
  single: () => startRedis(),
  'TLS and password': () => startRedis({ password, tls: true }),
  Sentinel: () => startSentinel({ password, tls: true }),
  Cluster: () => startCluster({ password, tls: true }),
};

for (const [name, start] of Object.entries(topologies)) {
  describe(`Redis: ${name}`, () => {
    let redis;
    before(async () => {
      redis = await start();
    });
    after(() => redis.stop());

    tierContract('redis', async () => {
      const link = await RedisConnection.open(configOf(redis.hcl()).redis);
      const tier = new RedisTier(link, { maxObjectBytes: 4 * MB, maxTtlMs: HOUR, onFault: assert.ifError });
      return Object.assign(tier, { close: async () => link.close() });
    });

    it('carries entries, epochs, grants and a purge between replicas with no other tier', async (test) => {
      const using = cleanUpAfter(test);
      const [a, b] = [await using(openReplica(redis.hcl())), await using(openReplica(redis.hcl()))];
      const [key, body] = [keyOf(), randomBytes(3 * MB)];
      const epoch = await a.metadata.epoch(key.scope);
      await a.metadata.grant('g', 5, HOUR);
      assert.equal(await a.commit(key, body), true);
      assert.ok(body.equals(await b.fetch(key)));
      assert.deepEqual([await b.metadata.epoch(key.scope), await b.metadata.grantedAtMs('g')], [epoch, 5]);
      assert.ok((await b.store.usage()).redis.entries >= 1);
      const confirmed = [a.fleet.replica, b.fleet.replica].sort();
      assert.deepEqual(await a.purge(key.scope), { entries: 1, confirmed, unconfirmed: [] });
      assert.equal(await b.fetch(key), undefined);
      assert.notEqual(await b.metadata.epoch(key.scope), epoch);
      assert.deepEqual([...a.faults, ...b.faults], []);
    });

    if (name !== 'Sentinel') return;
    it('follows a failover', async (test) => {
      const using = cleanUpAfter(test);
      const [a, b] = [await using(openReplica(redis.hcl())), await using(openReplica(redis.hcl()))];
      const [key, body] = [keyOf(), randomBytes(MB)];
      await a.commit(key, body);
      await eventually(async () => (await redis.replica.client.keys(`*entry*${key.id}`)).length > 0);
      await redis.master.stop();
      assert.ok(body.equals(await eventually(() => b.fetch(key))));
      await eventually(() => a.commit(keyOf(), body));
      await eventually(async () => (await a.purge(key.scope)).confirmed.length === 2);
    });
  });
}

describe('a Redis that fails', () => {
  const body = randomBytes(8 * MB);
  async function setUp(test, more = '') {
    const using = cleanUpAfter(test);
    const redis = await using(startRedis());
    const relay = await using(startRelay(redis.port));
    const key = keyOf();
    await (await using(openReplica(redis.hcl()))).commit(key, body);
    const reader = await using(openReplica(LOCAL + redis.hcl(more, `redis://127.0.0.1:${relay.port}`)));
    return { redis, relay, key, reader, chunks: await redis.client.keys('*:chunk:*') };
  }

  it('is read once for many readers, and not needed after that', async (test) => {
    const { relay, key, reader } = await setUp(test);
    const late = await reader.store.open(key);
    assert.ok(relay.passed.toClient < MB, 'opening reads no body');
    for (const fetched of await Promise.all(Array.from({ length: 8 }, () => reader.fetch(key)))) {
      assert.ok(body.equals(fetched));
    }
    assert.equal(await late.copyToLocal(), true);
    late.close();
    assert.ok(relay.passed.toClient < body.length + MB);
    relay.cut();
    assert.ok(body.equals(await reader.fetch(key)));
  });

  it('gives a copy up when its entry is closed half read', async (test) => {
    const { key, reader } = await setUp(test);
    const entry = await reader.store.open(key);
    await entry.copyToLocal();
    const chunks = entry.read()[Symbol.asyncIterator]();
    await chunks.next();
    entry.close();
    await assert.rejects(chunks.next(), { code: 'client-left' });
  });

  it('serves a body that the disk has no room for', async (test) => {
    const { reader, key } = await setUp(test);
    const space = await openSpoolSpace({ directory: scratch(), limitBytes: MB, maxStallMs: HOUR });
    const { mock } = test.mock.method(LocalTiers.prototype, 'createSpool', () => Spool.create(space));
    assert.ok(body.equals(await reader.fetch(key)));
    assert.equal((await mock.calls[0].result).overflowed, true);
  });

  it('is a miss when it stalls half way through a body', async (test) => {
    const { relay, key, reader } = await setUp(test);
    relay.onChunk = () => relay.passed.toClient > 3 * MB && new Promise(() => {});
    assert.equal(await reader.fetch(key), undefined);
  });

  it('is a miss when it has evicted a chunk, before or after the look-up', async (test) => {
    const { redis, key, reader, chunks } = await setUp(test);
    const opened = await reader.store.open(key);
    await redis.client.del(chunks[3]);
    assert.equal(await reader.holds(key), false);
    assert.equal(await opened.copyToLocal(), false);
    opened.close();
    assert.equal(reader.faults[0].error.code, 'damaged-entry');
    await eventually(async () => (await redis.client.keys(`*${key.id}*`)).length === 0);
  });

  const damage = {
    'a changed byte': (client, chunks) => client.setrange(chunks[0], 1000, 'damage'),
    'a chunk in the place of another': (client, chunks) => {
      const [from, to] = [':1', ':2'].map((end) => chunks.find((chunk) => chunk.endsWith(end)));
      return client.copy(from, to, 'REPLACE');
    },
    'an emptied chunk': (client, chunks) => client.set(chunks[0], ''),
    'a damaged record': async (client) => client.setrange((await client.keys('*:entry:*'))[0], 30, 'x'),
  };
  for (const [what, inflict] of Object.entries(damage)) {
    it(`is a miss with ${what}`, async (test) => {
      const { redis, key, reader, chunks } = await setUp(test);
      await inflict(redis.client, chunks);
      assert.equal(await reader.fetch(key), undefined);
      assert.equal(reader.faults[0].error.code, 'damaged-entry');
      await eventually(async () => (await redis.client.keys('*:entry:*')).length === 0);
    });
  }

  it('is a miss when it dies half way through a body, and is used again when it returns', async (test) => {
    const { relay, key, reader } = await setUp(test);
    relay.onChunk = () => relay.passed.toClient > 3 * MB && relay.cut();
    assert.deepEqual(await Promise.all([reader.fetch(key), reader.fetch(key)]), [undefined, undefined]);
    assert.equal(reader.faults[0].tier, 'redis');
    Object.assign(relay, { onChunk: undefined, down: false });
    assert.ok(body.equals(await eventually(() => reader.fetch(key))));
  });

  it('keeps one look-up waiting when it hangs, and no more', async (test) => {
    const { redis, key, reader } = await setUp(test, 'timeout = "1s"');
    redis.freeze();
    assert.equal(await reader.fetch(key), undefined);
    const rest = Promise.all([reader.metadata.epoch('new'), reader.metadata.grantedAtMs('new'), reader.holds(key)]);
    const waited = new Promise((resolve) => setTimeout(resolve, 900, 'waited'));
    assert.notEqual(await Promise.race([rest, waited]), 'waited');
    assert.equal(await reader.commit(keyOf(), body), true);
    redis.thaw();
    assert.ok(body.equals(await eventually(() => reader.fetch(key))));
  });

  it('leaves the local tiers, epochs and purges working when it is full', async (test) => {
    const { redis, key, reader } = await setUp(test);
    await redis.client.config('SET', 'maxmemory', '1');
    const fresh = keyOf();
    assert.equal(await reader.metadata.keepEpoch(fresh.scope, await reader.metadata.epoch(fresh.scope)), true);
    await reader.metadata.grant('g', 7, HOUR);
    assert.equal(await reader.metadata.grantedAtMs('g'), 7);
    assert.equal(await reader.commit(fresh, body), true);
    assert.ok(body.equals(await reader.fetch(fresh)));
    assert.match(reader.faults[0].error.message, /OOM/);
    assert.equal((await reader.purge(key.scope)).confirmed.length, 2);
    assert.deepEqual(await redis.client.keys('*:chunk:*'), []);
  });

  it('need not be there at the start', async (test) => {
    const using = cleanUpAfter(test);
    const redis = await using(startRedis());
    await redis.stop();
    const replica = await using(openReplica(redis.hcl()));
    assert.equal(await replica.commit(keyOf(), body), false);
    await redis.start();
    await eventually(() => replica.commit(keyOf(), body));
  });

  it('says that the password is wrong without showing it', async (test) => {
    const using = cleanUpAfter(test);
    const redis = await using(startRedis({ password }));
    const replica = await using(openReplica(redis.hcl('', `redis://:wrong-9c1d@127.0.0.1:${redis.port}`)));
    await replica.fetch(keyOf());
    const refusal = await replica.purge('scope').catch((error) => error);
    const shown = inspect([replica.faults, replica.logLines, refusal], { depth: 10 });
    assert.match(replica.logLines.join(), /WRONGPASS/);
    assert.doesNotMatch(shown, /wrong-9c1d/);
  });

  it('refuses a certificate that it has no reason to trust', async (test) => {
    const using = cleanUpAfter(test);
    const redis = await using(startRedis({ tls: true }));
    const replica = await using(openReplica(`cache redis { url = "${redis.url}" }`));
    assert.equal(await replica.commit(keyOf(), body), false);
    assert.match(replica.logLines.join(), /self.signed certificate/);
  });
});
