import { CacheError } from '../base/errors.ts';
import type { CacheRequest } from '../engine/request.ts';

/**
 * A browser sends `Origin` with every POST, so a write that has one is refused whatever it says.
 * That also stops a site that has pointed its own name at this address. Another site may only link to the page.
 */
export function refuseOtherSites({ method, headers }: CacheRequest): void {
  const site = headers['sec-fetch-site'];
  const link = headers['sec-fetch-mode'] === 'navigate' && headers['sec-fetch-dest'] === 'document';
  const reading = method === 'GET' || method === 'HEAD';
  const allowed = site === undefined || (reading && (site === 'none' || site === 'same-origin' || link));
  if (allowed && headers.origin === undefined) return;
  throw new CacheError('cross-site', 'a web page may not make this call; use the cachew command', { status: 403 });
}
