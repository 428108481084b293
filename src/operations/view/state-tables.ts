/** The tables about how things stand now. */
import { formatCount, formatDuration } from '../../base/format.ts';
import { formatBytes, HOUR_MS } from '../../base/units.ts';
import { IDLE_BOUNDS_MS, medianIdleMs } from '../../telemetry/evictions.ts';
import type { OriginState } from '../../telemetry/origin-health.ts';
import { savedRequests } from '../../telemetry/usage.ts';
import { quotaIsLow } from '../problems.ts';
import type { OriginReport, ShareReport, StatusReport, TierReport } from '../status-report.ts';
import {
  age,
  type Cell,
  NOTHING,
  notedCount,
  replicaField,
  repositoryCell,
  type Table,
  type Tone,
  table,
} from './table.ts';

const STATE_TONES: Readonly<Record<OriginState, Tone | undefined>> = {
  down: 'error',
  throttling: 'warning',
  failing: 'warning',
  ok: 'good',
  idle: undefined,
};

function quotaCell(origin: OriginReport): Cell {
  const { quota } = origin;
  if (!quota) return { text: NOTHING };
  const whole = quota.limit === undefined ? '' : ` of ${formatCount(quota.limit)}`;
  return { text: formatCount(quota.remaining) + whole, tone: quotaIsLow(origin) ? 'warning' : undefined };
}

export function originsTable(report: StatusReport): Table {
  return table({ id: 'origins', title: 'Origins' }, report.origins, [
    ['Origin', 'name', (row) => ({ text: row.origin, link: { search: `${row.origin}/` } })],
    [
      'State',
      'word',
      ({ state, waiting }) => ({
        text: state,
        tone: STATE_TONES[state],
        detail: waiting > 0 ? `${formatCount(waiting)} waiting` : undefined,
      }),
    ],
    ['For', 'number', (row) => age(report, row.sinceMs)],
    ['Requests a minute', 'number', (row) => formatCount(row.requestsPerMinute)],
    ['Requests saved', 'number', (row) => formatCount(savedRequests(row))],
    ['Quota left', 'number', quotaCell],
    ['Stale answers', 'number', (row) => notedCount(row.stale, 'warning')],
    [
      'Last error',
      'text',
      ({ lastError }) => (lastError ? `${lastError.text}, ${age(report, lastError.atMs)} ago` : NOTHING),
    ],
  ]);
}

export function fillsTable(report: StatusReport): Table {
  return table({ id: 'fills', title: 'Fills in progress' }, report.fills, [
    ['Repository', 'name', (row) => repositoryCell(row.repository)],
    ['Protocol', 'word', (row) => row.protocol],
    ['Fetched', 'number', (row) => formatBytes(row.bytes)],
    ['Size', 'number', (row) => (row.totalBytes === undefined ? NOTHING : formatBytes(row.totalBytes))],
    ['Readers', 'number', (row) => formatCount(row.readers)],
    ['For', 'number', (row) => age(report, row.startedAtMs)],
    ...replicaField(report),
  ]);
}

export function mirrorsTable(report: StatusReport): Table {
  const mirrors = report.mirrors.filter(({ repository }) => repository === (report.repository ?? repository));
  return table({ id: 'mirrors', title: 'Mirrors' }, mirrors, [
    ['Repository', 'name', (row) => repositoryCell(row.repository)],
    ['Size', 'number', (row) => formatBytes(row.sizeBytes)],
    ['Packs', 'number', (row) => formatCount(row.packs)],
    ['Loose objects', 'number', (row) => formatCount(row.looseObjects)],
    ['Bitmap', 'word', (row) => (row.hasBitmap ? 'yes' : 'no')],
    ['Age', 'number', (row) => age(report, row.builtAtMs)],
    ['Since last fetch', 'number', (row) => age(report, row.fetchedAtMs)],
    [
      'State',
      'text',
      ({ state, problem }) => ({ text: state, detail: problem, tone: problem ? 'warning' : undefined }),
    ],
    ...replicaField(report),
  ]);
}

export function warmingTable(report: StatusReport): Table {
  return table({ id: 'warming', title: 'Warming' }, report.warming ?? [], [
    ['Name', 'name', (row) => row.name],
    ['Kind', 'word', (row) => row.kind],
    ['Asked by', 'word', (row) => (row.listed ? 'config' : 'command')],
    ['Size', 'number', (row) => (row.sizeBytes === undefined ? NOTHING : formatBytes(row.sizeBytes))],
    ['Since last try', 'number', (row) => age(report, row.atMs)],
    ['State', 'text', ({ state, error }) => ({ text: state, detail: error, tone: error ? 'warning' : undefined })],
    ...replicaField(report),
  ]);
}

function evictionAge({ tier, evicted }: ShareReport): Cell {
  if (evicted.entries === 0) return { text: NOTHING };
  const idleMs = medianIdleMs(evicted);
  if (idleMs === undefined) return { text: `over ${formatDuration(IDLE_BOUNDS_MS.at(-1) ?? 0)}` };
  return {
    text: `under ${formatDuration(idleMs)}`,
    tone: tier === 'disk' && idleMs <= HOUR_MS ? 'warning' : undefined,
  };
}

export function sharesTable({ shares = [] }: StatusReport): Table {
  return table({ id: 'shares', title: 'Shares of the tiers', maxRows: shares.length }, shares, [
    ['Share', 'name', (row) => row.share],
    ['Tier', 'word', (row) => row.tier],
    ['Size', 'number', (row) => formatBytes(row.sizeBytes)],
    ['Reserved', 'number', (row) => (row.reservedBytes > 0 ? formatBytes(row.reservedBytes) : NOTHING)],
    ['Entries', 'number', (row) => formatCount(row.entries)],
    ['Evicted', 'number', (row) => formatCount(row.evicted.entries)],
    ['Bytes evicted', 'number', (row) => formatBytes(row.evicted.bytes)],
    ['Unused when evicted', 'number', evictionAge],
  ]);
}

function tierSize({ name, up, sizeBytes, capacityBytes }: TierReport): string {
  if (!up) return `${name} down`;
  return `${name} ${formatBytes(sizeBytes)}${capacityBytes > 0 ? ` of ${formatBytes(capacityBytes)}` : ''}`;
}

export function replicasTable(report: StatusReport): Table {
  return table(
    { id: 'replicas', title: 'Replicas', whenEmpty: 'None answered.', maxRows: report.replicas.length },
    report.replicas,
    [
      ['Replica', 'name', (row) => row.name + (row.draining ? ' (shutting down)' : '')],
      ['Version', 'word', (row) => row.version],
      ['Up for', 'number', (row) => age(report, row.startedAtMs)],
      ['Tiers', 'text', (row) => row.tiers.map(tierSize).join(', ')],
    ],
  );
}
