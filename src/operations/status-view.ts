/** A status report as words and tables, which the page and the terminal each lay out in their own way. */

import { formatCount, formatDuration, formatShare } from '../base/format.ts';
import { formatBytes } from '../base/units.ts';
import { REASON_MEANINGS } from './reasons.ts';
import { hitRate, type StatusReport, savedBytes, type TierReport } from './status-report.ts';

export interface Headline {
  readonly label: string;
  readonly value: string;
  readonly note: string;
}

export interface Column {
  readonly heading: string;
  readonly kind: 'name' | 'number' | 'text';
}

export interface Table {
  readonly id: string;
  readonly title: string;
  readonly whenEmpty: string;
  readonly columns: readonly Column[];
  readonly rows: readonly (readonly string[])[];
}

type Field<Row> = readonly [heading: string, kind: Column['kind'], cell: (row: Row) => string];

const RANGE_WORDS = { '1h': 'hour', '24h': '24 hours', '7d': '7 days' } as const;

const signedBytes = (bytes: number): string => (bytes < 0 ? '-' : '') + formatBytes(Math.abs(bytes));
const observes = ({ observing, totals }: StatusReport): boolean => observing.length > 0 || totals.observed > 0;

export function summary({ range, replicas, silent }: StatusReport): string {
  const known = replicas.length + silent.length;
  const answered = silent.length > 0 ? `${replicas.length} of ` : '';
  return `The last ${RANGE_WORDS[range]}, on ${answered}${known} ${known === 1 ? 'replica' : 'replicas'}`;
}

export function headlines(report: StatusReport): Headline[] {
  const { totals } = report;
  const share = totals.servedBytes > 0 ? Math.max(0, totals.savedBytes) / totals.servedBytes : null;
  const observed = {
    label: 'Would have saved',
    value: formatBytes(totals.wouldSaveBytes),
    note: `${formatCount(totals.wouldHit)} of ${formatCount(totals.observed)} observed would have hit`,
  };
  return [
    {
      label: 'Hit rate',
      value: formatShare(totals.hitRate),
      note: `${formatCount(totals.hits)} of ${formatCount(totals.hits + totals.misses)} cacheable requests`,
    },
    { label: 'Saved', value: signedBytes(totals.savedBytes), note: `${formatShare(share)} of the bytes served` },
    { label: 'Served', value: formatBytes(totals.servedBytes), note: `in ${formatCount(totals.requests)} requests` },
    {
      label: 'From origins',
      value: formatBytes(totals.originBytes),
      note: `in ${formatCount(totals.originRequests)} requests`,
    },
    ...(observes(report) ? [observed] : []),
  ];
}

export function tierProblem({ name, up, fault }: TierReport): string | undefined {
  if (!up) return `the ${name} tier does not answer${fault ? `: ${fault}` : ''}`;
  return fault && `the ${name} tier failed in the last minute: ${fault}`;
}

/** What needs an operator's attention now. */
export function problems({ silent, replicas }: StatusReport): string[] {
  return [
    ...silent.map((name) => `${name} gave no answer, so its figures are missing`),
    ...replicas.flatMap(({ name, tiers }) =>
      tiers.flatMap((tier) => tierProblem(tier) ?? []).map((problem) => `${name}: ${problem}`),
    ),
  ];
}

function table<Row>(id: string, title: string, whenEmpty: string, rows: readonly Row[], fields: Field<Row>[]): Table {
  return {
    id,
    title,
    whenEmpty,
    columns: fields.map(([heading, kind]) => ({ heading, kind })),
    rows: rows.map((row) => fields.map(([, , cell]) => cell(row))),
  };
}

function tierSize({ name, up, sizeBytes, capacityBytes }: TierReport): string {
  if (!up) return `${name} down`;
  return `${name} ${formatBytes(sizeBytes)}${capacityBytes > 0 ? ` of ${formatBytes(capacityBytes)}` : ''}`;
}

