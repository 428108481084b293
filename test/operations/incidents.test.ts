// What an operator is shown when things go wrong. Hooks run on one replica and streams on the other, so each figure adds up both.
import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { after, before, it } from 'node:test';
import { deferred } from '../../src/base/async.ts';
import { pktLine } from '../../src/git/pkt-line.ts';
import { splitRoles } from '../fleet/support.ts';
import { clone, fetchPost } from '../support/git.ts';
import { startGitOrigin } from '../support/git-origin.ts';
import { startRedis } from '../support/redis.ts';
import { makeImage, pull, startRegistry } from '../support/registry.ts';
import { eventually } from '../support/scratch.ts';
import { startStack } from '../support/stack.ts';
import { fleetMetric, purgeRequest, stallAfter, statusWhen } from './support.ts';

const NAMES = ['git', 'down', 'limited', 'stale', 'pausing'];
const POLICY = `package cachew.authz
allow := true
team := "infra" if {
  net.cidr_contains("127.0.0.7/32", input.remote_addr)
} else := 5 if {
  input.headers["x-team"] == "number"
} else := input.headers["x-team"]
`;
const origins = {};
let redis;
let registry;
let stack;

before(async () => {
  for (const name of NAMES) origins[name] = await startGitOrigin();
  [redis, registry] = await Promise.all([startRedis(), startRegistry({ auth: 'none' })]);
  const config = `ticket-secret = "shared"
    stale-if-error = "1h"
    ${NAMES.map((name) => origins[name].block('', { name: `${name}.test`, alias: `to-${name}` })).join('')}
    ${registry.block()}
    strategy oci { tag-max-age = "1h" }
    strategy git {
      mirror = "never"
      repository "*/kept-refs" { refs-max-age = "1h" }
      repository "*/mirrored" { mirror = "always" }
    }
    opa { policy-file = "./policy.rego" }
    cache disk {}
    ${redis.hcl()}`;
  stack = await startStack({ config, files: { 'policy.rego': POLICY }, replicas: 2, editEnvoy: splitRoles });
  await statusWhen(stack, {}, ({ replicas }) => replicas.length === 2);
});

after(async () => {
  await stack?.close();
  await Promise.all([redis?.stop(), registry?.close(), ...Object.values(origins).map((origin) => origin.close())]);
});

async function create(name, sizeBytes = 1000, host = 'git') {
  const source = await origins[host].create(`${name}.git`, { commits: 1 });
  const tip = await source.commit({ file: randomBytes(sizeBytes) });
  const [repository, path] = [`${host}.test/${name}`, `/to-${host}/${name}.git`];
  const settled = (requests) =>
    statusWhen(stack, { repository }, ({ totals, fills }) => totals.requests >= requests && fills.length === 0);
  return {
    source,
    repository,
    settled,
    clone: (flags = []) => clone(stack.url + path, flags),
    fetchTip: (...lines) => stack.request(`${path}/git-upload-pack`, fetchPost([`want ${tip}`, ...lines])),
  };
}

const failAll = (count, attempt) => Promise.all(Array.from({ length: count }, () => assert.rejects(attempt())));
const rowOf = (report, name) => report.origins.find(({ origin }) => origin === name);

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
  const { fetchTip, settled, source } = await create('timed', 40_000_000);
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

for (const [host, status, state, failure] of [
  ['down', 503, 'down', 'origin-failed'],
  ['limited', 429, 'throttling', 'origin-throttled'],
]) {
  it(`shows an origin that answers ${status} at the top, in its table and in the metrics`, async () => {
    const { clone, settled } = await create('app', 1000, host);
    const beganAtMs = Date.now();
    const headers =
      status === 429 ? { 'retry-after': '3000', 'x-ratelimit-remaining': '0', 'x-ratelimit-limit': '60' } : {};
    origins[host].intercept = (_, response) => response.writeHead(status, headers).end('Not now.\n');
    await failAll(10, clone);
    const report = await settled(10);
    assert.deepEqual(
      [report.totals.failures, report.totals.listings, report.totals.savedRequests],
      [{ [failure]: 10 }, 0, 0],
    );
    const row = rowOf(report, `${host}.test`);
    assert.deepEqual(
      [row.state, row.requestsPerMinute, row.quota?.remaining],
      [state, origins[host].requests.length, status === 429 ? 0 : undefined],
    );
    assert.ok(row.sinceMs >= beganAtMs && row.lastError.text.startsWith(String(status)));
    const problem = new RegExp(`${host}\\.test has been ${state} for [^<\\n]*Last error: ${status}`);
    const { text } = await stack.request('/admin');
    assert.match(text.slice(0, text.indexOf('id="headlines"')), problem);
    assert.doesNotMatch(text, /Healthy/);
    assert.match((await stack.cachew(['status'])).stdout.split('\n\n')[0], problem);
    assert.equal(await fleetMetric(stack, 'cachew_origin_state', { origin: `${host}.test`, state }), 1);
  });
}

