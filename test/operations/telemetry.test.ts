import assert from 'node:assert/strict';
import { describe, it } from 'node:test';
import fc from 'fast-check';
import { HOUR_MS, MINUTE_MS } from '../../src/base/units.ts';
import { html } from '../../src/operations/page/html.ts';
import { countEvents } from '../../src/telemetry/event-metrics.ts';
import { Events } from '../../src/telemetry/events.ts';
import { Exposition } from '../../src/telemetry/exposition.ts';
import { History, windowOf } from '../../src/telemetry/history.ts';
import { MAX_OPEN_NAMES } from '../../src/telemetry/open-usage.ts';
import { watchOrigins } from '../../src/telemetry/origin-health.ts';
import { watchQuotas } from '../../src/telemetry/quota.ts';
import { MAX_RECENT_REQUESTS, RecentRequests } from '../../src/telemetry/recent-requests.ts';
import { MAX_SERIES } from '../../src/telemetry/series.ts';
import { MAX_TEAMS } from '../../src/telemetry/traffic.ts';

const HIT = {
  protocol: 'git',
  repository: 'a/b',
  kind: 'body',
  via: 'answer',
  result: 'hit',
  reason: 'held',
  status: 200,
};

function clocked() {
  const events = new Events();
  const clock = { nowMs: Date.UTC(2030, 0, 1) };
  const history = new History(events, () => clock.nowMs);
  return {
    clock,
    request: (more = {}) => events.emit('request', { ...HIT, bytes: 10, durationMs: 1, ...more }),
    usage: (range) => history.usage(windowOf(range, clock.nowMs)),
  };
}

describe('the history', () => {
  it('puts each request in its step of every range that reaches back to it', () => {
    const gaps = fc.array(fc.oneof(fc.nat(2 * MINUTE_MS), fc.nat(40 * HOUR_MS)), { maxLength: 40 });
    const property = fc.property(gaps, fc.nat(2 * HOUR_MS), (gapsMs, quietMs) => {
      const { clock, request, usage } = clocked();
      const times = gapsMs.map((gapMs) => {
        clock.nowMs += gapMs;
        request();
        return clock.nowMs;
      });
      clock.nowMs += quietMs;
      for (const range of ['1h', '24h', '7d']) {
        const { fromMs, stepMs, steps } = windowOf(range, clock.nowMs);
        const inStep = (_, step) => times.filter((atMs) => Math.floor((atMs - fromMs) / stepMs) === step).length;
        const { timeline, totals, repositories } = usage(range);
        const count = times.filter((atMs) => atMs >= fromMs).length;
        assert.deepEqual(
          timeline.map(({ hits }) => hits),
          Array.from({ length: steps }, inStep),
        );
        assert.deepEqual([totals.servedBytes, repositories[0]?.requests ?? 0], [10 * count, count]);
      }
    });
    fc.assert(property, { seed: 10, numRuns: 60 });
  });

  it('keeps the busiest repository and the totals through a flood of long names', () => {
    const { request, usage } = clocked();
    request({ bytes: 1e6 });
    for (let index = 0; index < 3 * MAX_OPEN_NAMES; index++) request({ repository: `${index}${'x'.repeat(999)}` });
    const { totals, repositories } = usage('1h');
    assert.equal(totals.requests, 3 * MAX_OPEN_NAMES + 1);
    assert.deepEqual([repositories[0].repository, repositories.length], ['a/b', 200]);
    assert.equal(repositories[1].repository.length, 201);
  });

  it('takes what passes through a tunnel or a WebSocket for no saving', () => {
    const { request, usage } = clocked();
    for (const reason of ['tunnel', 'websocket', 'push'])
      request({ origin: 'o', kind: 'other', result: 'pass', reason });
    const { servedBytes, deliveredBytes, deliveredRequests } = usage('1h').totals;
    assert.deepEqual([servedBytes, deliveredBytes, deliveredRequests], [30, 10, 1]);
  });

  it('names a bounded number of teams, and counts the rest together', () => {
    const { request, usage } = clocked();
    for (let index = 0; index < MAX_TEAMS + 50; index++) request({ team: `team-${index}` });
    const { teams } = usage('1h');
    assert.deepEqual([teams.length, teams[0].team, teams[0].requests], [MAX_TEAMS + 1, 'other', 50]);
  });

  it('lists the slowest requests over several minutes, and no name that the policy refused', () => {
    const { clock, request, usage } = clocked();
    for (const durationMs of [5, 900, 1, 70, 3, 8, 40, 2]) {
      request({ durationMs });
      clock.nowMs += 10_000;
    }
    request({ repository: 'refused/name', result: 'reply', reason: 'denied', status: 403, durationMs: 5000 });
    const { slowest, repositories, reasons } = usage('24h');
    assert.deepEqual(
      slowest.map(({ durationMs }) => durationMs),
      [900, 70, 40, 8, 5],
    );
    assert.deepEqual(
      repositories.map(({ repository }) => repository),
      ['a/b'],
    );
    assert.deepEqual(
      reasons.map(({ reason, requests }) => [reason, requests]),
      [['denied', 1]],
    );
  });
});

