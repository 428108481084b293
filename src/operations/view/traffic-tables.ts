/** The tables about requests. */
import { formatCount, formatDuration, formatShare } from '../../base/format.ts';
import { formatBytes } from '../../base/units.ts';
import { CLIENT_LEFT, isHit } from '../../telemetry/traffic.ts';
import { type Figures, hitRate, savedBytes, savedRequests, type Tally } from '../../telemetry/usage.ts';
import { REASON_MEANINGS } from '../reasons.ts';
import type { StatusReport } from '../status-report.ts';
import { observes } from './headlines.ts';
import { age, type Cell, type Field, NOTHING, notedCount, repositoryCell, type Table, table } from './table.ts';

type Request = StatusReport['requests'][number];

const USE_FIELDS: Field<Figures>[] = [
  ['Requests', 'number', (row) => formatCount(row.requests)],
  ['Failed', 'number', (row) => notedCount(row.failed, 'error')],
  ['Hit rate', 'number', (row) => formatShare(hitRate(row))],
  ['Served', 'number', (row) => formatBytes(row.servedBytes)],
];

export function repositoriesTable(report: StatusReport): Table {
  const wouldSave: Field<Figures> = ['Would save', 'number', (row) => formatBytes(row.wouldSaveBytes)];
  const title = report.search === undefined ? 'Busiest repositories' : 'Repositories';
  return table({ id: 'repositories', title }, report.repositories, [
    ['Repository', 'name', (row) => repositoryCell(row.repository)],
    ...USE_FIELDS,
    ['From origin', 'number', (row) => formatBytes(row.originBytes)],
    ['Bytes saved', 'number', (row) => formatBytes(savedBytes(row))],
    ['Requests saved', 'number', (row) => formatCount(savedRequests(row))],
    ...(observes(report) ? [wouldSave] : []),
  ]);
}

export function teamsTable({ teams }: StatusReport): Table {
  return table({ id: 'teams', title: 'Teams' }, teams, [
    ['Team', 'name', (row) => ({ text: row.team, link: { search: row.team } })],
    ...USE_FIELDS,
  ]);
}

function tallyTable(id: string, title: string, heading: string, tally: Tally, { repository }: StatusReport): Table {
  const rows = Object.entries(tally).sort(([, a], [, b]) => b - a);
  return table({ id, title, narrow: true }, rows, [
    [heading, 'name', ([word]) => ({ text: word, link: { repository, search: word } })],
    ['Requests', 'number', ([, count]) => formatCount(count)],
    ['Meaning', 'text', ([word]) => REASON_MEANINGS.get(word) ?? ''],
  ]);
}

export function failuresTable(report: StatusReport): Table {
  return tallyTable('failures', 'Why requests failed', 'Reason', report.totals.failures, report);
}

export function causesTable(report: StatusReport): Table {
  return tallyTable('causes', 'Why requests missed', 'Cause', report.totals.missCauses, report);
}

/** What is neither a hit, a miss, a listing nor a failure. */
export function uncachedTable({ reasons }: StatusReport): Table {
  const rows = reasons.filter(
    ({ kind, result }) => result !== 'failed' && (kind === 'other' || (kind === 'body' && result === 'pass')),
  );
  return table({ id: 'reasons', title: 'Passed on or refused' }, rows, [
    ['Reason', 'name', (row) => ({ text: row.reason, link: { search: row.reason } })],
    ['Protocol', 'word', (row) => row.protocol],
    ['Requests', 'number', (row) => formatCount(row.requests)],
    ['Bytes', 'number', (row) => formatBytes(row.bytes)],
    ['Meaning', 'text', (row) => REASON_MEANINGS.get(row.reason) ?? ''],
  ]);
}

function resultCell({ kind, result, reason, cause, failure, error, status }: Request): Cell {
  if (failure) {
    const tone = failure === CLIENT_LEFT ? 'warning' : 'error';
    return { text: `failed: ${failure}`, detail: error ?? `status ${status}`, tone };
  }
  if (cause)
    return { text: `miss: ${cause}`, detail: reason === 'mirror' ? 'made by a mirror' : undefined, tone: 'warning' };
  if (status >= 400) return { text: `refused with ${status}: ${reason}` };
  if (kind === 'listing') return { text: `listing: ${reason}` };
  return { text: `${result}: ${reason}`, tone: isHit(result) ? 'good' : undefined };
}

function requestFields(report: StatusReport): Field<Request>[] {
  const time = (ms: number | undefined): string => (ms ? formatDuration(ms) : NOTHING);
  const clock = (atMs: number): string => new Date(atMs).toISOString().slice(11, 19);
  const several = report.replicas.length > 1;
  const repository: Field<Request> = [
    'Repository',
    'name',
    (row) => ({ ...repositoryCell(row.repository), detail: row.requestId }),
  ];
  const id: Field<Request> = ['Request id', 'name', (row) => row.requestId || NOTHING];
  return [
    report.repository === undefined ? repository : id,
    ['Result', 'text', resultCell],
    ['Took', 'number', (row) => formatDuration(row.durationMs)],
    ['Origin', 'number', (row) => time(row.originMs)],
    ['Queue', 'number', (row) => time(row.queueMs)],
    ['Sending', 'number', (row) => time(row.sendingMs)],
    ['Bytes', 'number', (row) => formatBytes(row.bytes)],
    ['Ended', 'number', (row) => ({ text: `${age(report, row.endedAtMs)} ago`, detail: clock(row.endedAtMs) })],
    [
      'Client',
      'word',
      ({ client, team, replica }) => ({
        text: client ?? NOTHING,
        link: { search: client },
        detail: [team, several && `via ${replica}`].filter(Boolean).join(' '),
      }),
    ],
  ];
}

export function requestsTable(report: StatusReport): Table {
  const { repository, search, requests } = report;
  const about =
    search !== undefined
      ? {
          title: `Recent requests that match "${search}"`,
          whenEmpty: 'None. Each replica remembers its latest ones, since it started.',
          maxRows: requests.length,
        }
      : repository !== undefined
        ? { title: 'Recent requests', whenEmpty: 'None.', maxRows: 50 }
        : { title: 'Recent misses, failures and slow requests', maxRows: 8 };
  return table({ id: 'requests', ...about }, requests, requestFields(report));
}

export function slowestTable(report: StatusReport): Table {
  return table({ id: 'slowest', title: 'Slowest requests' }, report.slowest, requestFields(report));
}
