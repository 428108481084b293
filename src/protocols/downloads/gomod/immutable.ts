/** What Go promises never to change is kept for good, once it has shown itself to be that and no error page. */

import { hashParts } from '../../../base/hash.ts';
import { filterHeaders, isEncoded, mediaType, peekBody } from '../../../base/http.ts';
import { KIB } from '../../../base/units.ts';
import { strongEtag } from '../../../origin/validators.ts';
import { parseDirectives, varyNames } from '../../http-cache/cache-control.ts';
import type { Download, DownloadReply } from '../../http-cache/download.ts';
import { mayBeCredential } from '../../http-cache/headers.ts';
import type { ModulePath } from './module-path.ts';

/** Judges the start of a body, which is all of it when it is small. */
export type Recognizer = (start: Buffer) => boolean;

const LOOK_BYTES = 16 * KIB;
const FOR_GOOD = 'max-age=31536000, immutable';

export function recognizerOf({ kind, version }: ModulePath): Recognizer | undefined {
  if (version === undefined) return undefined;
  if (kind === 'zip') return (start) => start.toString('latin1', 0, 4) === 'PK\x03\x04';
  if (kind === 'mod') return (start) => /^\s*module\b/m.test(start.toString());
  // The proxy may resolve even a full version to another, as it does v2.0.0 to v2.0.0+incompatible.
  return (start) => /"Version"\s*:\s*"([^"]*)"/.exec(start.toString())?.[1] === version;
}

function keptForGood(download: Download, reply: DownloadReply): DownloadReply {
  const headers = filterHeaders(reply.headers, (name) => !/^(age|expires|vary)$/.test(name));
  // Proxies seldom send an ETag, and without one a login would download the file again after each `grant-ttl`.
  const etag = strongEtag(headers) ?? `"${hashParts([download.resource]).slice(0, 32)}"`;
  const forAll =
    reply.redirects.length === 0 &&
    parseDirectives(reply.headers['cache-control']).has('public') &&
    !varyNames(reply.headers).some(mayBeCredential);
  // The file is the same wherever a redirect finds it.
  return {
    ...reply,
    redirects: [],
    headers: { ...headers, etag, 'cache-control': forAll ? `public, ${FOR_GOOD}` : FOR_GOOD },
  };
}

export function immutableDownload(download: Download, recognizes: Recognizer): Download {
  return {
    ...download,
    async fetch(ask) {
      const reply = await download.fetch(ask);
      if (reply.status !== 200 || mediaType(reply.headers) === 'text/html' || isEncoded(reply.headers)) return reply;
      // The storage behind a redirect speaks of its signed URL, and only the proxy itself speaks of the file.
      if (reply.redirects.length === 0 && parseDirectives(reply.headers['cache-control']).has('no-store')) return reply;
      if (ask.method === 'HEAD') return keptForGood(download, reply);
      const { start, body } = await peekBody(reply.body, LOOK_BYTES);
      return recognizes(start) ? keptForGood(download, { ...reply, body }) : { ...reply, body };
    },
  };
}
