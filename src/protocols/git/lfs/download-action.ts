/** The origin's own link to an object: what to send to it, and whether the cache may follow it. */
import { CacheError } from '../../../base/errors.ts';
import { closeBody, endToEndHeaders, filterHeaders, type HeaderMap, type Reply } from '../../../base/http.ts';
import { resolvePublic } from '../../../origin/public-address.ts';
import type { Remote } from '../remote.ts';
import type { Offer } from './messages.ts';

/** It may be signed or hold a login, so it is never logged or stored. */
export interface DownloadAction {
  readonly offeredTo: Remote;
  readonly url: string;
  readonly headers: HeaderMap;
  /** It leads to the origin itself, which expects the login of the batch call. */
  readonly needsLogin: boolean;
}

const OWN_HEADERS = /^(host|range|if-.*|content-.*|accept-encoding|expect)$/;

export function linkOf(remote: Remote, { actions: { download }, authenticated }: Offer): DownloadAction {
  const href = new URL(download.href);
  const given = Object.entries(download.header ?? {}).map(([name, value]) => [name.toLowerCase(), value]);
  const stated = filterHeaders(endToEndHeaders(Object.fromEntries(given)), (name) => !OWN_HEADERS.test(name));
  const path = remote.pathAtOrigin(href);
  const needsLogin = path !== undefined && !authenticated && stated.authorization === undefined;
  const caller = filterHeaders(
    remote.headersWith({}),
    (name) => needsLogin || name === 'user-agent' || name === 'accept-encoding',
  );
  const url = path === undefined ? href.href : remote.location.origin.url + path;
  return { offeredTo: remote, url, headers: { ...caller, ...stated }, needsLogin };
}

/** Anyone can run an unlisted origin, so its word must not send the cache to a listed one, past the policy. */
function trespasses({ context, location }: Remote, url: string): boolean {
  return !location.origin.config && context.origins.ownerOf(new URL(url)) !== undefined;
}

/** Gives a check that looks each host up once. A link that fails it is left for the client to follow. */
export function reachability(remote: Remote): (link: DownloadAction) => Promise<boolean> {
  const publicHosts = new Map<string, Promise<unknown>>();
  return async (link) => {
    const url = new URL(link.url);
    if (url.username || url.password || trespasses(remote, link.url)) return false;
    try {
      if (remote.context.connections.reach(url, remote.location.origin.config !== undefined).owner) return true;
      if (!publicHosts.has(url.hostname)) publicHosts.set(url.hostname, resolvePublic(url.hostname));
      await publicHosts.get(url.hostname);
      return true;
    } catch {
      return false;
    }
  };
}

export async function followLink(link: DownloadAction, signal: AbortSignal): Promise<Reply> {
  const { offeredTo: remote, url, headers, needsLogin } = link;
  const referredByOrigin = remote.location.origin.config !== undefined;
  const how = { followRedirects: true, fill: true, resume: 'digest', referredByOrigin } as const;
  const reply = await remote.fetchUrl({ url, method: 'GET', headers, signal, ...how }, needsLogin);
  if (!reply.redirects.some((redirect) => trespasses(remote, redirect))) return reply;
  closeBody(reply.body);
  throw new CacheError('bad-redirect', 'an unlisted origin may not redirect to a listed one', { status: 403 });
}
