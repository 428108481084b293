/**
 * With `strategy proxy`, DNS or `HTTPS_PROXY` may lead the cache's own fetch back to it. So each fetch carries a mark in
 * `CDN-Loop` (RFC 8586), and a request that arrives with that mark is refused.
 */
import { randomBytes } from 'node:crypto';
import { CacheError } from '../base/errors.ts';
import { keyedHash } from '../base/hash.ts';
import { type HeaderMap, splitList } from '../base/http.ts';
import type { Config } from '../config/schema.ts';

export const LOOP_HEADER = 'cdn-loop';
export const LOOP_STATUS = 508;
export const LOOP_REFUSAL =
  "the cache's own fetch came back to it; its DNS and HTTPS_PROXY must lead to the origin, or the origin's url must";

/** Replicas share a mark, and a second cache that this one fetches through has another. */
export function loopMarkOf({ proxy, ticketSecret }: Config): string | undefined {
  return proxy && `cachew-${keyedHash(ticketSecret?.[0] ?? randomBytes(32).toString('hex'), ['loop']).slice(0, 12)}`;
}

export function withLoopMark(headers: HeaderMap, mark: string | undefined): HeaderMap {
  return mark ? { ...headers, [LOOP_HEADER]: [...splitList(headers[LOOP_HEADER]), mark].join(', ') } : headers;
}

export function loopRefusal(headers: HeaderMap, mark: string | undefined): CacheError | undefined {
  if (!mark || !headers[LOOP_HEADER]?.includes(mark)) return undefined;
  return new CacheError('loop', LOOP_REFUSAL, { status: LOOP_STATUS });
}
