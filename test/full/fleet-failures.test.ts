import assert from 'node:assert/strict';
import { readdirSync } from 'node:fs';
import { join } from 'node:path';
import { describe, it } from 'node:test';
import { holdPack, splitRoles, startFleet } from '../fleet/support.ts';
import { startRelay } from '../store/relay.ts';
import { assertSameRepository, clone, tryGit } from '../support/git.ts';
import { eventually, scratch } from '../support/scratch.ts';

const directClone = (origin) => clone(`${origin.url}/acme/app.git`, ['--bare']);

const receiving = (directory) => readdirSync(join(directory, 'objects/pack')).length > 0;

describe('a fleet that loses', () => {
  it('Redis during a fill goes on caching, and shares again when it is back', async (test) => {
    const { origin, redis, url, sharedEntries, repository } = await startFleet(test, { more: 'on-failure = "deny"' });
    const direct = await directClone(origin);
    const pack = holdPack(origin);
    const { packs, result } = await origin.count(async () => {
      const first = clone(url, ['--bare']);
      await pack.reached;
      await redis.stop();
      const second = clone(url, ['--bare']);
      pack.release();
      return [await first, await second, await clone(url, ['--bare'])];
    });
    assert.equal(packs, 1);
    for (const directory of result) await assertSameRepository(directory, direct);

    await repository.commit();
    await assertSameRepository(await clone(url, ['--bare']), await directClone(origin));
    await redis.start();
    // A pack that is stored while the replica is still reconnecting stays its own, so each try needs a new one.
    await eventually(async () => {
      await repository.commit();
      await clone(url, ['--bare']);
      return sharedEntries();
    });
  });

  it('its only tier, Redis, half way through a hit, or to a hang, fails no clone', async (test) => {
    let relay;
    const { origin, redis, url, sharedEntries } = await startFleet(test, {
      replicas: 1,
      sizeBytes: 5_000_000,
      more: 'on-failure = "deny"',
      async caches(server, using) {
        relay = await using(startRelay(server.port));
        return server.hcl('timeout = "1s"', `redis://127.0.0.1:${relay.port}`);
      },
    });
    const direct = await directClone(origin);
    const packsForClone = async () => {
      const { packs, result } = await origin.count(() => clone(url, ['--bare']));
      await assertSameRepository(result, direct);
      return packs;
    };
    await packsForClone();
    await eventually(sharedEntries);
    assert.equal(await packsForClone(), 0);

    const cutAt = relay.passed.toClient + 3_000_000;
    relay.onChunk = () => relay.passed.toClient > cutAt && relay.cut();
    assert.equal(await packsForClone(), 1);
    assert.ok(relay.down);
    Object.assign(relay, { onChunk: undefined, down: false });
    await eventually(async () => (await packsForClone()) === 0);

    // The body that was replaced above is kept a while for its readers, so there may be two such chunks.
    await redis.client.del(await redis.client.keys('*:chunk:*:4'));
    assert.equal(await packsForClone(), 1);
    await eventually(async () => (await packsForClone()) === 0);

    redis.freeze();
    assert.equal(await packsForClone(), 1);
  });

  it('the replica that holds a fill breaks its clones at once, and their retries share one pack', async (test) => {
    const { origin, url, owner, sharedEntries } = await startFleet(test, {
      // Envoy has no health checks here, so a call to the dead replica's hook would go straight to the origin.
      editEnvoy: splitRoles,
    });
    const direct = await directClone(origin);
    const pack = holdPack(origin);
    const directories = [scratch(), scratch(), scratch()];
    const cut = directories.map((directory) =>
      tryGit(['clone', '--bare', url, directory], { config: { 'fetch.unpackLimit': 1 }, timeout: 60_000 }),
    );
    await eventually(() => directories.every(receiving));
    await (await owner()).stop();
    for (const { code } of await Promise.all(cut)) assert.equal(code, 128);
    pack.release();
    assert.equal(await sharedEntries(), 0);

    const retried = await origin.count(() => Promise.all(directories.map(() => clone(url, ['--bare']))));
    assert.equal(retried.packs, 1);
    for (const directory of retried.result) await assertSameRepository(directory, direct);
  });
});
