import assert from 'node:assert/strict';
import { randomBytes, randomUUID } from 'node:crypto';
import { after, before, describe, it } from 'node:test';
import { inspect } from 'node:util';
import { deferred } from '../../src/base/async.ts';
import { S3Tier } from '../../src/store/s3/tier.ts';
import { selfSigned, startRedis } from '../support/redis.ts';
import { startS3 } from '../support/s3.ts';
import { eventually, scratch } from '../support/scratch.ts';
import { bodyIn, HOUR, keyOf, recordOf, tierContract } from './contract.ts';
import { startRelay } from './relay.ts';
import { cleanUpAfter, configOf, filesHolding, LOCAL, MB, openReplica } from './replica.ts';

const large = randomBytes(20 * MB);

describe('S3', () => {
  let s3;
  before(async () => {
    s3 = await startS3();
  });
  after(() => s3.stop());

  const createTier = (prefix = randomUUID()) =>
    S3Tier.create(configOf(s3.hcl(`max-ttl = "1h"\nprefix = "${prefix}"`)).s3, assert.ifError);

  async function setUp(test, more = '') {
    const using = cleanUpAfter(test);
    const [key, prefix] = [keyOf(), randomUUID()];
    const relay = await using(startRelay(s3.port));
    await (await using(openReplica(s3.hcl(`prefix = "${prefix}"`)))).commit(key, large);
    const reader = await using(
      openReplica(LOCAL + s3.hcl(`prefix = "${prefix}"\n${more}`, `http://127.0.0.1:${relay.port}`)),
    );
    const Key = (await s3.keys(prefix)).find((name) => name.endsWith('.body'));
    return { key, relay, reader, object: { Bucket: s3.bucket, Key } };
  }

  tierContract('s3', createTier);

  it('writes a large body in parts, and reads a range without the rest', async (test) => {
    const { key, relay, reader, object } = await setUp(test);
    assert.match((await s3.client.headObject(object)).ETag, /-3"$/);
    const range = { start: 7 * MB + 1, end: 9 * MB };
    assert.ok(large.subarray(range.start, range.end).equals(await bodyIn(reader.store, key, range)));
    assert.ok(relay.passed.toClient < 4 * MB);
    assert.ok(large.equals(await reader.fetch(key)));
    assert.ok(large.equals(await reader.fetch(key)));
    assert.deepEqual(reader.hits, ['s3', 's3', 'disk']);
    assert.equal((await reader.store.usage()).s3.entries, 1);
    assert.match(reader.logLines.join(), /without cache redis/);
  });

  it('goes on from where a read was cut', async (test) => {
    const { key, relay, reader } = await setUp(test);
    relay.onChunk = () => {
      if (relay.passed.toClient < 12 * MB) return;
      relay.onChunk = undefined;
      relay.dropConnections();
    };
    assert.ok(large.equals(await reader.fetch(key)));
    assert.equal(relay.onChunk, undefined);
    assert.ok(relay.passed.toClient < 30 * MB);
  });

  it('is a miss when it dies half way through a body, and is used again when it returns', async (test) => {
    const { key, relay, reader } = await setUp(test);
    relay.onChunk = () => relay.passed.toClient > 5 * MB && relay.cut();
    assert.equal(await reader.fetch(key), undefined);
    assert.equal(await reader.holds(key), false);
    assert.equal(reader.faults[0].tier, 's3');
    assert.equal(await reader.commit(keyOf(), large), true);
    Object.assign(relay, { onChunk: undefined, down: false });
    assert.ok(large.equals(await eventually(() => reader.fetch(key))));
  });

  it('is a miss when it hangs', async (test) => {
    const { key, relay, reader } = await setUp(test, 'timeout = "1s"');
    const thawed = deferred();
    relay.onChunk = () => thawed.promise;
    assert.equal(await reader.holds(key), false);
    assert.match(reader.faults.at(-1).error.message, /did not answer/);
    thawed.resolve();
    await eventually(() => reader.holds(key));
  });

  it('is a miss when a body is changed, short or gone', async (test) => {
    const { key, reader, object } = await setUp(test);
    const stored = await s3.read(object.Key);
    await s3.client.putObject({ ...object, Body: stored.subarray(0, -1) });
    assert.equal(await reader.holds(key), false);
    stored[15 * MB] ^= 1;
    await s3.client.putObject({ ...object, Body: stored });
    assert.equal(await reader.fetch(key), undefined);
    await eventually(async () => !(await reader.holds(key)));
    assert.deepEqual([...new Set(reader.faults.map(({ error }) => error.code))], ['damaged-entry']);
  });

  it('speaks TLS to a bare host, and trusts only its ca-file', async (test) => {
    const using = cleanUpAfter(test);
    const certificate = selfSigned(scratch());
    const host = `127.0.0.1:${(await using(startRelay(s3.port, certificate))).port}`;
    const trusting = await using(openReplica(s3.hcl(`ca-file = "${certificate.cert}"`, host)));
    const wary = await using(openReplica(s3.hcl('', host)));
    const key = keyOf();
    await trusting.commit(key, large);
    assert.ok(large.equals(await trusting.fetch(key)));
    assert.equal(await wary.holds(key), false);
    assert.match(wary.logLines.join(), /self.signed certificate/);
  });

  it('reports a refusal without showing the secret', async (test) => {
    const replica = await cleanUpAfter(test)(openReplica(s3.hcl().replace('testsecret123', 'wrong-9c1d')));
    assert.equal(await replica.commit(keyOf(), Buffer.from('body')), false);
    assert.match(replica.logLines.join(), /403 SignatureDoesNotMatch/);
    assert.doesNotMatch(inspect([replica.faults, replica.logLines], { depth: 10 }), /wrong-9c1d/);
  });

  it('sweeps out what has expired or was replaced, and nothing else', async (test) => {
    const prefix = randomUUID();
    const tier = await cleanUpAfter(test)(createTier(prefix));
    const [aging, pinned, body] = [keyOf(), keyOf(), randomBytes(MB)];
    await tier.put(aging, recordOf(body), [body]);
    for (let round = 0; round < 2; round++) await tier.put(pinned, recordOf(body, { immutable: true }), [body]);
    await s3.client.putObject({ Bucket: s3.bucket, Key: `${prefix}/v1/not-ours`, Body: 'text' });
    await tier.sweep();
    assert.equal((await s3.keys(prefix)).length, 6);
    await tier.sweep(Date.now() + 7 * HOUR);
    assert.equal((await s3.keys(prefix)).length, 3);
    assert.ok(body.equals(await bodyIn(tier, pinned)));
  });

  it('with no Redis, never brings back an upload that was replaced or deleted while it was away', async (test) => {
    const using = cleanUpAfter(test);
    const relay = await using(startRelay(s3.port));
    const caches = `cache memory {}\n${s3.hcl('', `http://127.0.0.1:${relay.port}`)}`;
    const [replaced, deleted, spared] = [keyOf(), keyOf(), keyOf()];
    const writer = await openReplica(s3.hcl());
    for (const key of [replaced, deleted, spared]) await writer.commit(key, Buffer.from('old'), { uploaded: true });
    await writer.close();
    relay.cut();
    const cutOff = await openReplica(caches);
    assert.equal(await cutOff.commit(replaced, Buffer.from('new'), { uploaded: true }), true);
    await cutOff.store.deleteUpload(deleted);
    await cutOff.close();
    relay.down = false;
    const restarted = await using(openReplica(caches, cutOff.state));
    await eventually(() => restarted.holds(spared));
    assert.deepEqual([await restarted.holds(replaced), await restarted.holds(deleted)], [false, false]);
    assert.equal(await (await using(openReplica(caches))).holds(deleted), true, 'S3 did take the deletion');
  });

  it('finishes an upload before it closes', async (test) => {
    const [key, caches] = [keyOf(), LOCAL + s3.hcl()];
    const writer = await openReplica(caches);
    await writer.commit(key, Buffer.concat([large, large, large]));
    await writer.close();
    assert.equal(await (await cleanUpAfter(test)(openReplica(caches))).holds(key), true);
  });

  it('takes only what is too large for Redis, and a purge leaves no byte anywhere', async (test) => {
    const using = cleanUpAfter(test);
    const [redis, relay, prefix] = [await using(startRedis()), await using(startRelay(s3.port)), randomUUID()];
    const caches = (url?) => LOCAL + redis.hcl('max-object-mb = 2') + s3.hcl(`prefix = "${prefix}"`, url);
    const [a, b] = [await using(openReplica(caches())), await using(openReplica(caches()))];
    const slow = await using(openReplica(caches(`http://127.0.0.1:${relay.port}`)));
    const [scope, mark, spared] = [randomUUID(), randomBytes(32), keyOf()];
    const marked = (size) => Buffer.concat([mark, large.subarray(0, size)]);
    const blobs = [keyOf('blobs'), keyOf('blobs')];
    const entries = [
      [keyOf(scope), marked(100), { purgesAlso: blobs }],
      [keyOf(scope), marked(MB), {}],
      [keyOf(scope), marked(3 * MB), {}],
      [blobs[0], marked(MB), { immutable: true }],
      [blobs[1], marked(3 * MB), { immutable: true }],
      [spared, large.subarray(0, 3 * MB), {}],
    ] as const;
    for (const [key, body, extra] of entries) {
      await a.commit(key, body, extra);
      assert.ok(body.equals(await eventually(() => b.fetch(key))));
    }
    assert.deepEqual(b.hits, ['redis', 'redis', 's3', 'redis', 's3', 's3']);
    await a.commit(entries[1][0], marked(MB));
    const traces = async () => ({
      disks: [a, b, slow].flatMap(({ state }) => filesHolding(state, mark)).length,
      redis: (await redis.keysHolding(mark)).length,
      s3: (await s3.keysHolding(mark, prefix)).length,
      uploads: (await s3.unfinishedUploads()).length,
    });

    const purging = deferred();
    relay.onChunk = () => relay.passed.toServer > 10 * MB && purging.promise;
    await slow.commit(keyOf(scope), marked(20 * MB));
    await eventually(() => relay.passed.toServer > 10 * MB);
    assert.deepEqual(await traces(), { disks: 10, redis: 4, s3: 2, uploads: 1 });
    const heard = [];
    for (const replica of [a, b, slow]) replica.onPurge(async (purged) => void heard.push(purged));
    slow.onPurge(async () => void setImmediate(purging.resolve));

    const { entries: count, confirmed, unconfirmed } = await b.purge(scope);
    assert.deepEqual([count, confirmed.length, unconfirmed, heard], [6, 3, [], [scope, scope, scope]]);
    await slow.close();
    assert.deepEqual(await traces(), { disks: 0, redis: 0, s3: 0, uploads: 0 });
    for (const [key] of entries) for (const replica of [a, b]) assert.equal(await replica.holds(key), key === spared);
  });
});
