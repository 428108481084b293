/** The two kinds of path whose lifetime is known, whatever the origin's headers say: one never changes, and one may at any moment. */
import { hashParts } from '../../base/hash.ts';
import { filterHeaders, type HeaderMap, isEncoded, mediaType, peekBody } from '../../base/http.ts';
import { KIB } from '../../base/units.ts';
import type { CacheRequest } from '../../engine/request.ts';
import { strongEtag } from '../../origin/validators.ts';
import { parseDirectives, varyNames } from './cache-control.ts';
import type { Download, DownloadReply } from './download.ts';
import { mayBeCredential, withoutLifetime } from './headers.ts';

/** Judges the start of a body, which is all of it when it is small. */
export type Recognizer = (start: Buffer) => boolean;

const LOOK_BYTES = 16 * KIB;
export const FOR_GOOD = 'max-age=31536000, immutable';

function withHeaders(reply: DownloadReply, change: (headers: HeaderMap) => HeaderMap): DownloadReply {
  return { ...reply, headers: change(reply.headers), ...(reply.received && { received: change(reply.received) }) };
}

function withoutFreshness(headers: HeaderMap): HeaderMap {
  return filterHeaders(headers, (name) => !/^(cache-control|age|expires)$/.test(name));
}

/** Maven says `no-cache` with every request, and pip and apt `max-age=0` with every one for an index. */
export function withoutWishes(request: CacheRequest): CacheRequest {
  return {
    ...request,
    headers: filterHeaders(request.headers, (name) => name !== 'cache-control' && name !== 'pragma'),
  };
}

function keptForGood(download: Download, reply: DownloadReply): DownloadReply {
  // Go proxies seldom send an ETag, and without one a login would download the file again after each `grant-ttl`.
  const etag = strongEtag(reply.headers) ?? `"${hashParts([download.resource]).slice(0, 32)}"`;
  const forAll =
    reply.redirects.length === 0 &&
    parseDirectives(reply.headers['cache-control']).has('public') &&
    !varyNames(reply.headers).some(mayBeCredential);
  // The file is the same wherever a redirect finds it.
  const lifetime = { etag, 'cache-control': forAll ? `public, ${FOR_GOOD}` : FOR_GOOD };
  return withHeaders({ ...reply, redirects: [] }, (headers) => ({
    ...filterHeaders(headers, (name) => !/^(age|expires|vary)$/.test(name)),
    ...lifetime,
  }));
}

/** Kept for good, once its start has shown it to be the file and no error page. */
export function immutableDownload(download: Download, recognizes: Recognizer): Download {
  return {
    ...download,
    async fetch(ask) {
      const reply = await download.fetch(ask);
      if (reply.status === 304) return withHeaders(reply, withoutFreshness);
      if (reply.status !== 200 || mediaType(reply.headers) === 'text/html' || isEncoded(reply.headers)) return reply;
      // The storage behind a redirect speaks of its signed URL, and only the origin itself speaks of the file.
      if (reply.redirects.length === 0 && parseDirectives(reply.headers['cache-control']).has('no-store')) return reply;
      if (ask.method === 'HEAD') return keptForGood(download, reply);
      const { start, body } = await peekBody(reply.body, LOOK_BYTES);
      return recognizes(start) ? keptForGood(download, { ...reply, body }) : { ...reply, body };
    },
  };
}

/** Good for `default-ttl` alone, though the origin may promise more. What it forbids storing is still not stored. */
export function revalidatedDownload(download: Download): Download {
  const forget = (headers: HeaderMap): HeaderMap => {
    const directives = parseDirectives(headers['cache-control']);
    return directives.has('no-store') || directives.has('private') ? headers : withoutFreshness(headers);
  };
  return {
    ...download,
    direct: false,
    fetch: async (ask) => withHeaders(await download.fetch(ask), forget),
    present: (headers) => withoutLifetime(download.present?.(headers) ?? headers),
  };
}
