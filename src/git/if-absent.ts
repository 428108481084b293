/**
 * How a client that can clone by itself says that it will not wait while a ready pack or a snapshot is made. Any other
 * client is answered when there is one, as Block's client and `curl` expect.
 *
 * It is an extension of `Cache-Control` (RFC 9111, 5.2.3), since a header of its own would count as part of the login.
 */
import type { HeaderMap } from '../base/http.ts';

/** The answer in place of a wait. */
export const ABSENT_STATUS = 202;

/** `start` has the cache make one meanwhile, and `skip` does not. */
export type IfAbsent = 'wait' | 'start' | 'skip';

const DIRECTIVE = 'cachew-if-absent';

export function ifAbsentHeaders(choice: IfAbsent): HeaderMap {
  return choice === 'wait' ? {} : { 'cache-control': `${DIRECTIVE}=${choice}` };
}

export function ifAbsentOf(headers: HeaderMap): IfAbsent {
  const directives = (headers['cache-control'] ?? '').split(/\s*,\s*/);
  return (['start', 'skip'] as const).find((choice) => directives.includes(`${DIRECTIVE}=${choice}`)) ?? 'wait';
}
