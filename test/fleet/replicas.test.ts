import assert from 'node:assert/strict';
import { describe, it } from 'node:test';
import { cleanUpAfter, filesHolding, openReplica } from '../store/replica.ts';
import { assertSameRepository, clone, tryGit } from '../support/git.ts';
import { basic } from '../support/http.ts';
import { eventually, scratch } from '../support/scratch.ts';
import { holdPack, splitRoles, startFleet } from './support.ts';

const as = (user) => ({ config: { 'http.extraHeader': `Authorization: ${basic(user, 'token')}` } });

describe('three replicas behind one Envoy', () => {
  it('make one pack for 32 cold clones, keep it private, and outlive its owner', async (test) => {
    const { origin, stack, url, fetchPack, sharedEntries, owner } = await startFleet(test, {
      more: 'on-failure = "deny"',
      editEnvoy: splitRoles,
    });
    const users = Array.from({ length: 32 }, (_, index) => `job-${index}`);
    const readers = new Set(users.map((user) => basic(user, 'token')));
    origin.readers.set('acme/app.git', readers);

    const cold = await origin.count(() => Promise.all(users.map((user) => clone(url, ['--bare'], as(user)))));
    assert.equal(cold.packs, 1);
    const direct = await clone(`${origin.url}/acme/app.git`, ['--bare'], as(users[0]));
    for (const directory of cold.result) await assertSameRepository(directory, direct);
    assert.equal(stack.replicas.filter(({ output }) => output.includes('"via":"stream"')).length, 1);
    assert.notEqual(await owner(), stack.replicas[0]);

    const allowed = { authorization: basic(users[0], 'token') };
    await fetchPack(allowed);
    const assertPrivate = async () => {
      assert.match((await fetchPack(allowed)).cacheStatus, /hit/);
      for (const headers of [{}, { authorization: basic('stranger', 'token') }]) {
        const { status, body } = await fetchPack(headers);
        assert.deepEqual([status, body.includes('PACK')], [headers.authorization ? 404 : 401, false]);
      }
      assert.notEqual((await tryGit(['clone', url, scratch()], as('stranger'))).code, 0);
    };
    await eventually(async () => (await sharedEntries()) >= 2);
    await assertPrivate();

    await (await owner()).stop();
    const warm = await origin.count(() => clone(url, ['--bare'], as(users[1])));
    assert.equal(warm.packs, 0);
    await assertSameRepository(warm.result, direct);
    await assertPrivate();
  });

  it('serve a small hit through any hook, with no Redis round trip once warm, until the origin refuses', async (test) => {
    const { origin, redis, stack, url, fetchPack, sharedEntries } = await startFleet(test, { sizeBytes: 1000 });
    const authorization = basic('job', 'token');
    origin.readers.set('acme/app.git', new Set([authorization]));
    const fromEveryHook = async () => {
      const answers = [];
      for (let turn = 0; turn < 6; turn++) answers.push(await fetchPack({ authorization }));
      return answers;
    };
    await fetchPack({ authorization });
    await eventually(sharedEntries);
    assert.deepEqual((await origin.count(fromEveryHook)).requests, []);
    await eventually(() => stack.replicas.some(({ output }) => output.includes('"via":"answer","result":"hit"')));
    assert.deepEqual(await redis.commandsDuring(fromEveryHook), []);

    origin.readers.get('acme/app.git').clear();
    assert.notEqual((await tryGit(['ls-remote', url], as('job'))).code, 0);
    await eventually(async () => (await fromEveryHook()).every(({ status }) => status === 404), 'refusals', 10_000);
  });

  it('leave no byte of a purged repository on any disk or in Redis, and stop its fill', async (test) => {
    const { origin, redis, stack, url, noise, sharedEntries, owner } = await startFleet(test, {
      editEnvoy: splitRoles,
    });
    const traces = async () => [
      ...filesHolding(stack.directory, noise.subarray(1000, 1032)),
      ...(await redis.keysHolding(noise.subarray(1000, 1032))),
    ];
    await clone(url, ['--bare']);
    await eventually(sharedEntries);
    const first = await owner();
    await first.stop('SIGTERM');
    await clone(url, ['--bare']);
    const pack = holdPack(origin);
    const interrupted = tryGit(['clone', '--bare', '--depth=1', url, scratch()]);
    await pack.reached;
    await eventually(async () => (await traces()).length === 4, 'two disks, a spool and Redis');

    const asker = await cleanUpAfter(test)(openReplica(redis.hcl()));
    const { confirmed, unconfirmed } = await asker.purge('git.test/acme/app');
    assert.deepEqual([confirmed.length, unconfirmed], [3, []]);
    assert.notEqual((await interrupted).code, 0);
    pack.release();
    await first.start();
    assert.deepEqual(await traces(), []);
    assert.equal((await origin.count(() => clone(url, ['--bare']))).packs, 1);
  });
});
