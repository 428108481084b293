/**
 * A stored listing belongs to one credential, so a job with a token of its own has none to ride out an outage with. The
 * callers for whom the policy answers in an outage therefore share one more copy, which is served at no other time.
 */

import { bodyStream, chunksOf, closeBody, type Reply, textReply } from '../../../base/http.ts';
import { MIB } from '../../../base/units.ts';
import { type CachePlan, type EntryAddress, replyPlan } from '../../../engine/plan.ts';
import { heldOnlyPlan } from '../../stored-entry.ts';
import { type ListingRequest, readListing } from '../refs/listing.ts';
import { type Remote, storedHeaders } from '../remote.ts';
import { VOUCHED_CALLERS } from './outage-records.ts';

/** About 100,000 refs. */
const MAX_COPY_BYTES = 8 * MIB;

function addressOf({ location, url }: Remote, { key }: ListingRequest): EntryAddress {
  return {
    scope: location.name,
    key: ['git-outage-refs', url, ...key],
    lifetime: 'mutable',
    privateTo: VOUCHED_CALLERS,
  };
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

/** The plan that serves the shared copy, if this caller may have it in an outage. */
export async function outageCopyPlan(remote: Remote, request: ListingRequest): Promise<CachePlan | undefined> {
  const { cache, config, outages } = remote.context;
  if (!(await outages.trusts(remote))) return undefined;
  const address = addressOf(remote, request);
  const ageMs = Date.now() - ((await cache.peek(address))?.head.checkedAtMs ?? 0);
  if (ageMs >= remote.settings.refsMaxAge + config.staleIfError) return undefined;
  const source = replyPlan('origin-outage', textReply(503, 'cachew: the origin is out, and its refs are not held'));
  return { ...heldOnlyPlan(address, remote.subject), source, foundStale: true };
}
