// What counts as a hit, a miss and a saving, and where each request's time went.
import assert from 'node:assert/strict';
import { it } from 'node:test';
import { deferred } from '../../src/base/async.ts';
import { pktLine } from '../../src/git/pkt-line.ts';
import { fetchPost } from '../support/git.ts';
import { makeImage, pull } from '../support/registry.ts';
import { create, failAll, origins, registry, stack } from './replicas.ts';
import { fleetMetric, purgeRequest, stallAfter, statusWhen } from './support.ts';

it('counts listings apart from packs, with stale-if-error and with refs-max-age', async () => {
  for (const [name, listedAtOrigin] of [
    ['fresh-refs', 11],
    ['kept-refs', 2],
  ]) {
    const { clone, settled } = await create(name);
    for (let round = 0; round < 10; round++) await clone();
    const { totals } = await settled(30);
    assert.deepEqual([totals.hitRate, totals.listings, totals.sparedListings], [0.9, 20, 20 - listedAtOrigin], name);
  }
  const metric = (labels) => fleetMetric(stack, 'cachew_requests_total', { protocol: 'git', ...labels });
  assert.deepEqual(
    [await metric({ kind: 'body', result: 'miss' }), await metric({ kind: 'body' }), await metric({ kind: 'listing' })],
    [2, 20, 40],
  );
  assert.equal(await fleetMetric(stack, 'cachew_fills_total', { kind: 'body' }), 2);

  const { totals, problems } = await statusWhen(stack, {});
  const asked = origins.git.requests.length;
  assert.deepEqual([totals.savedRequests, problems], [60 - asked, []]);
  assert.equal(await fleetMetric(stack, 'cachew_saved_origin_requests_total'), 60 - asked);
});

it("counts an image's tag checks apart from its layers", async () => {
  const { blobs } = await registry.push('tool', 'v1', makeImage());
  for (let round = 0; round < 4; round++) await pull(stack, '/v2/registry.test/tool/manifests/v1');
  await pull(stack, `/v2/registry.test/tool/blobs/${blobs[0].digest}`);
  const { totals } = await statusWhen(stack, { repository: 'registry.test/tool' }, ({ totals }) => totals.misses > 0);
  assert.deepEqual([totals.hitRate, totals.misses, totals.listings], [0, 1, 4]);
});

it('gives each miss its cause, and finds a request by its repository, client or id', async () => {
  const { clone, source, settled, repository, fetchTip } = await create('causes');
  let requests = 0;
  async function causeOf(flags) {
    await clone(flags);
    requests += 3;
    return (await settled(requests)).requests.find(({ kind }) => kind === 'body').cause;
  }
  assert.equal(await causeOf(), 'first-seen');
  assert.equal(await causeOf(), undefined);
  await source.commit();
  assert.equal(await causeOf(), 'new-commit');
  assert.equal(await causeOf(['--depth=1']), 'other-options');
  await stack.request('/admin/purge', purgeRequest(repository));
  assert.equal(await causeOf(), 'purged');
  const causes = { 'first-seen': 1, 'new-commit': 1, 'other-options': 1, purged: 1 };
  assert.deepEqual((await settled(requests)).totals.missCauses, causes);
  assert.equal(await fleetMetric(stack, 'cachew_misses_total', { cause: 'new-commit' }), 1);
  assert.match(
    (await stack.cachew(['status', '--repository', 'https://git.test/causes.git'])).stdout,
    /Hit rate +20\.0%.*miss: purged.*miss: new-commit/s,
  );

  const id = (await fetchTip('deepen 2')).headers['x-request-id'];
  const idsFor = async (search) =>
    (await statusWhen(stack, { search }, (report) => report.requests.length > 0)).requests.map(
      ({ requestId }) => requestId,
    );
  assert.deepEqual(await idsFor(id), [id]);
  assert.equal((await idsFor('causes')).length, requests + 1);
  await stack.request('/to-git/causes.git/HEAD', { localAddress: '127.0.0.9' });
  assert.equal((await idsFor('127.0.0.9')).length, 1);
  assert.match(
    (await stack.cachew(['status', '--search', id])).stdout,
    new RegExp(`git.test/causes \\(${id}\\) +miss: other-options`),
  );
});

