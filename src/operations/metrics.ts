import { collectDefaultMetrics } from 'prom-client';
import { VERSION } from '../base/package.ts';
import { replyPlan } from '../engine/plan.ts';
import type { Protocol } from '../protocols/protocol.ts';
import type { ShareUsage } from '../store/contract.ts';
import { countEvents } from '../telemetry/event-metrics.ts';
import { PROBLEM_TOPICS } from '../telemetry/events.ts';
import { Exposition } from '../telemetry/exposition.ts';
import { ORIGIN_STATES } from '../telemetry/origin-health.ts';
import { sumOf } from '../telemetry/usage.ts';
import type { OperationsContext } from './context.ts';
import { consulting, ownRoute, requireMethod } from './own-route.ts';
import { configuredTiers, knownOrigins, type ReplicaState } from './replica.ts';
import type { MirrorReport, TierReport } from './status-report.ts';

function describeState(out: Exposition, state: () => ReplicaState): void {
  const ofTiers = (name: string, help: string, read: (tier: TierReport) => number, evenIfDown = false): void =>
    out.gauge(name, help, ['tier'], () =>
      state()
        .tiers.filter(({ up }) => up || evenIfDown)
        .map((tier) => ({ labels: { tier: tier.name }, value: read(tier) })),
    );
  ofTiers('cachew_tier_up', 'Whether each tier answers.', ({ up }) => Number(up), true);
  ofTiers('cachew_tier_entries', "Entries in each tier, without the cache's own records.", ({ entries }) => entries);
  ofTiers('cachew_tier_size_bytes', 'Bytes in each tier.', ({ sizeBytes }) => sizeBytes);
  ofTiers('cachew_tier_capacity_bytes', 'The limit of each tier, or 0.', ({ capacityBytes }) => capacityBytes);
  const ofShares = (name: string, help: string, read: (share: ShareUsage) => number): void =>
    out.gauge(name, help, ['tier', 'share'], () =>
      state().tiers.flatMap(({ name: tier, shares = [] }) =>
        shares.map((usage) => ({ labels: { tier, share: usage.share }, value: read(usage) })),
      ),
    );
  ofShares('cachew_share_entries', 'Entries in each share of a tier.', ({ entries }) => entries);
  ofShares('cachew_share_size_bytes', 'Bytes in each share of a tier.', ({ sizeBytes }) => sizeBytes);
  ofShares('cachew_share_reserved_bytes', 'What the others cannot evict.', ({ reservedBytes }) => reservedBytes);

  const single = (name: string, help: string, read: () => number): void =>
    out.gauge(name, help, [], () => [{ value: read() }]);
  const oldestSeconds = (timesMs: readonly (number | undefined)[]): number =>
    timesMs.reduce((oldest: number, atMs) => Math.max(oldest, Date.now() - (atMs ?? Date.now())), 0) / 1000;
  single('cachew_fills_in_progress', 'Fills under way.', () => state().fills.length);
  single('cachew_oldest_fill_seconds', 'How long the oldest fill has been under way.', () =>
    oldestSeconds(state().fills.map(({ startedAtMs }) => startedAtMs)),
  );

  const ofMirrors = (name: string, help: string, read: (mirror: MirrorReport) => number): void =>
    single(name, help, () =>
      sumOf(
        state().mirrors.filter((mirror) => mirror.state === 'ready'),
        read,
      ),
    );
  ofMirrors('cachew_mirrors', 'Git mirrors on this replica.', () => 1);
  ofMirrors('cachew_mirror_size_bytes', 'Bytes in all mirrors.', ({ sizeBytes }) => sizeBytes);
  ofMirrors('cachew_mirror_packs', 'Packs in all mirrors.', ({ packs }) => packs);
  ofMirrors('cachew_mirror_loose_objects', 'Loose objects in all mirrors.', ({ looseObjects }) => looseObjects);
  ofMirrors('cachew_mirrors_without_bitmap', 'Mirrors that have no bitmap.', ({ hasBitmap }) => Number(!hasBitmap));
  single('cachew_mirrors_failing', 'Repositories whose mirror could not fetch.', () =>
    sumOf(state().mirrors, ({ problem }) => Number(problem !== undefined)),
  );
  single('cachew_mirror_most_packs', 'Packs in the mirror that has the most.', () =>
    state().mirrors.reduce((most, { packs }) => Math.max(most, packs), 0),
  );
}

function describeHealth(out: Exposition, context: OperationsContext, state: () => ReplicaState): void {
  const known = () => state().origins.filter(({ origin }) => knownOrigins(context).includes(origin));
  out.gauge('cachew_origin_state', '1 for the state that each origin is in.', ['origin', 'state'], () =>
    known().flatMap(({ origin, state: current }) =>
      ORIGIN_STATES.map((each) => ({ labels: { origin, state: each }, value: Number(each === current) })),
    ),
  );
  out.gauge(
    'cachew_origin_waiting_requests',
    "Requests that wait for an origin's rate limit, budget or places for fills.",
    ['origin'],
    () => known().map(({ origin, waiting }) => ({ labels: { origin }, value: waiting })),
  );
  for (const field of ['remaining', 'limit'] as const) {
    out.gauge(`cachew_origin_quota_${field}`, `The ${field} field of an origin's rate limit.`, ['origin'], () => {
      const labelOf = (host: string): string => (context.origins.byHost(host)?.config ? host : 'unlisted');
      // The newest is last, so it stands for all the unlisted hosts.
      const latest = new Map(state().quotas.map((quota) => [labelOf(quota.origin), quota[field]]));
      return [...latest].flatMap(([origin, value]) => (value === undefined ? [] : [{ labels: { origin }, value }]));
    });
  }
  out.gauge('cachew_warm_targets', 'What the config says to warm, by how that stands.', ['kind', 'state'], () =>
    state().warming.flatMap(({ listed, kind, state }) => (listed ? { labels: { kind, state }, value: 1 } : [])),
  );
  out.gauge('cachew_problems', 'Problems that this replica has put on the status page.', ['topic'], () =>
    PROBLEM_TOPICS.map((topic) => ({
      labels: { topic },
      value: Number(state().raised.some((each) => each.topic === topic)),
    })),
  );
}

/** `GET /metrics`: this replica's own, in Prometheus's text format. */
export function metricsProtocol(context: OperationsContext, readState: () => Promise<ReplicaState>): Protocol {
  const out = new Exposition();
  let state: ReplicaState = { tiers: [], fills: [], mirrors: [], quotas: [], origins: [], warming: [], raised: [] };
  countEvents(context.events, out, configuredTiers(context));
  describeState(out, () => state);
  describeHealth(out, context, () => state);
  out.gauge('cachew_build_info', 'Always 1.', ['version'], () => [{ labels: { version: VERSION }, value: 1 }]);
  const scrape = consulting(async () => {
    state = await readState();
    const body = Buffer.from(await out.registry.metrics());
    return replyPlan('metrics', { status: 200, headers: { 'content-type': out.registry.contentType }, body });
  });
  return {
    async start() {
      // By default it wakes an idle process 100 times a second, to measure the event loop's delay.
      collectDefaultMetrics({ register: out.registry, eventLoopMonitoringPrecision: 100 });
      // Gauges with a counter's suffix, which `promtool check metrics` refuses.
      for (const kind of ['handles', 'requests', 'resources'])
        out.registry.removeSingleMetric(`nodejs_active_${kind}_total`);
    },
    match(request) {
      if (request.path !== '/metrics' || request.inPlace) return undefined;
      return ownRoute('metrics', request, () => {
        requireMethod(request, 'GET');
        return scrape;
      });
    },
  };
}
