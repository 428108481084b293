/** A table as words, which the page and the terminal each lay out in their own way. */
import { formatCount, formatDuration } from '../../base/format.ts';
import type { RequestQuery } from '../../telemetry/recent-requests.ts';
import type { StatusReport } from '../status-report.ts';

export type Tone = 'good' | 'warning' | 'error';

export interface Cell {
  readonly text: string;
  /** A second, quieter line. */
  readonly detail?: string | undefined;
  readonly tone?: Tone | undefined;
  readonly link?: RequestQuery | undefined;
}

export interface Column {
  readonly heading: string;
  /** On a phone, a `name` or a `text` takes a line of its own, and the others share lines. */
  readonly kind: 'name' | 'number' | 'word' | 'text';
}

export interface Table {
  readonly id: string;
  readonly title: string;
  /** With none, an empty table is left out. */
  readonly whenEmpty?: string;
  /** It has few columns, so the page may put another beside it. */
  readonly narrow?: boolean;
  readonly columns: readonly Column[];
  readonly rows: readonly (readonly Cell[])[];
  readonly omittedRows: number;
}

export type Field<Row> = readonly [heading: string, kind: Column['kind'], cell: (row: Row) => string | Cell];

export const NOTHING = '–';
const MAX_ROWS = 20;

export function table<Row>(
  about: Pick<Table, 'id' | 'title' | 'whenEmpty' | 'narrow'> & { readonly maxRows?: number },
  rows: readonly Row[],
  fields: readonly Field<Row>[],
): Table {
  const shown = rows.slice(0, about.maxRows ?? MAX_ROWS);
  const toCell = (value: string | Cell): Cell => (typeof value === 'string' ? { text: value } : value);
  return {
    ...about,
    columns: fields.map(([heading, kind]) => ({ heading, kind })),
    rows: shown.map((row) => fields.map(([, , cell]) => toCell(cell(row)))),
    omittedRows: rows.length - shown.length,
  };
}

export function age({ generatedAtMs }: StatusReport, atMs: number | undefined): string {
  if (atMs === undefined) return NOTHING;
  const seconds = Math.max(0, Math.round((generatedAtMs - atMs) / 1000));
  return seconds < 10 ? `${seconds} s` : formatDuration(seconds * 1000);
}

/** A count that is worth noticing when it is not 0. */
export function notedCount(count: number, tone: Tone): Cell {
  return { text: formatCount(count), tone: count > 0 ? tone : undefined };
}

export function repositoryCell(repository: string | undefined): Cell {
  return repository ? { text: repository, link: { repository } } : { text: NOTHING };
}

export function replicaField({ replicas, silent }: StatusReport): Field<{ readonly replica: string }>[] {
  return replicas.length + silent.length > 1 ? [['Replica', 'word', (row) => row.replica]] : [];
}
