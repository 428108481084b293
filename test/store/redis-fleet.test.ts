import assert from 'node:assert/strict';
import { randomBytes, randomUUID } from 'node:crypto';
import { after, before, describe, it } from 'node:test';
import { setTimeout as sleep } from 'node:timers/promises';
import { MAX_LOGGED_PURGES } from '../../src/store/redis/purge-log.ts';
import { startRedis } from '../support/redis.ts';
import { eventually } from '../support/scratch.ts';
import { HOUR, keyOf } from './contract.ts';
import { startRelay } from './relay.ts';
import { cleanUpAfter, filesHolding, LOCAL, MB, openReplica } from './replica.ts';

let redis;
before(async () => {
  redis = await startRedis();
});
after(() => redis.stop());

/** Two replicas of a fleet of their own. The path of `b` to Redis can be broken. */
async function pair(test, more = '') {
  const using = cleanUpAfter(test);
  const prefix = randomUUID();
  const settings = `prefix = "${prefix}"\n${more}`;
  const relay = await using(startRelay(redis.port));
  const caches = LOCAL + redis.hcl(settings);
  const a = await using(openReplica(caches));
  const b = await using(openReplica(LOCAL + redis.hcl(settings, `redis://127.0.0.1:${relay.port}`)));
  return { a, b, relay, prefix, caches, using };
}

describe('epochs and grants in Redis', () => {
  it('agree between replicas, and cost no round trip once they are known', async (test) => {
    const { a, b } = await pair(test);
    const key = keyOf();
    const [epoch, ...others] = await Promise.all([a, b, a, b].map(({ metadata }) => metadata.epoch(key.scope)));
    assert.deepEqual(others, [epoch, epoch, epoch]);
    await b.metadata.epoch(key.scope);
    await a.metadata.grant('g', 1, HOUR);
    await a.commit(key, randomBytes(100), { uploaded: true });
    const hit = async () => {
      assert.deepEqual([await b.metadata.epoch(key.scope), await b.metadata.grantedAtMs('g')], [epoch, 1]);
      assert.ok(await b.fetch(key));
    };
    assert.equal((await redis.commandsDuring(hit)).length, 4, 'the grant, the entry, its use and its version');
    assert.deepEqual(await redis.commandsDuring(hit), []);
  });

  it('last only once they are kept', async (test) => {
    const { a, b, prefix } = await pair(test);
    const epoch = await a.metadata.epoch('scope');
    const [stored] = await redis.client.keys(`${prefix}:v1:epoch:*`);
    assert.ok((await redis.client.pttl(stored)) > 0);
    assert.equal(await b.metadata.keepEpoch('scope', epoch), true);
    assert.equal(await redis.client.pttl(stored), -1);
    await redis.client.del(stored);
    assert.equal(await a.metadata.keepEpoch('scope', epoch), false);
    assert.notEqual(await a.metadata.epoch('scope'), epoch);
  });

  it('change on every replica before a rotation returns, which erases nothing', async (test) => {
    const { a, b } = await pair(test);
    const key = keyOf();
    await b.commit(key, randomBytes(100));
    for (let round = 0; round < 20; round++) {
      const epoch = await b.metadata.epoch(key.scope);
      await a.metadata.rotateEpoch(key.scope);
      assert.notEqual(await b.metadata.epoch(key.scope), epoch);
      assert.equal(await b.metadata.keepEpoch(key.scope, epoch), false);
    }
    assert.ok((await a.holds(key)) && (await b.holds(key)));
  });

  it('follow a grant that is renewed, dropped or past its time', async (test) => {
    const { a, b } = await pair(test);
    await a.metadata.grant('g', 1, HOUR);
    assert.equal(await b.metadata.grantedAtMs('g'), 1);
    await a.metadata.grant('g', 2, HOUR);
    await eventually(async () => (await b.metadata.grantedAtMs('g')) === 2);
    await a.metadata.dropGrant('g');
    assert.equal(await a.metadata.grantedAtMs('g'), undefined);
    await eventually(async () => (await b.metadata.grantedAtMs('g')) === undefined);
    await a.metadata.grant('g', 3, 200);
    await b.metadata.grantedAtMs('g');
    for (const { metadata } of [a, b]) await eventually(async () => (await metadata.grantedAtMs('g')) === undefined);
  });

  it('stand while Redis is away, and are checked again when it is back', async (test) => {
    const { a, b, relay } = await pair(test);
    await a.metadata.grant('g', 1, HOUR);
    const epoch = await b.metadata.epoch('scope');
    await b.metadata.grantedAtMs('g');
    relay.cut();
    await Promise.all([a.metadata.rotateEpoch('scope'), a.metadata.dropGrant('g')]);
    assert.deepEqual([await b.metadata.epoch('scope'), await b.metadata.grantedAtMs('g')], [epoch, 1]);
    const improvised = await b.metadata.epoch('unknown');
    assert.equal(await b.metadata.epoch('unknown'), improvised);
    assert.equal(await b.metadata.keepEpoch('unknown', improvised), true);
    relay.down = false;
    await eventually(async () => (await b.metadata.epoch('scope')) === (await a.metadata.epoch('scope')));
    assert.equal(await b.metadata.grantedAtMs('g'), undefined);
    assert.equal(await b.metadata.epoch('unknown'), await a.metadata.epoch('unknown'));
  });

  it('take the changes that a replica made while it was cut off', async (test) => {
    const { a, b, relay } = await pair(test);
    const epoch = await a.metadata.epoch('scope');
    await a.metadata.grant('g', 1, HOUR);
    relay.cut();
    await Promise.all([b.metadata.rotateEpoch('scope'), b.metadata.dropGrant('g')]);
    relay.down = false;
    await eventually(async () => (await a.metadata.epoch('scope')) !== epoch && !(await a.metadata.grantedAtMs('g')));
  });

  it('change before a rotation returns even where the subscription stays open but brings nothing', async (test) => {
    const { a, b, relay } = await pair(test);
    const epoch = await b.metadata.epoch('scope');
    relay.onChunk = (to, sent) => to === 'toClient' && sent.includes('subscribe') && new Promise(() => {});
    await a.metadata.rotateEpoch('scope');
    assert.notEqual(await b.metadata.epoch('scope'), epoch);
  });

  it('are made known to every replica that was there before a flush', async (test) => {
    const { a, b, prefix } = await pair(test);
    await eventually(async () => (await a.fleet.ask('nothing', {}, HOUR)).silent.length === 2);
    b.fleet.answer('late', () => sleep(100, 'here'));
    await redis.client.del(`${prefix}:v1:replicas`);
    assert.deepEqual((await a.fleet.ask('late', {}, HOUR)).answers, [{ replica: b.fleet.replica, answer: 'here' }]);
  });
});

