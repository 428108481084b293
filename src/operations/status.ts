/** Gathers the status report: each replica gives its own part, and the one that was asked adds them up. */
import { VERSION } from '../base/package.ts';
import { MINUTE_MS, SECOND_MS } from '../base/units.ts';
import { type History, type Window, type WindowUsage, windowOf } from '../telemetry/history.ts';
import { ORIGIN_STATES, type OriginHealth } from '../telemetry/origin-health.ts';
import type { Quota } from '../telemetry/quota.ts';
import { newestFirst, RecentRequests, type RequestQuery, type RequestRecord } from '../telemetry/recent-requests.ts';
import {
  groupBy,
  hitRate,
  mergeUsage,
  savedBytes,
  savedRequests,
  slowest,
  sumFigures,
  sumOf,
  type Usage,
} from '../telemetry/usage.ts';
import type { OperationsContext } from './context.ts';
import { examplesFor } from './examples.ts';
import { FAILURES_SHOWN_MINUTES, findProblems } from './problems.ts';
import type { ReplicaState } from './replica.ts';
import { shareReports } from './shares.ts';
import {
  type MirrorReport,
  type OriginReport,
  STATUS_FORMAT,
  type StatusQuery,
  type StatusReport,
} from './status-report.ts';

interface ReplicaPart extends ReplicaState {
  readonly version: string;
  readonly startedAtMs: number;
  readonly draining: boolean;
  readonly usage: WindowUsage;
  readonly ofLate: Partial<Usage>;
  readonly requests: readonly RequestRecord[];
}

export type StatusReporter = (query: StatusQuery, baseUrl: string) => Promise<StatusReport>;

const TOPIC = `status/${STATUS_FORMAT}`;
const ANSWER_TIMEOUT_MS = 5 * SECOND_MS;
const MAX_LISTED_REPOSITORIES = 20;
const MAX_LISTED_REQUESTS = 100;
/** For each replica: the oldest fills, and the mirrors that fail or are largest. */
const MAX_LISTED_FILLS = 100;
const MAX_LISTED_MIRRORS = 1000;
/** During an upgrade, a replica of the older version answers without these. */
const ABSENT = { origins: [], warming: [], raised: [], ofLate: {}, requests: [] };

function failingOrLargest(a: MirrorReport, b: MirrorReport): number {
  return Number(b.problem !== undefined) - Number(a.problem !== undefined) || b.sizeBytes - a.sizeBytes;
}

function answerForReplica(context: OperationsContext, readState: () => Promise<ReplicaState>, history: History): void {
  const recent = new RecentRequests(context.events);
  const startedAtMs = Date.now();
  context.storage.fleet.answer<Window & RequestQuery, ReplicaPart>(TOPIC, async (question) => {
    const { repository } = question;
    const state = await readState();
    const lateFromMs = Date.now() - FAILURES_SHOWN_MINUTES * MINUTE_MS;
    const { totals, origins, evictions } = history.usage({ fromMs: lateFromMs, stepMs: MINUTE_MS, steps: 1 });
    const fills = state.fills.filter(
      (fill) => fill.kind === 'body' && (repository ?? fill.repository) === fill.repository,
    );
    return {
      ...state,
      fills: fills.slice(0, MAX_LISTED_FILLS),
      mirrors: state.mirrors.toSorted(failingOrLargest).slice(0, MAX_LISTED_MIRRORS),
      version: VERSION,
      startedAtMs,
      draining: context.activity.draining,
      usage: history.usage(question, repository),
      ofLate: { totals, origins, evictions },
      requests: recent.find(question, MAX_LISTED_REQUESTS),
    };
  });
}

