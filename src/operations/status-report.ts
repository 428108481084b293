/** What `/admin/status` answers. The page and `cachew status` both show exactly this. */
import type { FillProgress } from '../engine/fills.ts';
import type { ShareUsage } from '../store/contract.ts';
import type { WarmState } from '../telemetry/events.ts';
import type { EvictionCount } from '../telemetry/evictions.ts';
import type { Range } from '../telemetry/history.ts';
import type { OriginHealth } from '../telemetry/origin-health.ts';
import type { Quota } from '../telemetry/quota.ts';
import type { RequestQuery, RequestRecord } from '../telemetry/recent-requests.ts';
import type { Figures, Named, ReasonCount } from '../telemetry/usage.ts';

/** Changes when a field goes or changes its meaning, and not when one is added. */
export const STATUS_FORMAT = 1;

export interface TierReport {
  readonly name: string;
  /** Redis and S3: every replica reports the same contents. */
  readonly shared: boolean;
  readonly up: boolean;
  readonly entries: number;
  readonly sizeBytes: number;
  readonly capacityBytes: number;
  readonly shares?: readonly ShareUsage[];
  /** Its latest failure, if that was a moment ago. */
  readonly fault?: string | undefined;
}

/** One share of one tier, over all replicas. Its evictions are those of the report's range. */
export interface ShareReport extends ShareUsage {
  readonly tier: string;
  readonly evicted: EvictionCount;
}

export interface MirrorReport {
  readonly repository: string;
  /** With `failed` there is no mirror. */
  readonly state: 'building' | 'ready' | 'failed';
  /** Why its last fetch failed. */
  readonly problem: string | undefined;
  readonly packs: number;
  readonly looseObjects: number;
  readonly hasBitmap: boolean;
  readonly sizeBytes: number;
  readonly builtAtMs: number | undefined;
  readonly fetchedAtMs: number | undefined;
}

export interface ReplicaReport {
  readonly name: string;
  readonly version: string;
  readonly startedAtMs: number;
  readonly draining: boolean;
  readonly tiers: readonly TierReport[];
  /** From the event `problem`. */
  readonly raised: readonly Pick<Problem, 'topic' | 'text'>[];
}

export interface Problem {
  readonly topic: string;
  /** With an `error`, jobs fail or a part of the cache is gone. */
  readonly severity: 'error' | 'warning';
  readonly text: string;
  /** Finds the requests that it is about. */
  readonly search?: string;
}

/** The worst state that any replica sees. Its figures are those of the report's range. */
export interface OriginReport extends OriginHealth, Figures {
  readonly quota: Quota | undefined;
  readonly staleOfLate: number;
}

/** Lines that send a first clone or pull through the cache. */
export interface Example {
  readonly title: string;
  readonly lines: readonly string[];
}

export interface StatusQuery extends RequestQuery {
  readonly range: Range;
}

type OnReplica<Report> = Report & { readonly replica: string };

/** With a `repository`, the figures, the requests and the fills are that one's alone. */
export interface StatusReport extends StatusQuery {
  readonly format: typeof STATUS_FORMAT;
  readonly generatedAtMs: number;
  readonly stepMs: number;
  readonly problems: readonly Problem[];
  /** `hitRate` is null until a body is asked for. */
  readonly totals: Figures & {
    readonly hitRate: number | null;
    readonly savedBytes: number;
    readonly savedRequests: number;
  };
  readonly timeline: readonly (Figures & { readonly startMs: number })[];
  readonly origins: readonly OriginReport[];
  readonly repositories: readonly Named<'repository'>[];
  readonly teams: readonly Named<'team'>[];
  readonly reasons: readonly ReasonCount[];
  /** Newest first, whatever the range: those that match, or with no query the misses, failures and slow ones. */
  readonly requests: readonly OnReplica<RequestRecord>[];
  readonly slowest: readonly OnReplica<RequestRecord>[];
  readonly fills: readonly OnReplica<FillProgress>[];
  readonly mirrors: readonly OnReplica<MirrorReport>[];
  readonly quotas: readonly Quota[];
  readonly shares: readonly ShareReport[];
  /** Failures first. */
  readonly warming: readonly OnReplica<WarmState>[];
  /** The origins with `mode = "observe"`. */
  readonly observing: readonly string[];
  readonly replicas: readonly ReplicaReport[];
  /** Known replicas that gave no answer, so whose figures are missing. */
  readonly silent: readonly string[];
  /** Only while the range has no request. */
  readonly examples: readonly Example[];
}