it('shows the stale answers that an outage was met with, and when the origin is back', async () => {
  const { clone, settled } = await create('app', 1000, 'stale');
  await clone();
  await settled(3);
  origins.stale.intercept = (_, response) => response.writeHead(503).end();
  for (let round = 0; round < 3; round++) await clone();
  assert.equal((await settled(12)).totals.failed, 0);
  const report = await statusWhen(stack, {});
  const { state, stale } = rowOf(report, 'stale.test');
  assert.deepEqual(
    [state, stale >= 3, await fleetMetric(stack, 'cachew_stale_answers_total', { origin: 'stale.test' })],
    ['down', true, stale],
  );
  assert.ok(report.problems.some(({ text }) => text.startsWith('stale.test') && text.endsWith(`minutes: ${stale}`)));

  origins.stale.intercept = undefined;
  await eventually(async () => {
    await stack.request('/to-stale/app.git/info/refs?service=git-upload-pack');
    return rowOf(await statusWhen(stack, {}), 'stale.test').state === 'ok';
  });
});

it("shows a limit in git's own words while it is waited out, and that wait as time in the queue", async () => {
  const { fetchTip, settled } = await create('app', 1000, 'pausing');
  const sentAgain = deferred();
  const limit = pktLine('ERR GitHub is temporarily limiting some unauthenticated downloads\n');
  let limited = false;
  origins.pausing.interceptCommand = async (command, _, response) => {
    if (command !== 'fetch') return false;
    if (limited) return sentAgain.promise;
    limited = true;
    return response
      .writeHead(200, { 'content-type': 'application/x-git-upload-pack-result', 'retry-after': '3' })
      .end(limit);
  };
  const pending = fetchTip();
  const report = await statusWhen(stack, {}, (each) => rowOf(each, 'pausing.test').waiting === 1);
  sentAgain.resolve();
  assert.equal(rowOf(report, 'pausing.test').state, 'throttling');
  assert.match(
    report.problems.find(({ text }) => text.startsWith('pausing.test')).text,
    /git's own error.*wait for it: 1/,
  );
  assert.equal((await pending).status, 200);
  const { totals, requests, origins: rows } = await settled(1);
  assert.deepEqual(
    [totals.failed, totals.misses, requests[0].queueMs > 2500, rowOf({ origins: rows }, 'pausing.test').waiting],
    [0, 1, true, 0],
  );
});

it('logs and counts the team that the policy names, from the hook and from the stream port', async () => {
  const { source, settled } = await create('shared');
  const tip = await source.head();
  const post = (headers) => fetchPost([`want ${tip}`], headers);
  const ask = (options) => stack.request('/to-git/shared.git/git-upload-pack', options);
  await ask(post({ 'x-team': 'payments' }));
  await settled(1);
  await ask({ ...post({}), localAddress: '127.0.0.7' });
  for (const name of ['number', 'x'.repeat(65)]) assert.equal((await ask(post({ 'x-team': name }))).status, 200);
  await stack.request('/v2/', { headers: { 'x-team': 'payments' } });

  const { teams } = await statusWhen(
    stack,
    {},
    (report) => report.teams.find(({ team }) => team === 'payments')?.requests === 2,
  );
  assert.deepEqual(teams.map(({ team, hits, misses }) => [team, hits, misses]).sort(), [
    ['infra', 1, 0],
    ['payments', 0, 1],
  ]);
  await eventually(() =>
    ['answer', 'stream'].every((via) => stack.logs().some((line) => line.team === 'payments' && line.via === via)),
  );
  assert.ok(stack.logs().some(({ msg }) => msg === 'the policy could not name a team'));
  assert.equal(await fleetMetric(stack, 'cachew_team_requests_total', { team: 'infra', result: 'hit' }), 1);
  assert.match((await stack.cachew(['status'])).stdout, /\nTeams\n.*\n(.*\n)? +infra +1 +0 +100\.0%/);
});

it('puts a mirror that cannot fetch at the top', async () => {
  const { clone } = await create('mirrored');
  let fetches = 0;
  origins.git.interceptCommand = (command, _, response) =>
    command === 'fetch' && ++fetches > 1 && response.writeHead(500).end();
  await clone();
  const { problems } = await statusWhen(stack, {}, ({ mirrors }) => mirrors[0]?.state === 'failed');
  origins.git.interceptCommand = undefined;
  assert.match(
    problems.find(({ topic }) => topic === 'mirror').text,
    /git\.test\/mirrored fails: the origin answered 500/,
  );
});

it('purges by a pattern what only the other replica knows', async () => {
  const { fetchTip, settled } = await create('team/large', 9_000_000);
  await fetchTip();
  await settled(1);
  const { names, entries, confirmed } = JSON.parse(
    (await stack.request('/admin/purge', purgeRequest('git.test/team/*'))).text,
  );
  assert.deepEqual([names, entries > 0, confirmed.length], [['git.test/team/large'], true, 2]);
  assert.match((await fetchTip()).cacheStatus, /miss/);
});

it('keeps the history of both replicas, and what they know of causes, across a restart', async () => {
  const { fetchTip, settled, repository } = await create('restarted');
  await fetchTip();
  await settled(1);
  const figures = async (range) => {
    const { totals, repositories, slowest } = await statusWhen(
      stack,
      { range },
      ({ replicas }) => replicas.length === 2,
    );
    return { totals, repositories, slowest };
  };
  const earlier = await figures('7d');
  await Promise.all(stack.replicas.map((replica) => replica.stop('SIGTERM').then(replica.start)));
  assert.deepEqual([await figures('7d'), await figures('1h')], [earlier, earlier]);
  await stack.request('/admin/purge', purgeRequest(repository));
  await fetchTip();
  assert.deepEqual((await settled(2)).totals.missCauses, { 'first-seen': 1, purged: 1 });
});
