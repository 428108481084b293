/** How origins say that a caller has asked too often, and for how long. */
import { type HeaderMap, type Reply, type ReplyHead, textReply } from '../base/http.ts';
import { MINUTE_MS, SECOND_MS } from '../base/units.ts';

/** Any smaller `x-ratelimit-reset` is a number of seconds from now, and no date. */
const MIN_EPOCH_SECONDS = 1e9;

function isSpent(headers: HeaderMap): boolean {
  return /^0\b/.test(headers['x-ratelimit-remaining'] ?? ('x-ratelimit-reset' in headers ? '0' : ''));
}

/** GitHub's API states `x-ratelimit-reset` on every answer, so a 403 with requests remaining is a true refusal. */
export function isRateLimit({ status, headers }: ReplyHead): boolean {
  return status === 429 || (status === 403 && ('retry-after' in headers || isSpent(headers)));
}

/** The answer shows that the limit is on the login, whatever that asks for. */
export function limitsLogin({ status, headers }: ReplyHead): boolean {
  return status === 403 || 'x-ratelimit-remaining' in headers || 'x-ratelimit-reset' in headers;
}

/** How long the origin says to wait, or 0. A date is read by the origin's own clock. */
export function statedWaitMs({ headers }: ReplyHead): number {
  const originNowMs = Date.parse(headers.date ?? '') || Date.now();
  const { 'retry-after': retryAfter = '', 'x-ratelimit-reset': reset } = headers;
  const resetSeconds = isSpent(headers) ? Number(reset) : Number.NaN;
  const statements = [
    /^\d+(\.\d+)?$/.test(retryAfter) ? Number(retryAfter) * SECOND_MS : Date.parse(retryAfter) - originNowMs,
    resetSeconds * SECOND_MS - (resetSeconds < MIN_EPOCH_SECONDS ? 0 : originNowMs),
  ];
  return Math.max(0, statements.find((ms) => !Number.isNaN(ms)) ?? 0);
}

/** Docker Hub names only the window of a spent quota, as `0;w=21600`. No back-off would outlast that. */
export function outlastsBackOff({ headers }: ReplyHead): boolean {
  return Number(/^0;\s*w=(\d+)$/.exec(headers['ratelimit-remaining'] ?? '')?.[1]) * SECOND_MS > MINUTE_MS;
}

/** The cache's own answer, while it keeps a request from the origin. */
export function pausedReply(host: string, waitMs: number): Reply {
  const seconds = Math.max(1, Math.ceil(waitMs / SECOND_MS));
  return textReply(429, `cachew: ${host} is limiting requests; try again in ${seconds} s`, {
    'retry-after': String(seconds),
  });
}
