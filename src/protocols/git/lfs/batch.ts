/** The batch call is the origin's own check of each object, so it always goes there, as the caller. */

import { closeBody, collectBody, filterHeaders, isEncoded, type Reply } from '../../../base/http.ts';
import { MINUTE_MS, SECOND_MS } from '../../../base/units.ts';
import type { PassPlan, Plan } from '../../../engine/plan.ts';
import { bytesOf, pathAndQuery, type RequestBody } from '../../../engine/request.ts';
import type { Remote } from '../remote.ts';
import { downloadUrl, type KnownActions } from './download.ts';
import { linkOf, reachability } from './download-action.ts';
import {
  BATCH_ENDPOINT,
  type BatchAnswer,
  lfsError,
  lifetimeMs,
  MAX_BATCH_BYTES,
  type Offer,
  offerIn,
  parseBatchAnswer,
  parseDownloadRequest,
} from './messages.ts';

const TICKET_LIFETIME_MS = 10 * MINUTE_MS;
/** Git LFS takes a link with only seconds left for an expired one. */
const SHORTEST_TICKET_MS = 30 * SECOND_MS;
/** These describe the origin's body, and the client gets another. */
const BODY_HEADERS = /^(content-length|content-md5|content-digest|digest|etag)$/;

/** The cache's link ends well before the origin's, which must still work when the download starts. */
function ticketLifetimeMs(offer: Offer): number {
  const originMs = lifetimeMs(offer);
  return Math.min(TICKET_LIFETIME_MS, Math.max(originMs / 2, Math.min(originMs, SHORTEST_TICKET_MS)));
}

/** An origin's link may carry the login that it was asked with, so a caller who borrowed that login gets none. */
function withheld(object: unknown): unknown {
  const { oid, size, error } = (object ?? {}) as Record<string, unknown>;
  const message = 'cachew: the cache cannot follow the link to this object; list its host in an origin block';
  return { oid, size, error: error ?? { code: 502, message } };
}

async function throughCache(remote: Remote, links: KnownActions, answer: BatchAnswer): Promise<BatchAnswer> {
  const mayFollow = reachability(remote);
  const objects = answer.objects.map(async (object) => {
    const offer = offerIn(answer, object);
    const link = offer && linkOf(remote, offer);
    const ttlMs = offer ? ticketLifetimeMs(offer) : 0;
    if (!offer || !link || ttlMs < SECOND_MS || !(await mayFollow(link)))
      return remote.borrows ? withheld(object) : object;
    const ticket = { ...offer, expiresAtMs: Date.now() + ttlMs, linkId: links.remember(link, ttlMs) };
    const download = { href: downloadUrl(remote, ticket), expires_in: Math.floor(ttlMs / SECOND_MS) };
    return { oid: offer.oid, size: offer.size, authenticated: true, actions: { download } };
  });
  return { ...answer, objects: await Promise.all(objects) };
}

async function rewritten(remote: Remote, links: KnownActions, reply: Reply): Promise<Reply> {
  if (reply.status !== 200) return reply;
  const body = isEncoded(reply.headers) ? undefined : await collectBody(reply.body, MAX_BATCH_BYTES);
  const answer = body && parseBatchAnswer(body);
  if (!answer) {
    if (!remote.borrows) return { ...reply, body: body ?? reply.body };
    closeBody(reply.body);
    return lfsError(502, "the origin's answer to the batch call was not understood");
  }
  return {
    status: 200,
    headers: { ...filterHeaders(reply.headers, (name) => !BODY_HEADERS.test(name)), 'cache-control': 'no-store' },
    body: Buffer.from(JSON.stringify(await throughCache(remote, links, answer))),
  };
}

async function planForBody(remote: Remote, links: KnownActions, received: RequestBody): Promise<PassPlan> {
  const sent = await bytesOf(received);
  const download = isEncoded(remote.request.headers) ? undefined : parseDownloadRequest(sent);
  // With the operator's login, the origin gets only what was understood here: parsers differ on a key that is repeated.
  const body = download && remote.borrows ? borrowedRequest(download) : sent;
  const headers = { ...(download ? remote.headersForFill() : remote.forwarded), 'content-length': String(body.length) };
  const endpoint = pathAndQuery(BATCH_ENDPOINT, download && remote.borrows ? '' : remote.request.query);
  return {
    kind: 'pass',
    reason: download ? 'lfs-batch' : 'lfs',
    forwardable: false,
    async source({ signal }) {
      const reply = await remote.send(endpoint, {
        method: 'POST',
        headers,
        body,
        signal,
        reads: download !== undefined,
      });
      return download ? rewritten(remote, links, reply) : reply;
    },
  };
}

function borrowedRequest({ objects, ref, hash_algo }: Record<string, unknown>): Buffer {
  return Buffer.from(JSON.stringify({ operation: 'download', transfers: ['basic'], objects, ref, hash_algo }));
}

export function batchPlan(remote: Remote, links: KnownActions): Plan {
  return { kind: 'read-body', limitBytes: MAX_BATCH_BYTES, next: (body) => planForBody(remote, links, body) };
}
