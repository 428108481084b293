import type { EvictionEvent, RequestEvent } from './events.ts';
import { countEviction, noEvictions } from './evictions.ts';
import { type RequestRecord, recordOf } from './recent-requests.ts';
import { Series } from './series.ts';
import {
  countedResult,
  deliveredBytesOf,
  hostOf,
  isHit,
  missCauseOf,
  shortened,
  standsForOriginRequest,
} from './traffic.ts';
import {
  addTo,
  busiest,
  type Counts,
  type Figures,
  MAX_KEPT_NAMES,
  MAX_SLOW_REQUESTS,
  type Named,
  named,
  noFigures,
  slowest,
  type Usage,
} from './usage.ts';

/** Past this many names at once, the quieter half is forgotten. */
export const MAX_OPEN_NAMES = 4000;

export interface Whose {
  readonly origin?: string | undefined;
  readonly repository: string | undefined;
}

class FiguresByName<Key extends string> {
  readonly #key: Key;
  #rows = new Map<string, Named<Key>>();

  constructor(key: Key) {
    this.#key = key;
  }

  get kept(): Named<Key>[] {
    return busiest(this.#rows.values(), MAX_KEPT_NAMES);
  }

  of(text: string): Figures {
    const name = shortened(text);
    let row = this.#rows.get(name);
    if (row) return row;
    if (this.#rows.size >= MAX_OPEN_NAMES)
      this.#rows = new Map(busiest(this.#rows.values(), MAX_OPEN_NAMES / 2).map((each) => [each[this.#key], each]));
    row = named(this.#key, name, noFigures());
    this.#rows.set(name, row);
    return row;
  }
}

function countRequest(figures: Figures, request: RequestEvent): void {
  const { kind, result, reason, failure } = request;
  figures.requests++;
  figures.servedBytes += request.bytes;
  if (failure !== undefined) {
    figures.failed++;
    addTo(figures.failures, failure, 1);
    return;
  }
  figures.deliveredBytes += deliveredBytesOf(request);
  if (standsForOriginRequest(request)) figures.deliveredRequests++;
  if (result === 'stale') figures.stale++;
  const cause = missCauseOf(request);
  if (cause !== undefined) {
    figures.misses++;
    addTo(figures.missCauses, cause, 1);
  } else if (kind === 'body' && isHit(result)) {
    figures.hits++;
  } else if (kind === 'listing') {
    figures.listings++;
    if (result === 'hit' || result === 'collapsed' || result === 'reply' || reason === 'shared-refs')
      figures.sparedListings++;
  }
}

/** A `Usage` that events are still adding to. */
export class OpenUsage {
  empty = true;
  readonly #totals = noFigures();
  readonly #repositories = new FiguresByName('repository');
  readonly #origins = new FiguresByName('origin');
  readonly #teams = new FiguresByName('team');
  readonly #reasons = new Series(['protocol', 'kind', 'result', 'reason'], () => ({ requests: 0, bytes: 0 }));
  readonly #evictions = new Series(['tier', 'share'], noEvictions);
  #slowest: RequestRecord[] = [];

  addRequest(request: RequestEvent, team: string | undefined, nowMs: number): void {
    const { protocol, kind, origin, repository, failure, reason, status, bytes, durationMs } = request;
    const result = countedResult(request);
    this.empty = false;
    countRequest(this.#totals, request);
    if (team !== undefined) countRequest(this.#teams.of(team), request);
    if (result === 'failed' || (result === 'reply' ? status >= 400 : !isHit(result))) {
      const count = this.#reasons.at(protocol, kind, failure ? 'failed' : result, failure ?? reason);
      count.requests++;
      count.bytes += bytes;
    }
    // A caller whom the policy refuses does not get to put names in the history.
    if (result === 'reply' && status >= 400 && status < 500 && failure === undefined) return;
    if (origin !== undefined) countRequest(this.#origins.of(hostOf({ origin, repository })), request);
    if (repository === undefined) return;
    countRequest(this.#repositories.of(repository), request);
    if (durationMs > (this.#slowest[MAX_SLOW_REQUESTS - 1]?.durationMs ?? -1))
      this.#slowest = slowest([...this.#slowest, recordOf(request, nowMs)]);
  }

  add({ origin, repository }: Whose, name: keyof Counts, amount: number): void {
    this.empty = false;
    this.#totals[name] += amount;
    if (origin !== undefined) this.#origins.of(hostOf({ origin, repository }))[name] += amount;
    if (repository !== undefined) this.#repositories.of(repository)[name] += amount;
  }

  addEviction(eviction: EvictionEvent): void {
    this.empty = false;
    countEviction(this.#evictions.at(eviction.tier, eviction.share), eviction);
  }

  usage(): Usage {
    return {
      totals: this.#totals,
      repositories: this.#repositories.kept,
      origins: this.#origins.kept,
      teams: this.#teams.kept,
      reasons: this.#reasons.all.map(({ labels, cell }) => ({ ...labels, ...cell })),
      slowest: this.#slowest,
      evictions: this.#evictions.all.map(({ labels, cell }) => ({ ...labels, ...cell })),
    };
  }
}
