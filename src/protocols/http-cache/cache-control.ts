/** What RFC 9111 reads from headers. A value that cannot be read counts as the one that is soonest stale. */
import { type HeaderMap, type ReplyHead, splitList } from '../../base/http.ts';
import { SECOND_MS } from '../../base/units.ts';
import type { OriginReply } from '../../origin/client.ts';

/** By lower-case name. A directive with no argument has an empty one. */
export type Directives = ReadonlyMap<string, string>;

/** RFC 9111, 1.2.2. */
const MAX_DELTA_SECONDS = 2 ** 31;
const LIST_MEMBER = /(?:[^,"]|"(?:[^"\\]|\\.)*"?)+/g;
const HTTP_DATE = /^[a-z]{3,9}, \d\d[ -][a-z]{3}[ -]\d{2,4} \d\d:\d\d:\d\d GMT$/i;
const ASCTIME_DATE = /^[a-z]{3} [a-z]{3} [ \d]\d \d\d:\d\d:\d\d \d{4}$/i;
/** These answer one request's range, condition or credentials, or tell one caller to wait. */
const NEVER_STORED_STATUSES = [206, 304, 401, 407, 412, 416, 429];
const UNDERSTOOD_STATUSES = [200, 203, 204, 404, 410];

export function parseDirectives(header: string | undefined): Directives {
  const directives = new Map<string, string>();
  for (const member of header?.match(LIST_MEMBER) ?? []) {
    const [written = '', ...rest] = member.trim().split('=');
    const name = written.trim().toLowerCase();
    const argument = rest.join('=').replace(/^"(.*)"$/, '$1');
    // Two that disagree leave no argument, which no lifetime can be read from (4.2.1).
    if (name) directives.set(name, (directives.get(name) ?? argument) === argument ? argument : '');
  }
  return directives;
}

/** `Pragma` counts only where `Cache-Control` is absent (5.4). */
export function requestDirectives(headers: HeaderMap): Directives {
  return parseDirectives(headers['cache-control'] ?? (/\bno-cache\b/i.test(headers.pragma ?? '') ? 'no-cache' : ''));
}

export function deltaMs(seconds: string | undefined): number | undefined {
  return seconds && /^\d+$/.test(seconds) ? Math.min(Number(seconds), MAX_DELTA_SECONDS) * SECOND_MS : undefined;
}

/** `Date.parse` alone would read "99999" as a year, and an asctime date as local time. */
export function httpDateMs(text = ''): number | undefined {
  const ms = Date.parse(HTTP_DATE.test(text) ? text : ASCTIME_DATE.test(text) ? `${text} GMT` : '');
  return Number.isNaN(ms) ? undefined : ms;
}

/** For a shared cache (4.2.1). `undefined` when the answer states none. */
export function statedLifetimeMs(headers: HeaderMap, receivedAtMs: number): number | undefined {
  const directives = parseDirectives(headers['cache-control']);
  if (['no-cache', 'no-store', 'private'].some((name) => directives.has(name))) return 0;
  const seconds = directives.get('s-maxage') ?? directives.get('max-age');
  if (seconds !== undefined) return deltaMs(seconds) ?? 0;
  if (headers.expires === undefined) return undefined;
  return Math.max(0, (httpDateMs(headers.expires) ?? 0) - (httpDateMs(headers.date) ?? receivedAtMs));
}

/** 4.2.3, counted from when the request began, which also covers the time that its answer took. */
export function currentAgeMs(headers: HeaderMap, askedAtMs: number, nowMs: number): number {
  const statedMs = headers.age === undefined ? 0 : (deltaMs(headers.age) ?? MAX_DELTA_SECONDS * SECOND_MS);
  // A date is cut to the second, so its last second may not have passed.
  const apparentMs = askedAtMs - (httpDateMs(headers.date) ?? askedAtMs) - SECOND_MS;
  return Math.max(statedMs, apparentMs) + Math.max(0, nowMs - askedAtMs);
}

/** How long past its lifetime an answer may stand in for an origin that is out (4.2.4, and RFC 5861). */
export function outageAllowanceMs(headers: HeaderMap): number {
  const directives = parseDirectives(headers['cache-control']);
  const forbidding = ['no-cache', 'no-store', 'private', 'must-revalidate', 'proxy-revalidate', 's-maxage'];
  if (forbidding.some((name) => directives.has(name))) return 0;
  return directives.has('stale-if-error') ? (deltaMs(directives.get('stale-if-error')) ?? 0) : Infinity;
}

/** Sorted, in lower case. */
export function varyNames(headers: HeaderMap): string[] {
  return [...new Set(splitList(headers.vary?.toLowerCase()))].sort();
}

/** Why a shared cache must not keep an answer (3), as the word for `Cache-Status`. */
export function whyNotStorable(reply: ReplyHead & Pick<OriginReply, 'sentCookie'>): string | undefined {
  const { status, headers } = reply;
  if (reply.sentCookie) return 'set-cookie';
  const directives = parseDirectives(headers['cache-control']);
  if (directives.has('no-store')) return 'no-store';
  if (directives.has('private')) return 'private';
  if (varyNames(headers).includes('*')) return 'vary-all';
  // A location may be signed, and a signature is never stored.
  if (headers.location !== undefined && status >= 300) return 'redirect';
  const stated = statedLifetimeMs(headers, Date.now());
  const understood = UNDERSTOOD_STATUSES.includes(status) || !directives.has('must-understand');
  if (NEVER_STORED_STATUSES.includes(status) || !understood || (status !== 200 && !stated)) return 'origin-status';
  // Nothing says that this is a file, and a page that sets a cookie is made for whoever got the cookie.
  const unnamed = stated === undefined && !headers.etag && !headers['last-modified'];
  return unnamed && headers['set-cookie'] !== undefined ? 'set-cookie' : undefined;
}
