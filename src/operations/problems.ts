/** What needs an operator's attention now. To add a kind, emit the event `problem`, or add a finder here. */
import { formatCount, formatDuration } from '../base/format.ts';
import { HOUR_MS } from '../base/units.ts';
import { evictedWithin } from '../telemetry/evictions.ts';
import { CLIENT_LEFT } from '../telemetry/traffic.ts';
import { type Figures, sumOf, type Usage } from '../telemetry/usage.ts';
import type { OriginReport, Problem, StatusReport, TierReport } from './status-report.ts';

export const FAILURES_SHOWN_MINUTES = 5;
const MIN_FAILURES = 3;
const WARNING_SHARE = 0.01;
const ERROR_SHARE = 0.1;
const MIN_EARLY_EVICTIONS = 3;
const LOW_QUOTA_SHARE = 0.1;

type Facts = Omit<StatusReport, 'problems'>;

export function tierProblem({ name, up, fault }: TierReport): string | undefined {
  if (!up) return `the ${name} tier does not answer${fault ? `: ${fault}` : ''}`;
  return fault && `the ${name} tier failed in the last minute: ${fault}`;
}

export function quotaIsLow({ quota }: OriginReport): boolean {
  return quota !== undefined && quota.remaining <= LOW_QUOTA_SHARE * (quota.limit ?? 0);
}

function ofOrigins({ origins, generatedAtMs }: Facts): Problem[] {
  return origins.flatMap((report): Problem[] => {
    const { origin, state, sinceMs = generatedAtMs, lastError, quota, waiting, pausedUntilMs, staleOfLate } = report;
    if (state === 'ok' || state === 'idle') {
      const text = `${origin} has ${formatCount(quota?.remaining ?? 0)} requests left of its quota`;
      return quotaIsLow(report) ? [{ topic: 'quota', severity: 'warning', text }] : [];
    }
    const sentences = [
      `${origin} has been ${state} for ${formatDuration(Math.max(1000, generatedAtMs - sinceMs))}`,
      lastError && `Last error: ${lastError.text}`,
      pausedUntilMs && `Its pause ends in ${formatDuration(Math.max(1000, pausedUntilMs - generatedAtMs))}`,
      waiting > 0 && `Requests that wait for it: ${formatCount(waiting)}`,
      staleOfLate > 0 && `Stale answers in the last ${FAILURES_SHOWN_MINUTES} minutes: ${formatCount(staleOfLate)}`,
    ];
    return [
      { topic: 'origin', severity: state === 'down' ? 'error' : 'warning', text: sentences.filter(Boolean).join('. ') },
    ];
  });
}

function ofRequests({ requests, failures }: Figures): Problem[] {
  const faults = Object.entries(failures)
    .filter(([reason]) => reason !== CLIENT_LEFT)
    .sort(([, a], [, b]) => b - a);
  const count = sumOf(faults, ([, times]) => times);
  if (count < MIN_FAILURES || count < WARNING_SHARE * requests) return [];
  const reasons = faults
    .slice(0, 3)
    .map(([reason]) => reason)
    .join(', ');
  const text = `${formatCount(count)} of ${formatCount(requests)} requests failed in the last ${FAILURES_SHOWN_MINUTES} minutes: ${reasons}`;
  return [
    { topic: 'failures', severity: count < ERROR_SHARE * requests ? 'warning' : 'error', text, search: 'failed' },
  ];
}

function ofMirrors({ mirrors }: Facts): Problem[] {
  const [first, ...others] = mirrors.filter(({ problem }) => problem !== undefined);
  if (!first) return [];
  const more = others.length > 0 ? `. Other mirrors that fail: ${formatCount(others.length)}` : '';
  return [
    { topic: 'mirror', severity: 'warning', text: `The mirror of ${first.repository} fails: ${first.problem}${more}` },
  ];
}

/** Whoever asks from the command line is told there. */
function ofWarming({ warming }: Facts): Problem[] {
  const failed = warming.filter(({ listed, state }) => listed && state === 'failed');
  const [first] = failed;
  if (!first) return [];
  const others = new Set(failed.map(({ name }) => name)).size - 1;
  const more = others > 0 ? `. Others that cannot: ${formatCount(others)}` : '';
  return [{ topic: 'warming', severity: 'warning', text: `${first.name} cannot be warmed: ${first.error}${more}` }];
}

/** Memory and Redis are meant to be smaller than what is in use. */
function ofEvictions({ evictions }: Usage): Problem[] {
  const early = evictions
    .filter(({ tier }) => tier === 'disk')
    .map((row) => ({ share: row.share, count: evictedWithin(row, HOUR_MS) }))
    .filter(({ count }) => count > 0)
    .sort((a, b) => b.count - a.count);
  const total = sumOf(early, ({ count }) => count);
  if (total < MIN_EARLY_EVICTIONS) return [];
  const whose = early.map(({ share }) => share).join(', ');
  const text = `The disk tier is too small: in the last ${FAILURES_SHOWN_MINUTES} minutes it evicted ${formatCount(total)} entries that had been used within the hour (${whose}). Raise its limit-mb or max-entries, or their shares`;
  return [{ topic: 'evictions', severity: 'warning', text }];
}

function ofReplicas({ silent, replicas }: Facts): Problem[] {
  return [
    ...silent.map(
      (name): Problem => ({
        topic: 'replica',
        severity: 'error',
        text: `${name} gave no answer, so its figures are missing`,
      }),
    ),
    ...replicas.flatMap(({ name, tiers, raised }) => [
      ...tiers.flatMap((tier): Problem[] => {
        const text = tierProblem(tier);
        return text ? [{ topic: 'tier', severity: tier.up ? 'warning' : 'error', text: `${name}: ${text}` }] : [];
      }),
      ...raised.map(({ topic, text }): Problem => ({ topic, severity: 'warning', text: `${name}: ${text}` })),
    ]),
  ];
}

/** Errors first. `ofLate` is the last `FAILURES_SHOWN_MINUTES`, whatever range the report has. */
export function findProblems(facts: Facts, ofLate: Usage): Problem[] {
  const all = [
    ...ofOrigins(facts),
    ...ofRequests(ofLate.totals),
    ...ofReplicas(facts),
    ...ofMirrors(facts),
    ...ofWarming(facts),
    ...ofEvictions(ofLate),
  ];
  return all.sort((a, b) => Number(b.severity === 'error') - Number(a.severity === 'error'));
}
