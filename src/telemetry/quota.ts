import { LRUCache } from 'lru-cache';
import type { HeaderMap } from '../base/http.ts';
import { HOUR_MS } from '../base/units.ts';
import type { Events } from './events.ts';
import { hostOf } from './traffic.ts';

export interface Quota {
  readonly origin: string;
  readonly remaining: number;
  readonly limit: number | undefined;
  readonly seenAtMs: number;
}

/** A quota refills, so an old reading would keep an alert up for nothing. */
const QUOTA_KEPT_MS = HOUR_MS;
const MAX_QUOTAS = 1000;

/** Docker Hub writes `76;w=21600`, and GitHub and GitLab a bare number. */
function quotaField(headers: HeaderMap, field: 'remaining' | 'limit'): number | undefined {
  const text = headers[`ratelimit-${field}`] ?? headers[`x-ratelimit-${field}`];
  const digits = text === undefined ? undefined : /^\s*(\d{1,15})\s*(?:[;,]|$)/.exec(text)?.[1];
  return digits === undefined ? undefined : Number(digits);
}

/** What each origin last said of its rate limit. That is the limit of whichever credential asked last. */
export function watchQuotas(events: Events, now: () => number = Date.now): () => Quota[] {
  const quotas = new LRUCache<string, Quota>({ max: MAX_QUOTAS });
  events.on('originRequest', (request) => {
    const { headers } = request;
    const origin = hostOf(request);
    const remaining = quotaField(headers, 'remaining');
    if (remaining !== undefined)
      quotas.set(origin, { origin, remaining, limit: quotaField(headers, 'limit'), seenAtMs: now() });
  });
  return () => [...quotas.values()].reverse().filter(({ seenAtMs }) => now() - seenAtMs < QUOTA_KEPT_MS);
}
