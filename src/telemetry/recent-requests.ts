/** This replica's latest requests, in memory. Hits are many, so they are kept apart and cannot push a failure out. */
import { SECOND_MS } from '../base/units.ts';
import type { Events, RequestEvent } from './events.ts';
import { isOwnTraffic, missCauseOf, SPLICED, shortened } from './traffic.ts';

type Copied = 'client' | 'team' | 'protocol' | 'kind' | 'result' | 'reason' | 'failure' | 'status' | 'bytes';
type Times = 'durationMs' | 'originMs' | 'queueMs' | 'sendingMs';

export interface RequestRecord extends Pick<RequestEvent, Copied | Times | 'error'> {
  readonly endedAtMs: number;
  /** Empty when there is none. */
  readonly requestId: string;
  readonly repository: string;
  readonly cause: string | undefined;
}

export interface RequestQuery {
  /** Exactly this one. */
  readonly repository?: string | undefined;
  /** Words that must each be part of the repository, client, team, request id, result, reason, cause or failure. */
  readonly search?: string | undefined;
}

export const MAX_RECENT_REQUESTS = 5000;
const SLOW_MS = 10 * SECOND_MS;

export function recordOf(request: RequestEvent, endedAtMs: number): RequestRecord {
  return {
    endedAtMs,
    requestId: shortened(request.requestId ?? ''),
    repository: shortened(request.repository ?? ''),
    client: request.client,
    team: request.team,
    protocol: request.protocol,
    kind: request.kind,
    result: request.result,
    reason: request.reason,
    cause: missCauseOf(request),
    failure: request.failure,
    error: request.error && shortened(request.error),
    status: request.status,
    bytes: request.bytes,
    durationMs: request.durationMs,
    originMs: request.originMs,
    queueMs: request.queueMs,
    sendingMs: request.sendingMs,
  };
}

function isNotable({ cause, failure, durationMs, reason }: RequestRecord): boolean {
  return cause !== undefined || failure !== undefined || (durationMs >= SLOW_MS && !SPLICED.has(reason));
}

function searchedText({ repository, client, team, requestId, result, reason, cause, failure }: RequestRecord): string {
  return [repository, client, team, requestId, reason, cause, failure, failure ? 'failed' : result]
    .join(' ')
    .toLowerCase();
}

export function newestFirst<Request extends RequestRecord>(requests: readonly Request[], count: number): Request[] {
  return requests.toSorted((a, b) => b.endedAtMs - a.endedAtMs).slice(0, count);
}

class Ring {
  readonly records: RequestRecord[] = [];
  #next = 0;

  add(record: RequestRecord): void {
    this.records[this.#next] = record;
    this.#next = (this.#next + 1) % MAX_RECENT_REQUESTS;
  }
}

export class RecentRequests {
  readonly #notable = new Ring();
  readonly #others = new Ring();

  constructor(events: Events) {
    events.on('request', (request) => {
      if (isOwnTraffic(request)) return;
      const record = recordOf(request, Date.now());
      (isNotable(record) ? this.#notable : this.#others).add(record);
    });
  }

  /** With an empty query, the misses, the failures and the slow ones. */
  find({ repository, search }: RequestQuery, count: number): RequestRecord[] {
    if (repository === undefined && search === undefined) return newestFirst(this.#notable.records, count);
    const words = (search ?? '').toLowerCase().split(/\s+/).filter(Boolean);
    const found = [...this.#notable.records, ...this.#others.records].filter((record) => {
      if (repository !== undefined && record.repository !== repository) return false;
      const text = searchedText(record);
      return words.every((word) => text.includes(word));
    });
    return newestFirst(found, count);
  }
}