describe('questions to the fleet', () => {
  it('gather answers, and name who gave none', async (test) => {
    const { a, b, relay, caches, using } = await pair(test);
    const c = await using(openReplica(caches));
    a.fleet.answer('times', async (n: number) => n * 2);
    b.fleet.answer('times', async (n: number) => n * 3);
    c.fleet.answer('times', () => Promise.reject(new Error('no')));
    const ask = async (asker, timeoutMs) => {
      const { answers, silent } = await asker.fleet.ask('times', 5, timeoutMs);
      return [answers.map(({ answer }) => answer).sort(), silent];
    };
    assert.deepEqual(await ask(a, HOUR), [[10, 15], [c.fleet.replica]]);
    await c.close();
    assert.deepEqual(await ask(b, HOUR), [[10, 15], []]);
    relay.cut();
    assert.deepEqual(await ask(a, 300), [[10], [b.fleet.replica]]);
    assert.deepEqual(await ask(b, HOUR), [[15], [a.fleet.replica]]);
  });
});

describe('an upload that is replaced or deleted', () => {
  const uploaded = { uploaded: true };
  for (const size of [100, MB]) {
    it(`of ${size} bytes is gone from other replicas' own tiers`, async (test) => {
      const { a, b } = await pair(test);
      const [key, first, second] = [keyOf(), randomBytes(size), randomBytes(size)];
      await a.commit(key, first, uploaded);
      assert.ok(first.equals(await eventually(() => b.fetch(key))));
      await a.commit(key, second, uploaded);
      assert.ok(second.equals(await eventually(() => b.fetch(key))));
      await a.store.deleteUpload(key);
      assert.deepEqual([await a.holds(key), await b.holds(key)], [false, false]);
    });
  }

  it('is not served by a replica that was cut off or down at the time', async (test) => {
    const { a, b, relay, caches, using } = await pair(test, 'max-object-mb = 1');
    const [key, first, tooLargeToShare] = [keyOf(), randomBytes(500_000), randomBytes(2 * MB)];
    const c = await openReplica(caches);
    await a.commit(key, first, uploaded);
    for (const replica of [b, c]) await eventually(() => replica.fetch(key));
    await c.close();
    relay.cut();
    await a.commit(key, tooLargeToShare, uploaded);
    assert.equal(await b.holds(key), false);
    assert.equal(await (await using(openReplica(caches, c.state))).holds(key), false);
    assert.ok(tooLargeToShare.equals(await a.fetch(key)));
  });

  it('is taken without Redis by a replica that has no others, and the older one is never served again', async (test) => {
    const { a, b, relay, caches, using } = await pair(test);
    const key = keyOf();
    await a.close();
    await b.commit(key, Buffer.from('old'), uploaded);
    relay.cut();
    await b.metadata.agreeOnEpoch(key.scope);
    await b.commit(key, Buffer.from('new'), uploaded);
    assert.equal(String(await b.fetch(key)), 'new');
    relay.down = false;
    const later = await using(openReplica(caches));
    await eventually(async () => !(await later.holds(key)));
  });

  it('is refused when Redis goes away half way through, and is then served nowhere', async (test) => {
    const { b, relay } = await pair(test);
    const key = keyOf();
    await b.metadata.agreeOnEpoch(key.scope);
    relay.cut();
    await assert.rejects(b.commit(key, Buffer.from('new'), uploaded), { code: 'fleet-unreachable' });
    assert.equal(await b.holds(key), false);
  });

  it('stays as it was when no tier takes the new one', async (test) => {
    const using = cleanUpAfter(test);
    const settings = `prefix = "${randomUUID()}"\nmax-object-mb = 1`;
    const replica = await using(openReplica(`cache disk { limit-mb = 1 }\n${redis.hcl(settings)}`));
    const key = keyOf();
    await replica.commit(key, Buffer.from('old'), uploaded);
    assert.equal(await replica.commit(key, randomBytes(2 * MB), uploaded), false);
    assert.equal(String(await replica.fetch(key)), 'old');
    assert.equal((await redis.client.keys(`*:entry:*${key.id}`)).length, 1);
  });

  it('is not brought back by a copy that was under way', async (test) => {
    const { a, b } = await pair(test);
    const [key, body] = [keyOf(), randomBytes(MB)];
    await a.commit(key, body);
    const opened = await eventually(() => b.store.open(key));
    await b.store.delete(key);
    assert.equal(await opened.copyToLocal(), true);
    opened.close();
    assert.deepEqual(filesHolding(b.state, body.subarray(0, 32)), []);
  });
});

