/** Downloads the start of a snapshot in parallel ranges, each written straight to its place. */
import type { IncomingMessage } from 'node:http';
import { setTimeout as sleep } from 'node:timers/promises';
import { CacheError, hasCode, messageOf } from '../../../base/errors.ts';
import { MIB, SECOND_MS } from '../../../base/units.ts';
import { ABSENT_STATUS, type IfAbsent, ifAbsentHeaders } from '../../../git/if-absent.ts';
import {
  archiveOffset,
  GMAC_HEADER,
  LAYOUT_HEADER,
  type Layout,
  memberSpans,
  NO_BUNDLE_QUERY,
  parseLayout,
  SNAPSHOT_ENDPOINT,
  type Span,
} from '../../../git/snapshot-format.ts';
import { takeBody } from '../transport/direct-read.ts';
import type { RepositoryHttp } from '../transport/repository.ts';
import { refusal } from '../transport/upload-pack.ts';
import { MAX_REFS_BYTES } from './listing.ts';

/** Takes bytes that start at `offset` of the archive. Their buffer is reused. */
export type Sink = (chunk: Buffer, offset: number) => void;

const ENDPOINT = `${SNAPSHOT_ENDPOINT}?${NO_BUNDLE_QUERY}`;
const MIN_RANGE_BYTES = 16 * MIB;
/** There are no more than these after the first, since each has a connection of its own, which has to gather speed. */
const RANGES_AT_ONCE = 4;
const TRIES_PER_RANGE = 4;
const RETRY_PAUSE_MS = 200;
const REQUEST_TIMEOUT_MS = 5 * SECOND_MS;

export function badSnapshot(problem: string): CacheError {
  return new CacheError('bad-snapshot', `the snapshot ${problem}`);
}

const rangeHeader = ({ start, end }: Span): string => `bytes=${start}-${end - 1}`;

/** A plain 200 starts at the archive's first byte. */
function startOf({ statusCode, headers }: IncomingMessage): number {
  return statusCode === 200 ? 0 : Number(/^bytes (\d+)-/.exec(headers['content-range'] ?? '')?.[1]);
}

/** Has the cache start on a snapshot, for later clients. This one has its clone, so nothing here is a failure. */
export async function requestSnapshot(http: RepositoryHttp, outer: AbortSignal): Promise<void> {
  const signal = AbortSignal.any([outer, AbortSignal.timeout(REQUEST_TIMEOUT_MS)]);
  await http.request(ENDPOINT, { method: 'HEAD', headers: ifAbsentHeaders('start'), signal }).then(
    (answer) => answer.destroy(),
    () => {},
  );
}

export class SnapshotDownload {
  readonly layout: Layout;
  /** As far as the end of the leading members. The work tree after them is not needed. */
  readonly sizeBytes: number;
  readonly #http: RepositoryHttp;
  readonly #first: IncomingMessage;

  private constructor(http: RepositoryHttp, first: IncomingMessage, layout: Layout) {
    this.#http = http;
    this.#first = first;
    this.layout = layout;
    this.sizeBytes = archiveOffset((memberSpans(layout).at(-1)?.end ?? 0) - 1) + 1;
  }

  /** Aborting `signal` drops the connection. */
  static async start(http: RepositoryHttp, ifAbsent: IfAbsent, signal: AbortSignal): Promise<SnapshotDownload> {
    const headers = { range: rangeHeader({ start: 0, end: MIN_RANGE_BYTES }), ...ifAbsentHeaders(ifAbsent) };
    const first = await http.request(ENDPOINT, { headers, signal, longBody: true });
    if (first.statusCode === ABSENT_STATUS) throw new CacheError('no-snapshot', 'none is held yet');
    if (first.statusCode !== 200 && first.statusCode !== 206) throw await refusal(first);
    const layout = parseLayout(String(first.headers[LAYOUT_HEADER]));
    if (!layout || !first.headers.etag) throw badSnapshot('is in a format that this version does not know');
    if ((layout.sizes[2] ?? 0) > MAX_REFS_BYTES) throw badSnapshot('has too many refs');
    return new SnapshotDownload(http, first, { ...layout, packGmac: first.headers[GMAC_HEADER]?.toString() });
  }

  /** `sink` gets each byte once, in no order, and nothing after this has settled. */
  async run(sink: Sink, outer: AbortSignal): Promise<void> {
    const stopper = new AbortController();
    const signal = AbortSignal.any([outer, stopper.signal]);
    const firstBytes = this.#first.statusCode === 206 ? MIN_RANGE_BYTES : this.sizeBytes;
    const rangeBytes = Math.max(MIN_RANGE_BYTES, Math.ceil((this.sizeBytes - firstBytes) / RANGES_AT_ONCE));
    let next = 0;
    const work = async (): Promise<void> => {
      while (next < this.sizeBytes && !signal.aborted) {
        const start = next;
        next += start === 0 ? firstBytes : rangeBytes;
        await this.#receive({ start, end: Math.min(next, this.sizeBytes) }, sink, signal);
      }
    };
    signal.addEventListener('abort', () => this.#first.destroy());
    await Promise.all(Array.from({ length: RANGES_AT_ONCE }, () => work().catch((error) => stopper.abort(error))));
    signal.throwIfAborted();
  }

  /** A cut or an outage is tried again, from where it stopped. */
  async #receive({ start, end }: Span, sink: Sink, signal: AbortSignal): Promise<void> {
    let offset = start;
    let sinkFailure: unknown;
    for (let tries = 1; ; tries++) {
      let problem = 'its answer ended early';
      try {
        const response = start === 0 && tries === 1 ? this.#first : await this.#ask({ start: offset, end }, signal);
        if (startOf(response) !== offset) {
          response.destroy();
          throw badSnapshot('came with the wrong range');
        }
        await takeBody(response, (chunk) => {
          const wanted = chunk.subarray(0, end - offset);
          try {
            sink(wanted, offset);
            offset += wanted.length;
          } catch (error) {
            sinkFailure ??= error;
          }
          return sinkFailure || wanted.length < chunk.length ? 'enough' : 'more';
        });
      } catch (error) {
        if (!hasCode(error, 'unreachable')) throw error;
        problem = messageOf(error);
      }
      if (sinkFailure) throw sinkFailure;
      if (offset === end) return;
      if (tries === TRIES_PER_RANGE) throw badSnapshot(`was cut short (${problem})`);
      await sleep((tries - 1) * RETRY_PAUSE_MS, undefined, { signal });
    }
  }

  async #ask(span: Span, signal: AbortSignal): Promise<IncomingMessage> {
    const etag = this.#first.headers.etag ?? '';
    const headers = { range: rangeHeader(span), 'if-match': etag };
    const response = await this.#http.request(ENDPOINT, { headers, signal, longBody: true });
    const status = response.statusCode ?? 0;
    if (status === 200 || status === 206) return response;
    const error = await refusal(response);
    throw status >= 500 ? new CacheError('unreachable', error.message) : error;
  }
}
