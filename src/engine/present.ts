import { bodyStream, copyHeaders, filterHeaders, type HeaderMap, NO_BYTES, type Reply } from '../base/http.ts';
import { SMALL_BODY_BYTES } from '../store/store.ts';
import type { CachedBody } from './fills.ts';
import type { Answer, CachePlan, Outcome } from './plan.ts';
import { failedCondition, requestedRange } from './ranges.ts';

/** The parts of a request that choose how much of a body it gets. */
export interface Selection {
  readonly method: string;
  readonly headers: HeaderMap;
}

export function wantsWholeBody(selection: Selection | undefined): boolean {
  return selection?.method !== 'HEAD' && selection?.headers.range === undefined;
}

const STATUSES_WITHOUT_LENGTH = [204, 304];

/** Makes the reply for a held body, which it takes over. With no selection, that is the whole body. */
export function present(plan: CachePlan, held: CachedBody, selection: Selection | undefined): Reply {
  const { head, content, sizeBytes } = held;
  let { status } = head;
  const headers = copyHeaders(plan.present?.(head, held.bodyId) ?? head.headers);
  const withoutBody = (reply: Omit<Reply, 'body'>): Reply => {
    content.close();
    return { ...reply, body: NO_BYTES };
  };
  if (sizeBytes !== undefined && !STATUSES_WITHOUT_LENGTH.includes(status))
    headers['content-length'] = String(sizeBytes);

  const selectable = status === 200 && (selection?.method === 'GET' || selection?.method === 'HEAD');
  const failed = selectable ? failedCondition(selection.headers, headers) : undefined;
  if (failed === 412) return withoutBody({ status: 412, headers: {} });
  if (failed === 304) {
    const kept = filterHeaders(headers, (name) => !/^content-(length|type|encoding|language|range)$/.test(name));
    return withoutBody({ status: 304, headers: kept });
  }
  if (selectable && sizeBytes !== undefined) headers['accept-ranges'] = 'bytes';
  if (selection?.method === 'HEAD') return withoutBody({ status, headers });

  const range =
    selectable && sizeBytes !== undefined ? requestedRange(selection.headers, headers, sizeBytes) : undefined;
  if (range === 'unsatisfiable')
    return withoutBody({ status: 416, headers: { 'content-range': `bytes */${sizeBytes}` } });
  if (range) {
    status = 206;
    headers['content-range'] = `bytes ${range.start}-${range.end - 1}/${sizeBytes}`;
    headers['content-length'] = String(range.end - range.start);
  }
  // A large body stays open while it is sent, so that the memory tier knows that it is pinned.
  if (content.bytes && content.bytes.length <= SMALL_BODY_BYTES) {
    content.close();
    return { status, headers, body: range ? content.bytes.subarray(range.start, range.end) : content.bytes };
  }
  return { status, headers, body: bodyStream(content.read(range), () => content.close()) };
}

/** The cache's own entry in `Cache-Status` (RFC 9211). */
function describe({ result, reason, stored, originStatus }: Outcome): string {
  const forward = {
    hit: 'hit',
    miss: reason === 'changed' ? 'fwd=stale' : 'fwd=uri-miss',
    collapsed: 'fwd=uri-miss; collapsed',
    revalidated: 'fwd=stale',
    stale: 'fwd=stale',
    pass: 'fwd=bypass',
    reply: '',
  }[result];
  const parameters = [forward, originStatus && `fwd-status=${originStatus}`, stored && 'stored', `detail=${reason}`];
  return ['cachew', ...parameters.filter(Boolean)].join('; ');
}

/** Caches nearer the origin come first in the list. */
export function cacheStatus(outcome: Outcome, upstream: string | undefined): string {
  return upstream ? `${upstream}, ${describe(outcome)}` : describe(outcome);
}

export function headersWithStatus({ reply, outcome }: Answer): HeaderMap {
  const headers = copyHeaders(reply.headers);
  headers['cache-status'] = cacheStatus(outcome, headers['cache-status']);
  return headers;
}