it("an origin's entry that one replica deletes is gone from the others' own tiers", async (test) => {
  const { a, b } = await pair(test);
  const key = keyOf();
  await a.commit(key, Buffer.from('withdrawn'));
  await eventually(() => b.fetch(key));
  await a.store.delete(key);
  assert.equal(await b.holds(key), false);
});

describe('a purge', () => {
  async function fill(from, to) {
    const [key, body] = [keyOf(), randomBytes(MB)];
    await from.commit(key, body);
    await eventually(() => to.fetch(key));
    const mark = body.subarray(0, 32);
    assert.equal(filesHolding(to.state, mark).length, 1);
    return { key, mark };
  }

  it('is carried out by a replica that was down, before it serves, and its listeners hear', async (test) => {
    const { a, caches, using } = await pair(test);
    const c = await openReplica(caches);
    const [purged, spared] = [await fill(a, c), await fill(a, c)];
    await c.close();
    await a.purge(purged.key.scope);
    const heard = [];
    const back = await using(openReplica(caches, c.state));
    assert.deepEqual(filesHolding(c.state, purged.mark), []);
    assert.equal(filesHolding(c.state, spared.mark).length, 1);
    back.onPurge(async (scope) => void heard.push(scope));
    await eventually(() => heard.length > 0);
    assert.deepEqual(heard, [purged.key.scope]);
  });

  it('names a replica that is cut off, which erases when it returns', async (test) => {
    const { a, b, relay, prefix } = await pair(test);
    const { key, mark } = await fill(a, b);
    relay.cut();
    // Spares the test the wait for the heartbeat to lapse.
    await redis.client.hset(`${prefix}:v1:replicas`, b.fleet.replica, Date.now() - 60_000);
    const result = await a.purge(key.scope);
    assert.deepEqual(result, { entries: 1, confirmed: [a.fleet.replica], unconfirmed: [b.fleet.replica] });
    relay.down = false;
    await eventually(() => filesHolding(b.state, mark).length === 0);
  });

  it('is unconfirmed where a listener fails, and is tried again', async (test) => {
    const { a, b } = await pair(test);
    const { key, mark } = await fill(a, b);
    let outcome = 'fail';
    b.onPurge(async () => {
      if (outcome === 'fail') throw new Error('busy');
      outcome = 'done';
    });
    assert.deepEqual((await a.purge(key.scope)).unconfirmed, [b.fleet.replica]);
    assert.deepEqual(filesHolding(b.state, mark), []);
    outcome = 'succeed';
    await eventually(() => outcome === 'done');
  });

  it('stops an upload that a listener is waiting for', async (test) => {
    const { relay, prefix, using } = await pair(test);
    const alone = await using(openReplica(redis.hcl(`prefix = "${prefix}"`, `redis://127.0.0.1:${relay.port}`)));
    const [key, body] = [keyOf(), randomBytes(30 * MB)];
    relay.onChunk = () => sleep(5);
    const committed = alone.commit(key, body);
    alone.onPurge(async () => void (await committed));
    await eventually(() => relay.passed.toServer > MB);
    await alone.purge(key.scope);
    assert.equal(await committed, false);
    assert.ok(relay.passed.toServer < body.length);
    assert.deepEqual(await redis.client.keys(`${prefix}:v1:chunk:*`), []);
  });

  it('fails without Redis, having erased what it could', async (test) => {
    const { a, b, relay } = await pair(test);
    const { key, mark } = await fill(a, b);
    relay.cut();
    await assert.rejects(b.purge(key.scope), { code: 'purge-incomplete', status: 503 });
    assert.deepEqual(filesHolding(b.state, mark), []);
  });

  it('reaches a body on one replica through a link that only another holds', async (test) => {
    const { a, b, prefix } = await pair(test);
    const [blob, link] = [await fill(a, a), keyOf()];
    await b.commit(link, Buffer.from('link'), { purgesAlso: [blob.key] });
    await eventually(() => redis.client.keys(`${prefix}:*${link.id}`).then(([stored]) => redis.client.del(stored)));
    assert.equal((await a.purge(link.scope)).entries, 2);
    assert.deepEqual([...filesHolding(a.state, blob.mark), ...(await redis.keysHolding(blob.mark))], []);
  });

  it('that has left the log makes a returning replica erase all it holds', async (test) => {
    const { a, b, prefix, caches, using } = await pair(test);
    const { key, mark } = await fill(a, b);
    await b.close();
    await a.purge(key.scope);
    const flood = `for i = 1, ARGV[1] do redis.call('XADD', KEYS[1], '*', 'purge', '{"scope":"x","also":[]}') end`;
    await redis.client.eval(flood, 1, `${prefix}:v1:purges`, MAX_LOGGED_PURGES);
    await a.purge('another');
    assert.equal(await redis.client.xlen(`${prefix}:v1:purges`), MAX_LOGGED_PURGES);
    await using(openReplica(caches, b.state));
    await eventually(() => filesHolding(b.state, mark).length === 0);
  });
});
