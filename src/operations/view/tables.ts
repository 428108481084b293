import type { StatusReport } from '../status-report.ts';
import { fillsTable, mirrorsTable, originsTable, replicasTable, sharesTable, warmingTable } from './state-tables.ts';
import type { Table } from './table.ts';
import {
  causesTable,
  failuresTable,
  repositoriesTable,
  requestsTable,
  slowestTable,
  teamsTable,
  uncachedTable,
} from './traffic-tables.ts';

/** A table that is added to one of these lists appears on the page and in `cachew status`. */
const OVERVIEW = [
  originsTable,
  failuresTable,
  causesTable,
  repositoriesTable,
  teamsTable,
  requestsTable,
  fillsTable,
  slowestTable,
  uncachedTable,
  sharesTable,
  warmingTable,
  mirrorsTable,
  replicasTable,
];
const OF_REPOSITORY = [failuresTable, causesTable, fillsTable, mirrorsTable, requestsTable, slowestTable];
const OF_SEARCH = [repositoriesTable, requestsTable];

export function tables(report: StatusReport): Table[] {
  const makers = report.search !== undefined ? OF_SEARCH : report.repository !== undefined ? OF_REPOSITORY : OVERVIEW;
  return makers.map((make) => make(report)).filter(({ rows, whenEmpty }) => rows.length > 0 || whenEmpty !== undefined);
}
