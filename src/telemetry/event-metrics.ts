/** The metrics that count events. No label names a repository, a client or an unlisted host. */
import type { Events } from './events.ts';
import { countEviction, IDLE_BOUNDS_MS, noEvictions } from './evictions.ts';
import { type Distribution, type Exposition, samplesOf } from './exposition.ts';
import { Series } from './series.ts';
import {
  countedResult,
  deliveredBytesOf,
  isOwnTraffic,
  missCauseOf,
  standsForOriginRequest,
  teamLimiter,
} from './traffic.ts';

const DURATION_BOUNDS_SECONDS = [0.001, 0.005, 0.025, 0.1, 0.25, 1, 2.5, 10, 30, 120, 600];
const STATUS_CLASSES = ['none', '1xx', '2xx', '3xx', '4xx', '5xx'];
const GIT_FEATURES = ['wants', 'haves', 'shallows', 'deepen', 'filter'] as const;

/** 429 stands apart, since it is the one status that an operator acts on by itself. */
function codeOf(status: number): string {
  return status === 429 ? '429' : (STATUS_CLASSES[Math.floor(status / 100)] ?? 'none');
}

/** Declares a counter, and gives the series to count in. `increase()` misses a first event, so `known` start at 0. */
function counter(out: Exposition, name: string, help: string, labels: string[], known: readonly string[] = []) {
  const series = new Series(labels, () => ({ total: 0 }));
  for (const value of known) series.at(value);
  const samples = samplesOf(series, ({ total }) => total);
  out.counter(name, help, labels, samples);
  return series;
}

function countRequests(events: Events, out: Exposition): void {
  const requests = counter(out, 'cachew_requests_total', 'Requests from clients, by what became of them and why.', [
    'protocol',
    'result',
    'reason',
    'via',
    'code',
    'kind',
  ]);
  const served = new Series(['protocol', 'result'], (): Distribution & { bytes: number } => ({
    buckets: [...DURATION_BOUNDS_SECONDS, 0].fill(0),
    sum: 0,
    bytes: 0,
  }));
  const bytes = samplesOf(served, (cell) => cell.bytes);
  out.counter('cachew_served_bytes_total', 'Body bytes sent to clients.', ['protocol', 'result'], bytes);
  out.histogram('cachew_request_duration_seconds', 'Time to the last byte.', DURATION_BOUNDS_SECONDS, served);
  events.on('request', (request) => {
    const { protocol, failure, reason, via, status, kind } = request;
    const result = countedResult(request);
    requests.at(protocol, result, result === 'failed' ? (failure ?? reason) : reason, via, codeOf(status), kind)
      .total++;
    if (isOwnTraffic(request)) return;
    const cell = served.at(protocol, result);
    const seconds = request.durationMs / 1000;
    let index = 0;
    while (seconds > (DURATION_BOUNDS_SECONDS[index] ?? Number.POSITIVE_INFINITY)) index++;
    (cell.buckets[index] as number)++;
    cell.sum += seconds;
    cell.bytes += request.bytes;
  });
}

function countOutcomes(events: Events, out: Exposition): void {
  const failed = counter(out, 'cachew_failed_requests_total', 'Requests whose client did not get its answer.', [
    'protocol',
    'origin',
    'reason',
  ]);
  const misses = counter(out, 'cachew_misses_total', 'Bodies that were not held, by cause.', ['protocol', 'cause']);
  const stale = counter(out, 'cachew_stale_answers_total', 'Answers from the store while an origin was out.', [
    'origin',
  ]);
  const time = counter(out, 'cachew_request_phase_seconds_total', 'Where the time of streamed requests went.', [
    'protocol',
    'phase',
  ]);
  events.on('request', (request) => {
    if (isOwnTraffic(request)) return;
    const { protocol, origin = 'none', failure, originMs, queueMs = 0, sendingMs = 0 } = request;
    const cause = missCauseOf(request);
    if (failure !== undefined) failed.at(protocol, origin, failure).total++;
    else if (cause !== undefined) misses.at(protocol, cause).total++;
    else if (request.result === 'stale') stale.at(origin).total++;
    if (originMs === undefined) return;
    time.at(protocol, 'origin').total += originMs / 1000;
    time.at(protocol, 'queue').total += queueMs / 1000;
    time.at(protocol, 'sending').total += sendingMs / 1000;
  });
}

/** A saving is a difference, which can fall, and a counter may not. So each gives the most that it has been. */
function countSavings(events: Events, out: Exposition): void {
  function saving(name: string, help: string): (protocol: string, amount: number) => void {
    const series = new Series(['protocol'], () => ({ net: 0, most: 0 }));
    out.counter(
      name,
      help,
      ['protocol'],
      samplesOf(series, ({ most }) => most),
    );
    return (protocol, amount) => {
      const cell = series.at(protocol);
      cell.net += amount;
      cell.most = Math.max(cell.most, cell.net);
    };
  }
  const saveRequests = saving('cachew_saved_origin_requests_total', 'Requests that origins were spared.');
  const saveBytes = saving('cachew_saved_bytes_total', 'Body bytes that origins were spared.');
  events.on('request', (request) => {
    if (isOwnTraffic(request)) return;
    saveRequests(request.protocol, Number(standsForOriginRequest(request)));
    saveBytes(request.protocol, deliveredBytesOf(request));
  });
  events.on('originRequest', ({ protocol }) => saveRequests(protocol, -1));
  events.on('originBodyEnded', ({ protocol }, bytes) => saveBytes(protocol, -bytes));
}

