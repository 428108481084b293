import { formatCount, formatShare } from '../../base/format.ts';
import { formatBytes } from '../../base/units.ts';
import { CLIENT_LEFT } from '../../telemetry/traffic.ts';
import type { StatusReport } from '../status-report.ts';
import type { Tone } from './table.ts';

export interface Headline {
  readonly label: string;
  readonly value: string;
  readonly note: string;
  readonly tone?: Tone | undefined;
}

const RANGE_WORDS = { '1h': 'hour', '24h': '24 hours', '7d': '7 days' } as const;

export function observes({ observing, totals }: StatusReport): boolean {
  return observing.length > 0 || totals.observed > 0;
}

export function summary({ range, replicas, silent }: StatusReport): string {
  const known = replicas.length + silent.length;
  const answered = silent.length > 0 ? `${replicas.length} of ` : '';
  return `The last ${RANGE_WORDS[range]}, on ${answered}${known} ${known === 1 ? 'replica' : 'replicas'}`;
}

export function overallState({ problems }: StatusReport): { readonly text: string; readonly tone: Tone } {
  const tone = problems[0]?.severity ?? 'good';
  return { text: { good: 'Healthy', warning: 'Needs attention', error: 'Failing' }[tone], tone };
}

/** None for a search, which is about single requests. */
export function headlines(report: StatusReport): Headline[] {
  if (report.search !== undefined) return [];
  const { totals } = report;
  const left = totals.failures[CLIENT_LEFT] ?? 0;
  const observed = {
    label: 'Would have saved',
    value: formatBytes(totals.wouldSaveBytes),
    note: `${formatCount(totals.wouldHit)} of ${formatCount(totals.observed)} observed would have hit`,
  };
  return [
    {
      label: 'Hit rate',
      value: formatShare(totals.hitRate),
      note: `${formatCount(totals.hits)} of ${formatCount(totals.hits + totals.misses)} packs, layers and files`,
    },
    {
      label: 'Failed',
      value: formatCount(totals.failed),
      note: `of ${formatCount(totals.requests)} requests${left > 0 ? `; in ${formatCount(left)} the client left` : ''}`,
      tone: totals.failed > left ? 'error' : undefined,
    },
    {
      label: 'Origin requests saved',
      value: formatCount(totals.savedRequests),
      note: `${formatCount(totals.deliveredRequests)} answered with ${formatCount(totals.originRequests)} to origins`,
    },
    {
      label: 'Bytes saved',
      value: formatBytes(totals.savedBytes),
      note: `${formatBytes(totals.servedBytes)} served, ${formatBytes(totals.originBytes)} from origins`,
    },
    {
      label: 'Ref and tag listings',
      value: formatCount(totals.listings),
      note: `${formatCount(totals.sparedListings)} shared or remembered`,
    },
    ...(observes(report) ? [observed] : []),
  ];
}