export function tables(report: StatusReport): Table[] {
  const age = (atMs: number | undefined): string =>
    atMs === undefined ? '–' : formatDuration(Math.max(0, report.generatedAtMs - atMs));
  const replica: Field<{ replica: string }>[] =
    report.replicas.length + report.silent.length > 1 ? [['Replica', 'text', (row) => row.replica]] : [];
  const wouldSave: Field<{ wouldSaveBytes: number }>[] = observes(report)
    ? [['Would save', 'number', (row) => formatBytes(row.wouldSaveBytes)]]
    : [];
  const quotas = table('quotas', 'Origin rate limits', '', report.quotas, [
    ['Origin', 'name', (row) => row.origin],
    ['Remaining', 'number', (row) => formatCount(row.remaining)],
    ['Limit', 'number', (row) => (row.limit === undefined ? '–' : formatCount(row.limit))],
    ['Seen', 'number', (row) => `${age(row.seenAtMs)} ago`],
  ]);
  return [
    table('repositories', 'Busiest repositories', 'No requests yet.', report.repositories, [
      ['Repository', 'name', (row) => row.repository],
      ['Requests', 'number', (row) => formatCount(row.requests)],
      ['Hit rate', 'number', (row) => formatShare(hitRate(row))],
      ['Served', 'number', (row) => formatBytes(row.servedBytes)],
      ['From origin', 'number', (row) => formatBytes(row.originBytes)],
      ['Saved', 'number', (row) => signedBytes(savedBytes(row))],
      ...wouldSave,
    ]),
    table('reasons', 'Why requests missed', 'None did.', report.reasons, [
      ['Reason', 'name', (row) => row.reason],
      ['Protocol', 'text', (row) => row.protocol],
      ['Result', 'text', (row) => row.result],
      ['Requests', 'number', (row) => formatCount(row.requests)],
      ['Bytes', 'number', (row) => formatBytes(row.bytes)],
      ['Meaning', 'text', (row) => REASON_MEANINGS.get(row.reason) ?? ''],
    ]),
    table('fills', 'Fills in progress', 'None.', report.fills, [
      ['Repository', 'name', (row) => row.repository ?? '–'],
      ['Protocol', 'text', (row) => row.protocol],
      ['Fetched', 'number', (row) => formatBytes(row.bytes)],
      ['Size', 'number', (row) => (row.totalBytes === undefined ? '–' : formatBytes(row.totalBytes))],
      ['Readers', 'number', (row) => formatCount(row.readers)],
      ['For', 'number', (row) => age(row.startedAtMs)],
      ...replica,
    ]),
    table('mirrors', 'Mirrors', 'None.', report.mirrors, [
      ['Repository', 'name', (row) => row.repository],
      ['Size', 'number', (row) => formatBytes(row.sizeBytes)],
      ['Packs', 'number', (row) => formatCount(row.packs)],
      ['Loose objects', 'number', (row) => formatCount(row.looseObjects)],
      ['Bitmap', 'text', (row) => (row.hasBitmap ? 'yes' : 'no')],
      ['Age', 'number', (row) => age(row.builtAtMs)],
      ['Since last fetch', 'number', (row) => age(row.fetchedAtMs)],
      ['State', 'text', (row) => row.state + (row.problem ? `: ${row.problem}` : '')],
      ...replica,
    ]),
    table('slowest', 'Slowest requests', 'No requests yet.', report.slowest, [
      ['Repository', 'name', (row) => row.repository],
      ['Took', 'number', (row) => formatDuration(row.durationMs)],
      ['Bytes', 'number', (row) => formatBytes(row.bytes)],
      ['Result', 'text', (row) => `${row.result} (${row.reason})`],
      ['Ended', 'number', (row) => `${age(row.endedAtMs)} ago`],
      ['Request id', 'text', (row) => row.requestId],
    ]),
    ...(quotas.rows.length > 0 ? [quotas] : []),
    table('replicas', 'Replicas', 'None answered.', report.replicas, [
      ['Replica', 'name', (row) => row.name + (row.draining ? ' (shutting down)' : '')],
      ['Version', 'text', (row) => row.version],
      ['Up for', 'number', (row) => age(row.startedAtMs)],
      ['Tiers', 'text', (row) => row.tiers.map(tierSize).join(', ')],
    ]),
  ];
}