function countTeams(events: Events, out: Exposition): void {
  const requests = counter(out, 'cachew_team_requests_total', 'Requests of each team that the policy names.', [
    'team',
    'kind',
    'result',
  ]);
  const served = counter(out, 'cachew_team_served_bytes_total', 'Body bytes sent to each team.', ['team']);
  const limited = teamLimiter();
  events.on('request', (request) => {
    if (request.team === undefined || isOwnTraffic(request)) return;
    const team = limited(request.team);
    requests.at(team, request.kind, countedResult(request)).total++;
    served.at(team).total += request.bytes;
  });
}

function countOrigins(events: Events, out: Exposition): void {
  const labels = ['protocol', 'origin'];
  const requests = counter(out, 'cachew_origin_requests_total', 'Requests made to origins.', [...labels, 'code']);
  events.on('originRequest', ({ protocol, origin, status }) => requests.at(protocol, origin, codeOf(status)).total++);
  const taken = counter(out, 'cachew_origin_bytes_total', 'Body bytes taken from origins.', labels);
  events.on('originBytes', ({ protocol, origin }, bytes) => {
    taken.at(protocol, origin).total += bytes;
  });
  const fills = counter(out, 'cachew_fills_total', 'Fills that have ended.', ['protocol', 'kind', 'ending']);
  events.on('fillEnded', ({ protocol, kind, ending }) => fills.at(protocol, kind, ending).total++);
}

function countTiers(events: Events, out: Exposition, tiers: readonly string[]): void {
  const lookups = counter(out, 'cachew_tier_lookups_total', 'Look-ups in each tier.', ['tier', 'found']);
  events.on('tierLookup', (tier, found) => lookups.at(tier, found ? 'true' : 'false').total++);
  const faults = counter(out, 'cachew_tier_faults_total', 'Failed operations of each tier.', ['tier'], tiers);
  events.on('tierFault', (tier) => faults.at(tier).total++);
}

function countEvictions(events: Events, out: Exposition, tiers: readonly string[]): void {
  const labels = ['tier', 'share'];
  const evicted = new Series(labels, () => ({ ...noEvictions(), sum: 0 }));
  // So that the metrics exist before the first eviction.
  for (const tier of tiers) if (tier !== 's3') evicted.at(tier, 'records');
  const [entries, bytes] = [samplesOf(evicted, (cell) => cell.entries), samplesOf(evicted, (cell) => cell.bytes)];
  out.counter('cachew_evictions_total', 'Entries that were dropped for room.', labels, entries);
  out.counter('cachew_evicted_bytes_total', 'Bytes of those entries.', labels, bytes);
  const bounds = IDLE_BOUNDS_MS.map((ms) => ms / 1000);
  out.histogram('cachew_eviction_age_seconds', 'How long an evicted entry had gone unused.', bounds, evicted);
  events.on('eviction', (eviction) => {
    const cell = evicted.at(eviction.tier, eviction.share);
    countEviction(cell, eviction);
    cell.sum += eviction.idleMs / 1000;
  });
}

function countPolicy(events: Events, out: Exposition): void {
  const known = ['allow', 'deny', 'error'];
  const decisions = counter(out, 'cachew_policy_decisions_total', 'Decisions of the policy.', ['decision'], known);
  events.on('policyDecision', (decision) => decisions.at(decision).total++);
  let current = true;
  events.on('policyReload', (succeeded) => {
    current = succeeded;
  });
  out.gauge('cachew_policy_current', '0 while an edited policy cannot be loaded, and an older one holds.', [], () => [
    { value: Number(current) },
  ]);
}

function countNegotiation(events: Events, out: Exposition): void {
  const fetches = counter(out, 'cachew_git_fetches_total', 'Git fetch requests, by protocol version.', ['version']);
  const using = counter(
    out,
    'cachew_git_fetch_features_total',
    'Git fetch requests that use each feature of negotiation.',
    ['feature'],
    GIT_FEATURES,
  );
  events.on('gitFetch', (fetch) => {
    fetches.at(fetch.version === 2 ? '2' : '0').total++;
    for (const feature of GIT_FEATURES) if (fetch[feature]) using.at(feature).total++;
  });
}

function countObserved(events: Events, out: Exposition): void {
  const labels = ['protocol', 'would_hit'];
  const requests = counter(out, 'cachew_observed_requests_total', 'Cacheable requests in observe mode.', labels);
  const sizes = counter(out, 'cachew_observed_bytes_total', 'Body bytes of those requests.', labels);
  events.on('observed', ({ protocol, wouldHit, bytes }) => {
    requests.at(protocol, String(wouldHit)).total++;
    sizes.at(protocol, String(wouldHit)).total += bytes;
  });
}

export function countEvents(events: Events, out: Exposition, tiers: readonly string[]): void {
  countRequests(events, out);
  countOutcomes(events, out);
  countSavings(events, out);
  countTeams(events, out);
  countOrigins(events, out);
  countTiers(events, out, tiers);
  countEvictions(events, out, tiers);
  countPolicy(events, out);
  countNegotiation(events, out);
  countObserved(events, out);
}
