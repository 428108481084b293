import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { after, before, it } from 'node:test';
import { cleanUpAfter, MB } from '../store/replica.ts';
import { clone } from '../support/git.ts';
import { startGitOrigin } from '../support/git-origin.ts';
import { startRedis } from '../support/redis.ts';
import { makeImage, pull, startRegistry } from '../support/registry.ts';
import { startStack } from '../support/stack.ts';
import { scrape, statusWhen } from './support.ts';

const REPOSITORIES = ['a.git', 'b.git', 'c.git'];
let origin;
let registry;

before(async () => {
  [origin, registry] = await Promise.all([startGitOrigin(), startRegistry()]);
  for (const name of REPOSITORIES) {
    const repository = await origin.create(name);
    await repository.commit({ large: randomBytes(700_000) });
  }
});

after(() => Promise.all([origin.close(), registry.close()]));

async function cacheWith(using, caches) {
  const strategies = 'strategy git { mirror = "never" }\nstrategy oci {}\nticket-secret = "a secret for the tests"\n';
  const stack = await using(startStack({ config: origin.block() + registry.block() + strategies + caches }));
  const path = (namespace, key) => `/api/v1/object/${namespace}/${key}`;
  return {
    stack,
    upload: async (namespace, key, sizeBytes) =>
      (await stack.request(path(namespace, key), { method: 'PUT', body: randomBytes(sizeBytes) })).status,
    holds: async (namespace, key) => (await stack.request(path(namespace, key))).status === 200,
    /** How many packs the origin made. */
    async cloneAll() {
      const { packs } = await origin.count(async () => {
        for (const name of REPOSITORIES) await clone(`${stack.url}/test/${name}`);
      });
      await statusWhen(stack, {}, ({ fills }) => fills.length === 0);
      return packs;
    },
  };
}

const rowOf = (report, tier, share) => report.shares.find((row) => row.tier === tier && row.share === share);

for (const tier of ['memory', 'disk', 'redis']) {
  it(`by default, uploads evict each other from ${tier}, and not the warm packs`, async (test) => {
    const using = cleanUpAfter(test);
    const lines = ['maxmemory 24mb', 'maxmemory-policy volatile-lru'];
    const redis = tier === 'redis' && (await using(startRedis({ lines })));
    const { stack, upload, holds, cloneAll } = await cacheWith(
      using,
      redis ? redis.hcl() : `cache ${tier} { limit-mb = 18 }`,
    );
    assert.equal(await cloneAll(), 3);
    for (let key = 0; key < 6; key++) assert.equal(await upload('builds', key, 4 * MB), 200);
    assert.equal(await cloneAll(), 0);
    assert.deepEqual([await holds('builds', 2), await holds('builds', 3)], [false, true]);

    const report = await statusWhen(stack, {}, (each) => rowOf(each, tier, 'objects')?.entries === 3);
    const [git, objects] = ['git', 'objects'].map((share) => rowOf(report, tier, share));
    assert.deepEqual([git.entries, git.evicted.entries, objects.evicted.entries], [3, 0, 3]);
    assert.equal(Math.round(objects.sizeBytes / MB), 12);
    assert.ok(rowOf(report, tier, 'records').entries > 0);
    assert.equal(JSON.parse((await stack.request('/api/v1/stats')).text).objects, 6);
    assert.deepEqual(
      report.problems.map(({ topic }) => topic),
      tier === 'disk' ? ['evictions'] : [],
    );
    const { sum } = await scrape(stack.service);
    const labels = { tier, share: 'objects' };
    assert.equal(sum('cachew_share_size_bytes', labels), objects.sizeBytes);
    assert.equal(sum('cachew_evictions_total', labels), 3);
    assert.equal(Math.round(sum('cachew_evicted_bytes_total', labels) / MB), 12);
    assert.equal(sum('cachew_eviction_age_seconds_bucket', { ...labels, le: '600' }), 3);
    if (redis) assert.match(await redis.client.info('stats'), /^evicted_keys:0\b/m);
  });
}

it('layers leave the uploads, a namespace keeps its share over a restart, and the page says that the disk is too small', async (test) => {
  const caches = 'cache disk {\nlimit-mb = 12\nshares = { "objects/gradle" = 40 }\n}';
  const { stack, upload, holds } = await cacheWith(cleanUpAfter(test), caches);
  for (const key of [1, 2]) assert.equal(await upload('gradle', key, 2 * MB), 200);
  assert.equal(await upload('reports', 1, MB), 200);
  await stack.service.stop('SIGTERM');
  await stack.service.start();
  await statusWhen(stack, {}, (report) => rowOf(report, 'disk', 'objects'));

  const image = await registry.push('acme/large', 'v1', makeImage({ layerSizes: Array(6).fill(2 * MB) }));
  await pull(stack, '/v2/registry.test/acme/large/manifests/v1');
  for (const { digest } of image.layers)
    assert.equal((await pull(stack, `/v2/registry.test/acme/large/blobs/${digest}`)).status, 200);
  await statusWhen(stack, {}, ({ fills }) => fills.length === 0);
  assert.equal(await upload('reports', 'huge', 11 * MB), 507);
  assert.deepEqual([await holds('gradle', 1), await holds('gradle', 2), await holds('reports', 1)], [true, true, true]);

  const { stdout } = await stack.cachew(['status']);
  assert.match(stdout, /! The disk tier is too small: .* evicted 4 entries that had been used within the hour \(oci\)/);
  assert.match(stdout, /! .*the disk tier failed .* reserved for other protocols/);
  assert.match(stdout, /Share +Tier +Size +Reserved +Entries +Evicted +Bytes evicted +Unused when evicted/);
  assert.match(stdout, /objects\/gradle +disk +4\.0 MiB +4\.8 MiB +2 +0 +0 B +–/);
  assert.match(stdout, /oci +disk +6\.0 MiB +\S+ MiB +3 +4 +6\.0 MiB +under (60 s|10 min)/);
  assert.match((await stack.request('/admin')).text, /Shares of the tiers.*objects\/gradle/s);

  await stack.service.stop('SIGTERM');
  await stack.service.start();
  await statusWhen(stack, { range: '7d' }, (report) => rowOf(report, 'disk', 'oci')?.evicted.entries === 4);
});
