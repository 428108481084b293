/** What happened in some stretch of time, as plain JSON, and how two such accounts add up. */
import { type Evictions, sumEvictions } from './evictions.ts';
import type { RequestRecord } from './recent-requests.ts';

export interface Counts {
  requests: number;
  /** Of bodies alone. A failure is neither. */
  hits: number;
  misses: number;
  failed: number;
  /** Answered from the store because the origin was out. */
  stale: number;
  /** Git's refs and image tags, and those of them that cost the origin no request of their own. */
  listings: number;
  sparedListings: number;
  servedBytes: number;
  originRequests: number;
  originBytes: number;
  /** What origins would have had to answer and send, had these clients gone straight to them. */
  deliveredRequests: number;
  deliveredBytes: number;
  /** `originBytes`, but counted only when a body ends, as its clients' bytes are. */
  endedOriginBytes: number;
  /** Under `mode = "observe"`: requests that could have been cached, those that would have hit, and their bytes. */
  observed: number;
  wouldHit: number;
  wouldSaveBytes: number;
}

/** Requests by a word from a fixed set. */
export type Tally = Record<string, number>;

export interface Figures extends Counts {
  readonly missCauses: Tally;
  readonly failures: Tally;
}

export type Named<Key extends string> = Figures & { readonly [key in Key]: string };

/** Requests that the cache did not serve from what it held. */
export interface ReasonCount {
  readonly protocol: string;
  readonly kind: string;
  readonly result: string;
  readonly reason: string;
  requests: number;
  bytes: number;
}

export interface Usage {
  readonly totals: Figures;
  readonly repositories: readonly Named<'repository'>[];
  readonly origins: readonly Named<'origin'>[];
  readonly teams: readonly Named<'team'>[];
  readonly reasons: readonly ReasonCount[];
  readonly slowest: readonly RequestRecord[];
  readonly evictions: readonly Evictions[];
}

export const MAX_SLOW_REQUESTS = 5;
/** Of repositories, of origins and of teams, in each stretch of time. The totals still count the others. */
export const MAX_KEPT_NAMES = 200;

export function noFigures(): Figures {
  return {
    requests: 0,
    hits: 0,
    misses: 0,
    failed: 0,
    stale: 0,
    listings: 0,
    sparedListings: 0,
    servedBytes: 0,
    originRequests: 0,
    originBytes: 0,
    deliveredRequests: 0,
    deliveredBytes: 0,
    endedOriginBytes: 0,
    observed: 0,
    wouldHit: 0,
    wouldSaveBytes: 0,
    missCauses: {},
    failures: {},
  };
}

const COUNT_NAMES = Object.entries(noFigures()).flatMap(([name, zero]) => (zero === 0 ? [name as keyof Counts] : []));

export function addTo(tally: Tally, word: string, count: number): void {
  tally[word] = (tally[word] ?? 0) + count;
}

/** A replica of an older version may lack a figure. */
export function sumFigures(parts: readonly Partial<Figures>[]): Figures {
  const sum = noFigures();
  for (const part of parts) {
    for (const name of COUNT_NAMES) sum[name] += part[name] ?? 0;
    for (const name of ['missCauses', 'failures'] as const)
      for (const [word, count] of Object.entries(part[name] ?? {})) addTo(sum[name], word, count);
  }
  return sum;
}

export function hitRate({ hits, misses }: Counts): number | null {
  return hits + misses === 0 ? null : hits / (hits + misses);
}

/** It stays at 0 while a new mirror has cost more than it has served, or a client is slower than its fill. */
export function savedBytes({ deliveredBytes, endedOriginBytes }: Counts): number {
  return Math.max(0, deliveredBytes - endedOriginBytes);
}

export function savedRequests({ deliveredRequests, originRequests }: Counts): number {
  return Math.max(0, deliveredRequests - originRequests);
}

export function busiest<Row extends Counts>(rows: Iterable<Row>, count: number): Row[] {
  const weight = (row: Counts): number => Math.max(row.servedBytes, row.originBytes);
  return [...rows].sort((a, b) => weight(b) - weight(a) || b.requests - a.requests).slice(0, count);
}

export function slowest<Request extends RequestRecord>(requests: readonly Request[]): Request[] {
  return requests.toSorted((a, b) => b.durationMs - a.durationMs).slice(0, MAX_SLOW_REQUESTS);
}

export function groupBy<Item>(items: readonly Item[], keyOf: (item: Item) => unknown): [Item, ...Item[]][] {
  const groups = new Map<unknown, [Item, ...Item[]]>();
  for (const item of items) {
    const group = groups.get(keyOf(item));
    if (group) group.push(item);
    else groups.set(keyOf(item), [item]);
  }
  return [...groups.values()];
}

export function sumOf<Item>(items: readonly Item[], read: (item: Item) => number): number {
  return items.reduce((sum, item) => sum + read(item), 0);
}

export function named<Key extends string>(key: Key, name: string, figures: Figures): Named<Key> {
  return Object.assign(figures, { [key]: name }) as Named<Key>;
}

function mergeNamed<Key extends string>(key: Key, lists: readonly (readonly Named<Key>[] | undefined)[]): Named<Key>[] {
  const rows = lists.flatMap((list) => list ?? []);
  const sums = groupBy(rows, (row) => row[key]).map((group) => named(key, group[0][key], sumFigures(group)));
  return busiest(sums, MAX_KEPT_NAMES);
}

export function mergeUsage(parts: readonly Partial<Usage>[]): Usage {
  const all = <Key extends keyof Usage>(key: Key): (Usage[Key] | undefined)[] => parts.map((part) => part[key]);
  const reasons = groupBy(
    parts.flatMap((part) => part.reasons ?? []),
    ({ protocol, kind, result, reason }) => `${protocol} ${kind} ${result} ${reason}`,
  ).map((group) => ({
    ...group[0],
    requests: sumOf(group, ({ requests }) => requests),
    bytes: sumOf(group, ({ bytes }) => bytes),
  }));
  return {
    totals: sumFigures(parts.map((part) => part.totals ?? {})),
    repositories: mergeNamed('repository', all('repositories')),
    origins: mergeNamed('origin', all('origins')),
    teams: mergeNamed('team', all('teams')),
    reasons: reasons.sort((a, b) => b.requests - a.requests),
    slowest: slowest(parts.flatMap((part) => part.slowest ?? [])),
    evictions: groupBy(
      parts.flatMap((part) => part.evictions ?? []),
      ({ tier, share }) => `${tier} ${share}`,
    ).map((group) => ({ ...group[0], ...sumEvictions(group) })),
  };
}
