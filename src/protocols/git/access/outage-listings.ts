/**
 * A stored listing belongs to one credential, so a job with a token of its own has none to ride out an outage with. The
 * callers for whom the policy answers in an outage therefore share one more copy, which is served at no other time.
 */

import { CacheError, toCacheError } from '../../../base/errors.ts';
import { bodyStream, chunksOf, closeBody, isOutage, type Reply } from '../../../base/http.ts';
import { MIB } from '../../../base/units.ts';
import type { Answer, EntryAddress } from '../../../engine/plan.ts';
import { readEntry } from '../../stored-entry.ts';
import { type ListingRequest, readListing } from '../refs/listing.ts';
import { type Remote, storedHeaders } from '../remote.ts';

export interface StoredListing extends Answer {
  /** When the origin was asked, for an answer that comes from the store. */
  readonly checkedAtMs?: number;
}

/** About 100,000 refs. */
const MAX_COPY_BYTES = 8 * MIB;

function addressOf({ location, url }: Remote, { key }: ListingRequest): EntryAddress {
  return { scope: location.name, key: ['git-outage-refs', url, ...key], lifetime: 'mutable' };
}

/** Keeps a copy of an answer as it is read, if it turns out to be a whole listing. */
export function copyForOutage(remote: Remote, request: ListingRequest, reply: Reply): Reply {
  const { query, contentType } = request;
  if (!remote.allowedInOutage) return reply;
  async function* chunks(): AsyncGenerator<Buffer> {
    const copies: Buffer[] = [];
    let sizeBytes = 0;
    for await (const chunk of chunksOf(reply.body)) {
      sizeBytes += chunk.length;
      if (sizeBytes <= MAX_COPY_BYTES) copies.push(Buffer.from(chunk));
      yield chunk;
    }
    const body = Buffer.concat(copies);
    if (sizeBytes > MAX_COPY_BYTES || !(await readListing(body, query))) return;
    const head = { status: 200, headers: storedHeaders(contentType) };
    // Nobody waits for it, and a failure costs only what an outage would have been spared.
    remote.context.cache.put(addressOf(remote, request), head, body).catch(() => {});
  }
  return { ...reply, body: bodyStream(chunks(), () => closeBody(reply.body)) };
}

async function loadCopy(remote: Remote, request: ListingRequest): Promise<StoredListing | undefined> {
  const { cache, config, outages } = remote.context;
  if (!(await outages.trusts(remote))) return undefined;
  const entry = await readEntry(cache, addressOf(remote, request), remote.subject, MAX_COPY_BYTES);
  if (!entry || Date.now() - entry.head.checkedAtMs >= remote.settings.refsMaxAge + config.staleIfError)
    return undefined;
  const { status, headers, checkedAtMs } = entry.head;
  return {
    reply: { status, headers, body: entry.body },
    outcome: { result: 'stale', reason: 'origin-outage' },
    checkedAtMs,
  };
}

/** Runs `load`, unless the origin is out and the shared copy can answer. */
export async function orCopyInOutage(
  remote: Remote,
  request: ListingRequest,
  load: () => Promise<StoredListing>,
): Promise<StoredListing> {
  // With a silent origin, `load` would wait out `idle-timeout`.
  const out = (await remote.context.cache.checkAccess(remote.access).catch(() => undefined))?.kind === 'outage';
  const early = out ? await loadCopy(remote, request) : undefined;
  if (early) return early;
  const answer = await load().catch(toCacheError);
  const failed = isOutage(answer instanceof CacheError ? answer.status : answer.reply.status);
  const copy = failed ? await loadCopy(remote, request) : undefined;
  if (answer instanceof CacheError) return copy ?? Promise.reject(answer);
  if (copy) closeBody(answer.reply.body);
  return copy ?? answer;
}
