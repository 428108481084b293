/**
 * Git follows a redirect only at the advertisement. A client that got that from memory has missed the redirect of a
 * repository that has just been renamed, so the cache follows it for the rest of that client's fetch.
 */

import { closeBody, type ReplyHead } from '../../../base/http.ts';
import { ADVERTISEMENT_ENDPOINT, serviceCall } from '../../../git/smart-http.ts';
import type { Remote } from '../remote.ts';

/** The repository's new URL, if `reply` may mean that it has moved within its origin, and it has. */
export async function movedUrl(
  remote: Remote,
  { status }: ReplyHead,
  signal?: AbortSignal,
): Promise<string | undefined> {
  const mayHaveMoved = status === 404 || (status >= 300 && status < 400);
  // The operator's login is lent for the names that the config lists, and no other.
  if (!mayHaveMoved || !remote.advertisedFromMemory || remote.borrows) return undefined;
  const url = `${remote.url}/${ADVERTISEMENT_ENDPOINT}`;
  const headers = remote.headersWith(serviceCall({ version: 2 }).headers);
  const reply = await remote.fetchUrl({ url, method: 'GET', headers, signal }, false);
  closeBody(reply.body);
  const { location = '' } = reply.headers;
  const path = URL.canParse(location, url) && location ? remote.pathAtOrigin(new URL(location, url)) : undefined;
  const suffix = `/${ADVERTISEMENT_ENDPOINT}`;
  if (!path?.endsWith(suffix)) return undefined;
  remote.state.advertisement = undefined;
  return remote.location.origin.url + path.slice(0, -suffix.length);
}