/** Worst first, and then the busiest. */
function originReports(
  seen: readonly OriginHealth[],
  quotas: readonly Quota[],
  usage: Usage,
  ofLate: Usage,
): OriginReport[] {
  const rank = ({ state }: OriginHealth): number => ORIGIN_STATES.indexOf(state);
  const reports = groupBy(seen, ({ origin }) => origin).map((group): OriginReport => {
    const later = (a: OriginHealth, b: OriginHealth): number => (a.sinceMs ?? 0) - (b.sinceMs ?? 0);
    // A fault dates from the first replica that saw it, and good health from the last that came to it.
    const [worst] = group.sort(
      (a, b) => rank(a) - rank(b) || (/^(ok|idle)$/.test(a.state) ? later(b, a) : later(a, b)),
    );
    const isIt = ({ origin }: { origin: string }): boolean => origin === worst.origin;
    return {
      ...sumFigures(usage.origins.filter(isIt)),
      ...worst,
      lastError: group.flatMap(({ lastError }) => lastError ?? []).sort((a, b) => b.atMs - a.atMs)[0],
      requestsPerMinute: sumOf(group, ({ requestsPerMinute }) => requestsPerMinute),
      pausedUntilMs: Math.max(...group.map(({ pausedUntilMs }) => pausedUntilMs ?? 0)) || undefined,
      waiting: sumOf(group, ({ waiting }) => waiting),
      quota: quotas.find(isIt),
      staleOfLate: ofLate.origins.find(isIt)?.stale ?? 0,
    };
  });
  return reports.sort((a, b) => rank(a) - rank(b) || b.requests - a.requests);
}

export function statusReporter(
  context: OperationsContext,
  readState: () => Promise<ReplicaState>,
  history: History,
): StatusReporter {
  answerForReplica(context, readState, history);

  return async (query, baseUrl) => {
    const { range, repository, search } = query;
    const window = windowOf(range, Date.now());
    const question = { ...window, repository, search };
    const { answers, silent } = await context.storage.fleet.ask<Window, ReplicaPart>(
      TOPIC,
      question,
      ANSWER_TIMEOUT_MS,
    );
    const parts = answers.map(({ replica, answer }) => ({ ...ABSENT, ...answer, replica }));
    const fromAll = <Row>(rowsOf: (part: ReplicaPart) => readonly Row[]): (Row & { replica: string })[] =>
      parts.flatMap((part) => rowsOf(part).map((row) => ({ ...row, replica: part.replica })));
    // An older replica does not know the question about one repository, and answers for all.
    const usages = answers.flatMap(({ answer }) => (repository === undefined || answer.requests ? [answer.usage] : []));
    const usage = mergeUsage(usages);
    const { totals } = usage;
    const ofLate = mergeUsage(parts.map((part) => part.ofLate));
    const readings = parts.flatMap((part) => part.quotas).sort((a, b) => b.seenAtMs - a.seenAtMs);
    const quotas = groupBy(readings, ({ origin }) => origin).map(([newest]) => newest);
    const found = usage.repositories.filter((row) =>
      row.repository.toLowerCase().includes(search?.toLowerCase() ?? ''),
    );
    const facts: Omit<StatusReport, 'problems'> = {
      format: STATUS_FORMAT,
      generatedAtMs: Date.now(),
      ...query,
      stepMs: window.stepMs,
      totals: {
        ...totals,
        hitRate: hitRate(totals),
        savedBytes: savedBytes(totals),
        savedRequests: savedRequests(totals),
      },
      timeline: Array.from({ length: window.steps }, (_, step) => ({
        startMs: window.fromMs + step * window.stepMs,
        ...sumFigures(usages.map(({ timeline }) => timeline[step] ?? {})),
      })),
      origins: originReports(
        parts.flatMap((part) => part.origins),
        quotas,
        usage,
        ofLate,
      ),
      repositories: found.slice(0, MAX_LISTED_REPOSITORIES),
      teams: usage.teams,
      reasons: usage.reasons,
      requests: newestFirst(
        fromAll((part) => part.requests),
        MAX_LISTED_REQUESTS,
      ),
      slowest: slowest(fromAll((part) => (usages.includes(part.usage) ? part.usage.slowest : []))),
      fills: fromAll((part) => part.fills),
      mirrors: fromAll((part) => part.mirrors).sort(failingOrLargest),
      warming: fromAll((part) => part.warming).sort(
        (a, b) => Number(b.state === 'failed') - Number(a.state === 'failed'),
      ),
      quotas,
      shares: shareReports(
        parts.flatMap((part) => part.tiers),
        usage.evictions,
      ),
      observing: context.origins.listed.filter(({ config }) => config.mode === 'observe').map(({ name }) => name),
      replicas: parts.map(({ replica: name, version, startedAtMs, draining, tiers, raised }) => ({
        name,
        version,
        startedAtMs,
        draining,
        tiers,
        raised,
      })),
      silent,
      examples:
        totals.requests === 0 && repository === undefined && search === undefined ? examplesFor(context, baseUrl) : [],
    };
    return { ...facts, problems: findProblems(facts, ofLate) };
  };
}
