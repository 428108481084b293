/** Downloads of LFS objects, which are kept for each repository under their id and size. */
import { randomBytes } from 'node:crypto';
import { LRUCache } from 'lru-cache';
import { closeBody, collectBody, filterHeaders, isEncoded, isOutage, type Reply } from '../../../base/http.ts';
import { MIB } from '../../../base/units.ts';
import type { CachePlan } from '../../../engine/plan.ts';
import { digestVerifier } from '../../digest-verifier.ts';
import type { Remote } from '../remote.ts';
import { type DownloadAction, followLink, linkOf, reachability } from './download-action.ts';
import { type DownloadTicket, issueTicket } from './download-ticket.ts';
import {
  BATCH_ENDPOINT,
  LFS_TYPE,
  type LfsObject,
  lfsError,
  MAX_BATCH_BYTES,
  type Offer,
  offerIn,
  parseBatchAnswer,
} from './messages.ts';

export const DOWNLOAD_ENDPOINT = 'info/lfs/cachew';
const MAX_KNOWN_LINK_BYTES = 32 * MIB;
const LINK_OVERHEAD_BYTES = 400;

/** The origin's links behind the tickets that this replica has issued. A repository's requests all reach one replica. */
export class KnownActions {
  readonly #links = new LRUCache<string, DownloadAction>({
    maxSize: MAX_KNOWN_LINK_BYTES,
    sizeCalculation: ({ url, headers, offeredTo }) =>
      JSON.stringify([url, headers, offeredTo.request.headers]).length + LINK_OVERHEAD_BYTES,
    ttl: 1,
    // A link may hold its caller's login, which must not outstay the ticket.
    ttlAutopurge: true,
  });

  remember(link: DownloadAction, ttlMs: number): string {
    const id = randomBytes(12).toString('base64url');
    this.#links.set(id, link, { ttl: Math.ceil(ttlMs) });
    return id;
  }

  find(id: string): DownloadAction | undefined {
    return this.#links.get(id);
  }
}

/** What a ticket may be bound to; a new one takes the first. One that a loan got ends with that loan. */
export function ticketScopes({ url, borrows, access }: Remote): [string, ...string[]] {
  return borrows ? [`${url} ${access.credential}`, url] : [url];
}

export function downloadUrl(remote: Remote, ticket: DownloadTicket): string {
  const { request, location, context } = remote;
  const [scope] = ticketScopes(remote);
  const repository = request.baseUrl + location.prefix + location.path;
  return `${repository}/${DOWNLOAD_ENDPOINT}/${ticket.oid}?ticket=${issueTicket(context.secrets[0], scope, ticket)}`;
}

/** Makes a batch call as the caller, and gives what the origin offers. */
export async function askForOffers(
  remote: Remote,
  objects: readonly LfsObject[],
  signal: AbortSignal,
): Promise<Offer[]> {
  const wanted = objects.map(({ oid, size }) => ({ oid, size }));
  const reply = await remote.send(BATCH_ENDPOINT, {
    method: 'POST',
    headers: remote.headersWith({ accept: LFS_TYPE, 'content-type': LFS_TYPE }),
    body: Buffer.from(JSON.stringify({ operation: 'download', transfers: ['basic'], objects: wanted })),
    signal,
    reads: true,
  });
  const body = await collectBody(reply.body, MAX_BATCH_BYTES);
  const answer = reply.status === 200 ? parseBatchAnswer(body) : undefined;
  return answer?.objects.flatMap((object) => offerIn(answer, object) ?? []) ?? [];
}

async function askForLink(remote: Remote, object: LfsObject, signal: AbortSignal): Promise<DownloadAction | undefined> {
  const [offer] = await askForOffers(remote, [object], signal);
  const link = offer?.oid === object.oid ? linkOf(remote, offer) : undefined;
  return link && (await reachability(remote)(link)) ? link : undefined;
}

/** A store's error page may quote the signed link, and its 401 would make git-lfs ask for a password to the cache. */
function failureFor(reply: Reply): Reply {
  closeBody(reply.body);
  const status = reply.status === 404 || reply.status === 410 || isOutage(reply.status) ? reply.status : 502;
  const retry = filterHeaders(reply.headers, (name) => name === 'retry-after');
  return lfsError(status, `the origin answered ${reply.status} for this object`, retry);
}

/**
 * It has no access check: use it only for a caller with a ticket, or to whom the origin has offered the object. Without a `link`,
 * as after a restart, a miss asks the origin for one.
 */
export function objectPlan(remote: Remote, object: LfsObject, link?: DownloadAction): CachePlan {
  const { oid, size } = object;
  const headers = { 'content-type': 'application/octet-stream', 'cache-control': 'private', etag: `"${oid}"` };
  return {
    kind: 'cache',
    // A caller states the size, and one who states it wrongly must not spoil the others' download.
    address: { scope: remote.location.name, key: ['lfs', remote.url, oid, String(size)], lifetime: 'digest' },
    subject: remote.subject,
    access: undefined,
    source: {
      kind: 'source',
      checksAccess: false,
      recordable: false,
      async open({ signal }) {
        const usable = link ?? (await askForLink(remote, object, signal));
        if (!usable) return lfsError(410, "the origin's link to this object is not known; repeat the batch call");
        const reply = await followLink(usable, signal);
        if (reply.status !== 200) return failureFor(reply);
        const kept = filterHeaders(reply.headers, (name) => name === 'content-encoding' || name === 'content-length');
        return { status: 200, headers: { ...headers, ...kept }, body: reply.body };
      },
      admit(reply) {
        if (reply.status !== 200) return { declined: 'origin-status' };
        if (isEncoded(reply.headers)) return { declined: 'unknown-answer' };
        return { status: 200, headers, sizeBytes: size, verifier: digestVerifier('sha256', oid) };
      },
    },
  };
}
