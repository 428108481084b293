import type { RequestEvent, RequestKind, Result } from './events.ts';

/** Health checks, scrapes, the status page and webhooks: nobody would have sent them to an origin. */
export function isOwnTraffic({ protocol }: Pick<RequestEvent, 'protocol'>): boolean {
  return protocol === 'health' || protocol === 'metrics' || protocol === 'admin' || protocol === 'webhook';
}

/** The body came from the cache, and cost the origin no body of its own. */
export function isHit(result: Result): boolean {
  return result === 'hit' || result === 'collapsed' || result === 'revalidated' || result === 'stale';
}

interface Answered {
  readonly result: Result;
  readonly reason: string;
  readonly status: number;
}

/** Git's rounds of negotiation, which bring no pack. */
const WITHOUT_BODY = new Set(['no-pack', 'shallow-list', 'no-wants', 'probe']);
export const CLIENT_LEFT = 'client-left';

/** A 404 or a 401 is the right answer to its request, and so no failure. `brokenBy` is why a body did not end well. */
export function failureOf({ result, reason, status }: Answered, brokenBy: string | undefined): string | undefined {
  if (status === 499) return CLIENT_LEFT;
  if (status === 429) return 'origin-throttled';
  if (result === 'reply' && ((status >= 500 && reason !== 'only-if-cached') || reason === 'bad-ticket')) return reason;
  if (result !== 'reply' && status >= 500) return 'origin-failed';
  return reason === 'origin-error' ? reason : brokenBy;
}

export function kindOf({ result, reason, status }: Answered, listing: boolean, write: boolean): RequestKind {
  // An object that nobody has uploaded is a miss, and has no origin to make it a 200.
  const refused = status >= 400 && reason !== 'not-held';
  if (refused || write || WITHOUT_BODY.has(reason)) return 'other';
  return listing ? 'listing' : result === 'reply' ? 'other' : 'body';
}
