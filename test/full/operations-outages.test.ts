// What an operator is shown of an origin or a mirror that fails, and what outlives a restart.
import assert from 'node:assert/strict';
import { it } from 'node:test';
import { deferred } from '../../src/base/async.ts';
import { pktLine } from '../../src/git/pkt-line.ts';
import { create, failAll, origins, rowOf, stack } from '../operations/replicas.ts';
import { fleetMetric, purgeRequest, statusWhen } from '../operations/support.ts';
import { fetchPost } from '../support/git.ts';
import { eventually } from '../support/scratch.ts';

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
