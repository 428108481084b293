import { isIP } from 'node:net';
import { CacheError } from '../base/errors.ts';
import type { CacheRequest } from '../engine/request.ts';
import { refuseOtherSites } from '../protocols/other-sites.ts';

/** A site can point its own name at the cache's address, and its pages then have the "same origin". These cannot be such a site. */
function isCachesOwn({ protocol, hostname, origin }: URL, publicUrl: string | undefined): boolean {
  const literal = isIP(hostname.replace(/^\[|\]$/g, '')) !== 0 || hostname === 'localhost';
  return protocol === 'https:' || literal || (publicUrl !== undefined && new URL(publicUrl).origin === origin);
}

/** Like `refuseOtherSites`, but the status page itself may make the call. A browser names a POST's page in `Origin`. */
export function refuseOtherPages(request: CacheRequest, publicUrl: string | undefined): void {
  const { origin = '', 'sec-fetch-site': site } = request.headers;
  const page = URL.canParse(origin) ? new URL(origin) : undefined;
  // A proxy on the way may have changed `Host`, and over plain HTTP a browser sends no `Sec-Fetch-Site`.
  if (!page || (site === undefined ? page.host !== request.authority : site !== 'same-origin')) {
    refuseOtherSites(request);
  } else if (!isCachesOwn(page, publicUrl)) {
    const message = 'over plain HTTP, the page can purge only at the address that "url" names in the config';
    throw new CacheError('cross-site', message, { status: 403 });
  }
}