it('puts a wait for the origin under origin, and one for the client under sending', async () => {
  // More than the sockets on the way can hold: Linux lets a busy one's buffer grow to 32 MiB.
  const { fetchTip, settled, source } = await create('timed', 64_000_000);
  const held = () => new Promise((resolve) => setTimeout(resolve, 600));
  origins.git.interceptCommand = (command) => command === 'fetch' && held();
  await fetchTip();
  origins.git.interceptCommand = undefined;
  await settled(1);
  const response = await stack.open('/to-git/timed.git/git-upload-pack', fetchPost([`want ${await source.head()}`]));
  await held();
  for await (const _ of response);
  const [hit, miss] = (await settled(2)).requests;
  assert.ok(miss.originMs >= 590 && miss.queueMs < miss.originMs, JSON.stringify(miss));
  assert.ok(hit.sendingMs >= 590 && hit.originMs < hit.sendingMs, JSON.stringify(hit));
  for (const { originMs, queueMs, sendingMs, durationMs } of [hit, miss])
    assert.ok(originMs + queueMs + sendingMs <= durationMs + 1);
  assert.ok((await fleetMetric(stack, 'cachew_request_phase_seconds_total', { phase: 'sending' })) >= 0.59);
});

it('does not take a running fill out of the savings', async () => {
  const { fetchTip, repository, settled } = await create('running', 600_000);
  await fetchTip();
  await fetchTip();
  const { savedBytes } = (await settled(2)).totals;
  const release = stallAfter(origins.git, 300_000);
  const pending = fetchTip('deepen 1');
  const { totals } = await statusWhen(stack, { repository }, ({ fills }) => fills[0]?.bytes > 200_000);
  release();
  await pending;
  assert.deepEqual([totals.savedBytes, savedBytes > 590_000], [savedBytes, true]);
});

for (const [failure, ending] of [
  ['origin-cut', undefined],
  ['origin-error', Buffer.from(pktLine('\x03out of memory\n'))],
]) {
  it(`counts five clones that fail on one fill as no hit and no saving: ${failure}`, async () => {
    const { clone, repository, settled } = await create(failure, 600_000);
    const joined = deferred();
    origins.git.transform = async function* (chunks) {
      const parts = [];
      for await (const chunk of chunks) parts.push(chunk);
      const whole = Buffer.concat(parts);
      if (whole.length < 500_000) return yield whole;
      let end = 0;
      while (end < 300_000) end += Math.max(4, Number.parseInt(whole.toString('latin1', end, end + 4), 16));
      yield whole.subarray(0, end);
      await joined.promise;
      if (!ending) throw new Error('cut');
      yield ending;
    };
    const failing = failAll(5, clone);
    await statusWhen(stack, { repository }, ({ fills }) => fills[0]?.readers === 5);
    joined.resolve();
    await failing;
    origins.git.transform = undefined;
    const { totals, problems } = await settled(15);
    assert.deepEqual([totals.hits, totals.hitRate, totals.savedBytes, totals.failures], [0, null, 0, { [failure]: 5 }]);
    assert.match(
      problems.find(({ topic }) => topic === 'failures').text,
      new RegExp(`requests failed in the last 5 minutes: .*${failure}`),
    );
    assert.equal(await fleetMetric(stack, 'cachew_requests_total', { result: 'failed', reason: failure }), 5);
    assert.equal(await fleetMetric(stack, 'cachew_failed_requests_total', { origin: 'git.test', reason: failure }), 5);
  });
}

it("counts none of the cache's own texts as saved", async () => {
  const { totals: earlier } = await statusWhen(stack, {});
  for (const path of ['/nothing/here', '/v2/registry.test/Bad_Name/manifests/x', '/api/v1/object/none/key'])
    assert.ok((await stack.request(path)).status >= 400);
  const { totals } = await statusWhen(stack, {}, (report) => report.totals.requests === earlier.requests + 3);
  assert.deepEqual(
    [totals.savedBytes, totals.savedRequests, totals.hits],
    [earlier.savedBytes, earlier.savedRequests, earlier.hits],
  );
});