describe('the counters', () => {
  function counted(requests) {
    const [events, out] = [new Events(), new Exposition()];
    countEvents(events, out, []);
    for (const more of requests) events.emit('request', { ...HIT, bytes: 1, durationMs: 1, ...more });
    return out.registry;
  }

  it('stop adding series at their limit, and lose no request', async () => {
    const registry = counted(Array.from({ length: 2 * MAX_SERIES }, (_, index) => ({ reason: `r${index}` })));
    const { values } = await registry.getSingleMetric('cachew_requests_total').get();
    assert.equal(values.length, MAX_SERIES + 1);
    assert.equal(values.at(-1).value, MAX_SERIES);
  });

  it('count a duration in every bucket from its own, at each scrape alike', async () => {
    const registry = counted([1, 1.1, 250, 1e7].map((durationMs) => ({ durationMs })));
    const text = await registry.metrics();
    const bucket = (bound) => Number(text.split(`le="${bound}"} `)[1].split('\n')[0]);
    assert.deepEqual([0.001, 0.005, 0.1, 0.25, 600, '+Inf'].map(bucket), [1, 2, 2, 3, 3, 4]);
    assert.equal(await registry.metrics(), text);
  });
});

it('keeps a failure through a flood of hits, and no more requests than its limit', () => {
  const events = new Events();
  const recent = new RecentRequests(events);
  events.emit('request', { ...HIT, requestId: 'lost-pack', failure: 'origin-cut' });
  for (let index = 0; index < 2 * MAX_RECENT_REQUESTS; index++) events.emit('request', HIT);
  assert.equal(recent.find({ search: 'A/B' }, Number.POSITIVE_INFINITY).length, MAX_RECENT_REQUESTS + 1);
  for (const query of [{}, { search: 'failed a/b' }])
    assert.deepEqual(
      recent.find(query, 10).map(({ requestId }) => requestId),
      ['lost-pack'],
    );
});

it('follows an origin through an outage, a rate limit and a quiet time, and ignores a host that never answered', () => {
  const events = new Events();
  let nowMs = 0;
  const origins = watchOrigins(
    events,
    () => ['forge'],
    () => nowMs,
  );
  function answer(...statuses) {
    for (const status of statuses) {
      nowMs += 1000;
      events.emit('originRequest', { origin: 'forge', status, headers: {} });
    }
    const [{ state, sinceMs }] = origins();
    return `${state} since ${sinceMs / 1000}`;
  }
  assert.equal(answer(200, 404, 503, 401), 'ok since 1');
  assert.equal(answer(503, 502, 500), 'down since 5');
  assert.equal(answer(200), 'failing since 8');
  assert.equal(origins()[0].requestsPerMinute, 8);
  nowMs += MINUTE_MS;
  assert.equal(answer(200), 'ok since 69');
  assert.equal(answer(429, 200), 'throttling since 70');
  nowMs += 10 * MINUTE_MS;
  assert.equal(answer(), 'idle since 71');
  events.emit('originRequest', { origin: 'unlisted', repository: 'typo.test/a', status: 0, error: 'no such host' });
  events.emit('originRequest', { origin: 'unlisted', repository: 'real.test/a', status: 200, headers: {} });
  assert.deepEqual(
    origins().map(({ origin, requestsPerMinute }) => [origin, requestsPerMinute]),
    [
      ['forge', 0],
      ['real.test', 1],
    ],
  );
});

it('reads a quota as Docker Hub and GitHub write it, ignores nonsense, and forgets it after an hour', () => {
  const events = new Events();
  let nowMs = 0;
  const quotas = watchQuotas(events, () => nowMs);
  const answer = (origin, headers) => events.emit('originRequest', { origin, headers });
  answer('hub', { 'ratelimit-remaining': '76;w=21600', 'ratelimit-limit': '100;w=21600' });
  answer('forge', { 'x-ratelimit-remaining': '0' });
  for (const text of ['', '-1', 'many', '1e3', '9'.repeat(400)]) answer('hub', { 'ratelimit-remaining': text });
  assert.deepEqual(
    quotas().map(({ origin, remaining, limit }) => [origin, remaining, limit]),
    [
      ['hub', 76, 100],
      ['forge', 0, undefined],
    ],
  );
  nowMs = HOUR_MS;
  assert.deepEqual(quotas(), []);
});

it('lets no text become markup', () => {
  const pieces = fc.array(fc.constantFrom('<', '>', '"', "'", '&', '&lt;', 'a', ' ', '${', '`', 'é'));
  const property = fc.property(pieces, (list) => {
    const { markup } = html`${[html`${list.join('')}`]}`;
    assert.doesNotMatch(markup, /[<>"']/);
    assert.equal(
      markup.replace(/&#(\d+);/g, (_, code) => String.fromCharCode(code)),
      list.join(''),
    );
  });
  fc.assert(property, { seed: 10 });
});
