// Each replica has an Envoy of its own, so that a test chooses which one takes a request.
import assert from 'node:assert/strict';
import { randomUUID } from 'node:crypto';
import { after, before, describe, it } from 'node:test';
import { startRelay } from '../store/relay.ts';
import { LOCAL } from '../store/replica.ts';
import { startRedis } from '../support/redis.ts';
import { eventually } from '../support/scratch.ts';
import { startStack } from '../support/stack.ts';

let redis;
/** Between `b` and Redis. */
let relay;
let a;
let b;

const startReplica = (url = redis.url) =>
  startStack({ config: `ticket-secret = "one secret for all the replicas"\n${LOCAL}${redis.hcl('', url)}` });

before(async () => {
  redis = await startRedis();
  relay = await startRelay(redis.port);
  [a, b] = await Promise.all([startReplica(), startReplica(`redis://127.0.0.1:${relay.port}`)]);
});

after(async () => {
  await Promise.all([a.close(), b.close()]);
  await Promise.all([relay.stop(), redis.stop()]);
});

/** An object in a namespace of its own. `get` gives its text, or the status if there is none. */
function newObject() {
  const namespace = `/api/v1/object/${randomUUID()}`;
  const path = `${namespace}/key`;
  return {
    namespace,
    put: async (replica, body) => (await replica.request(path, { method: 'PUT', body })).status,
    delete: async (replica) => (await replica.request(path, { method: 'DELETE' })).status,
    get: (replica) => replica.request(path).then(({ status, text }) => (status === 200 ? text : status)),
  };
}

/** Both replicas hold `v1`, and both are in touch with Redis. */
async function heldByBoth(writer = a) {
  const object = newObject();
  await eventually(async () => {
    await object.put(writer, 'v1');
    return (await object.get(a)) === 'v1' && (await object.get(b)) === 'v1';
  });
  return object;
}

async function whileFull(work) {
  await redis.client.config('SET', 'maxmemory', '1');
  try {
    await assert.rejects(redis.client.set('any', 'thing'), /OOM/);
    await work();
  } finally {
    await redis.client.config('SET', 'maxmemory', '0');
  }
}

describe('no replica serves an upload that was replaced or deleted', () => {
  const losses = {
    'is flushed': () => redis.client.flushall(),
    'evicts its epochs': async () => redis.client.del(await redis.client.keys('*:epoch:*')),
  };
  for (const [loss, inflict] of Object.entries(losses)) {
    it(`after Redis ${loss}`, async () => {
      const object = await heldByBoth();
      await inflict();
      assert.equal(await object.put(a, 'v2'), 200);
      assert.deepEqual([await object.get(b), await object.get(a)], ['v2', 'v2']);
      await inflict();
      await object.delete(a);
      assert.deepEqual([await object.get(b), await object.get(a)], [404, 404]);
    });
  }

  it('in a full Redis, which has no room to share the new body', async () => {
    const object = await heldByBoth();
    await whileFull(async () => {
      assert.equal(await object.put(a, 'v2'), 200);
      assert.deepEqual([await object.get(b), await object.get(a)], [404, 'v2']);
      await object.delete(b);
      assert.equal(await object.get(a), 404);
    });
  });

  it('in a full Redis that has never heard of the namespace', async () => {
    const object = newObject();
    await whileFull(async () => {
      assert.deepEqual([await object.get(a), await object.get(b)], [404, 404]);
      assert.deepEqual([await object.put(b, 'v1'), await object.get(b)], [200, 'v1']);
      assert.deepEqual([await object.put(a, 'v2'), await object.get(a), await object.get(b)], [200, 'v2', 404]);
    });
    assert.equal(await object.get(a), 'v2');
  });

  it('while one is cut off from Redis, which takes no change either', async () => {
    const [replaced, kept] = [await heldByBoth(b), await heldByBoth(b)];
    relay.cut();
    assert.deepEqual([await kept.put(b, 'v2'), await kept.delete(b)], [503, 503]);
    assert.equal(await replaced.put(a, 'v2'), 200);
    assert.equal(await replaced.get(b), 404);
    relay.down = false;
    await eventually(async () => (await replaced.get(b)) === 'v2');
    assert.deepEqual([await kept.get(a), await kept.get(b)], ['v1', 'v1']);
  });

  it('while one has a subscription that brings nothing', async () => {
    const object = await heldByBoth();
    relay.onChunk = (to, sent) => to === 'toClient' && sent.includes('subscribe') && new Promise(() => {});
    assert.equal(await object.put(a, 'v2'), 200);
    assert.equal(await object.get(b), 'v2');
    relay.onChunk = undefined;
    relay.dropConnections();
  });

  it('after Redis returns to a snapshot, though the replicas restart or are new', async (test) => {
    const [replaced, deleted, purged, spared] = [
      await heldByBoth(),
      await heldByBoth(),
      await heldByBoth(),
      await heldByBoth(),
    ];
    await redis.client.save();
    await replaced.put(a, 'v2');
    await deleted.delete(a);
    assert.equal((await a.cachew(['purge', a.url + purged.namespace])).code, 0);
    await Promise.all([a.service.stop(), b.service.stop(), redis.stop()]);
    await redis.start();
    const versions = (await redis.client.keys('*:version:*')).length;
    await b.service.start();
    const answers = (replica) => Promise.all([replaced, deleted, purged, spared].map((object) => object.get(replica)));
    await eventually(async () => (await redis.client.keys('*:version:*')).length === versions - 2);
    const newcomer = await startReplica();
    test.after(newcomer.close);
    for (const replica of [newcomer, b]) assert.deepEqual(await answers(replica), [404, 404, 404, 'v1']);
  });
});
