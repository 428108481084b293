import { SingleFlight } from '../base/async.ts';
import { messageOf } from '../base/errors.ts';
import { MINUTE_MS } from '../base/units.ts';
import type { FillProgress } from '../engine/fills.ts';
import type { WarmState } from '../telemetry/events.ts';
import { type OriginHealth, watchOrigins } from '../telemetry/origin-health.ts';
import { type Quota, watchQuotas } from '../telemetry/quota.ts';
import type { OperationsContext } from './context.ts';
import { mirrorReports } from './mirrors.ts';
import type { MirrorReport, ReplicaReport, TierReport } from './status-report.ts';

/** What this replica is holding and doing now. The metrics and the status report both read it. */
export interface ReplicaState {
  readonly tiers: readonly TierReport[];
  readonly fills: readonly FillProgress[];
  readonly mirrors: readonly MirrorReport[];
  readonly quotas: readonly Quota[];
  readonly origins: readonly OriginHealth[];
  readonly warming: readonly WarmState[];
  readonly raised: ReplicaReport['raised'];
}

const FAULT_SHOWN_MS = MINUTE_MS;
const MAX_FAULT_CHARACTERS = 300;

export function configuredTiers({ config }: OperationsContext): string[] {
  return (['memory', 'disk', 'redis', 's3'] as const).filter((tier) => config[tier]);
}

/** The origins that the config names or that clients are told of. */
export function knownOrigins({ origins }: OperationsContext): string[] {
  return [...new Set([...origins.listed, ...origins.advertised].map(({ name }) => name))];
}

/** Callers who come while the state is being read share that reading. */
export function watchReplica(context: OperationsContext): () => Promise<ReplicaState> {
  const { events, storage, engine } = context;
  const quotas = watchQuotas(events);
  const origins = watchOrigins(events, () => knownOrigins(context));
  const raised = new Map<string, string | undefined>();
  events.on('problem', (topic, text) => raised.set(topic, text));
  events.on('policyReload', (succeeded) =>
    raised.set('policy', succeeded ? undefined : 'the edited policy cannot be loaded, so the older one holds'),
  );
  const warming = new Map<string, WarmState>();
  events.on('warming', (id, state) => (state ? warming.set(id, state) : warming.delete(id)));
  const faults = new Map<string, { error: unknown; atMs: number }>();
  events.on('tierFault', (tier, error) => faults.set(tier, { error, atMs: Date.now() }));

  function recentFault(tier: string): string | undefined {
    const fault = faults.get(tier);
    return fault && Date.now() - fault.atMs < FAULT_SHOWN_MS
      ? messageOf(fault.error).slice(0, MAX_FAULT_CHARACTERS)
      : undefined;
  }

  async function read(): Promise<ReplicaState> {
    const usages = await storage.store.usage();
    const tiers = Object.entries(usages).map(([name, usage]) => ({
      name,
      shared: name === 'redis' || name === 's3',
      up: usage !== undefined,
      ...(usage ?? { entries: 0, sizeBytes: 0, capacityBytes: 0 }),
      fault: recentFault(name),
    }));
    return {
      tiers,
      mirrors: mirrorReports(context),
      fills: engine.fillsInProgress(),
      quotas: quotas(),
      origins: origins(),
      warming: [...warming.values()],
      raised: [...raised].flatMap(([topic, text]) => (text === undefined ? [] : [{ topic, text }])),
    };
  }

  const readings = new SingleFlight<ReplicaState>();
  return () => readings.run('state', read);
}
