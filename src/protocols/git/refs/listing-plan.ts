/**
 * Ref listings: the advertisement and `ls-refs`. Each comes from a request that the origin got after its caller arrived,
 * unless the config says otherwise. Callers with one credential who wait together share that request.
 */

import { hasCode } from '../../../base/errors.ts';
import {
  bodyStream,
  chunksOf,
  closeBody,
  type HeaderMap,
  mediaType,
  peekBody,
  type Reply,
} from '../../../base/http.ts';
import { quotedStart } from '../../../base/text.ts';
import { KIB } from '../../../base/units.ts';
import { isRefusal } from '../../../engine/grants.ts';
import type { Answer, CachePlan, Call, EntryHead, Freshness, Outcome, Plan, Verifier } from '../../../engine/plan.ts';
import type { RequestBody } from '../../../engine/request.ts';
import { pktLine } from '../../../git/pkt-line.ts';
import { declineReason, RESULT_TYPE } from '../../../git/smart-http.ts';
import type { LsRefsRequest } from '../../../git/upload-pack-request.ts';
import { copyForOutage, outageCopyPlan } from '../access/outage-listings.ts';
import { type Remote, SILENT_ORIGIN_MS, storedHeaders } from '../remote.ts';
import { ListingBuilder, type ListingRequest, NO_REF } from './listing.ts';

export const FRESH_REFS: Outcome = { result: 'pass', reason: 'fresh-refs' };

interface StoredListing extends Answer {
  /** When the origin was asked, for an answer that comes from the store. */
  readonly checkedAtMs?: number;
}

/** An answer that is no listing is shared within its batch if it is this short. */
const MAX_SHARED_REFUSAL_BYTES = 16 * KIB;

/** Reads a listing on its way to its callers, and notes it before any of them can act on it. */
class ListingVerifier implements Verifier {
  readonly #remote: Remote;
  readonly #request: ListingRequest;
  readonly #askedAtMs: number;
  readonly #builder: ListingBuilder;
  #declined: string | undefined;
  #noted = false;

  constructor(remote: Remote, request: ListingRequest, askedAtMs: number) {
    this.#remote = remote;
    this.#request = request;
    this.#askedAtMs = askedAtMs;
    this.#builder = new ListingBuilder(request.query);
  }

  get shareable(): boolean {
    return this.#builder.parser.begun && !this.#declined;
  }

  push(chunk: Buffer): Buffer[] {
    if (this.#declined) return [chunk];
    try {
      this.#builder.push(chunk);
    } catch (error) {
      this.#declined = hasCode(error, 'git-server-error') ? 'origin-error' : 'unknown-answer';
      this.#remote.view.forgetTags();
      if (this.#declined === 'origin-error') void this.#remote.context.outages.markRefused(this.#remote);
    }
    if (this.#builder.parser.whole && !this.#noted && !this.#declined) this.#note();
    return [chunk];
  }

  end(): { tail: Buffer[]; declined: string | undefined } {
    return { tail: [], declined: this.#declined ?? (this.#builder.parser.whole ? undefined : 'unknown-answer') };
  }

  #note(): void {
    const { query, forClient } = this.#request;
    this.#noted = true;
    const holdsRefs = query.objectFormat !== undefined || this.#builder.parser.version === 0;
    if (holdsRefs) this.#remote.noteListing(this.#builder.finish(), this.#askedAtMs, forClient);
  }
}

function freshnessOf({ settings: { refsMaxAge }, context }: Remote): Freshness {
  const { staleIfError } = context.config;
  return {
    // An answer that was already on its way may be from before a push that this caller has seen.
    joinWindowMs: refsMaxAge - 1,
    batched: true,
    judge: (head, nowMs) => (refsMaxAge > 0 && nowMs - head.checkedAtMs < refsMaxAge ? 'fresh' : 'stale'),
    patienceMs: SILENT_ORIGIN_MS,
    survivesOutage: (head, nowMs) => staleIfError > 0 && nowMs - head.checkedAtMs < refsMaxAge + staleIfError,
  };
}

function sharedPlan(remote: Remote, request: ListingRequest): CachePlan {
  const { access, location, subject } = remote;
  return {
    kind: 'cache',
    holds: 'listing',
    address: {
      scope: location.name,
      key: ['git-refs', remote.url, ...request.key],
      lifetime: remote.keepsRefs ? 'mutable' : 'transient',
      privateTo: access.credential,
    },
    subject,
    access,
    freshness: freshnessOf(remote),
    source: {
      kind: 'source',
      checksAccess: true,
      recordable: false,
      async open({ signal }) {
        const reply = await request.ask(signal);
        if (declineReason(reply, request.contentType)) {
          return { ...reply, body: (await peekBody(reply.body, MAX_SHARED_REFUSAL_BYTES)).body };
        }
        return copyForOutage(remote, request, reply);
      },
      admit(reply, askedAtMs) {
        const declined = declineReason(reply, request.contentType);
        if (declined) return { declined };
        const verifier = new ListingVerifier(remote, request, askedAtMs);
        return { status: 200, headers: storedHeaders(request.contentType), verifier };
      },
    },
  };
}

/** A stored listing may be older than this process, so it is noted again as it is sent. */
function noting(remote: Remote, request: ListingRequest, reply: Reply, askedAtMs: number): Reply {
  const verifier = new ListingVerifier(remote, request, askedAtMs);
  async function* chunks(): AsyncGenerator<Buffer> {
    for await (const chunk of chunksOf(reply.body)) yield* verifier.push(chunk);
  }
  return { ...reply, body: bodyStream(chunks(), () => closeBody(reply.body)) };
}

async function loadShared(remote: Remote, request: ListingRequest, call: Call): Promise<StoredListing> {
  let checkedAtMs = 0;
  const present = (head: EntryHead): HeaderMap => {
    checkedAtMs = head.checkedAtMs;
    return head.headers;
  };
  const inOutage = async (): Promise<Plan | undefined> => {
    const copy = await outageCopyPlan(remote, request);
    return copy && { ...copy, present };
  };
  const plan = { ...sharedPlan(remote, request), present, inOutage };
  const { reply, outcome } = await remote.context.cache.load(plan, call);
  if (outcome.result === 'hit' || outcome.result === 'stale') return { reply, outcome, checkedAtMs };
  if (outcome.result === 'collapsed') return { reply, outcome: { result: 'pass', reason: 'shared-refs' } };
  if (!outcome.stored && reply.status === 200) remote.view.forgetTags();
  return { reply, outcome: remote.keepsRefs && outcome.stored ? outcome : FRESH_REFS };
}

/** Close the answer's body. */
export async function loadListing(remote: Remote, request: ListingRequest, call: Call): Promise<Answer> {
  if (call.observing) return { reply: await request.ask(call.signal), outcome: FRESH_REFS };
  const { reply, outcome, checkedAtMs } = await loadShared(remote, request, call);
  return { reply: checkedAtMs === undefined ? reply : noting(remote, request, reply, checkedAtMs), outcome };
}

/**
 * Git shows a refusal's text only for the advertisement. When that came from memory, the refusal meets `ls-refs`, where
 * git would say no more than "RPC failed".
 */
async function inGitsWords(remote: Remote, reply: Reply): Promise<Reply> {
  const hidden = remote.advertisedFromMemory && remote.request.headers['user-agent']?.startsWith('git/');
  if (!hidden || !isRefusal(reply.status) || reply.status === 401) return reply;
  const text = mediaType(reply.headers) === 'text/plain' ? await quotedStart(chunksOf(reply.body)) : '';
  closeBody(reply.body);
  const words = text || (reply.status === 403 ? 'access denied' : 'repository not found');
  const body = Buffer.from(pktLine(`ERR ${words} (the origin answered ${reply.status})\n`));
  return { status: 200, headers: storedHeaders(RESULT_TYPE), body };
}

export function lsRefsPlan(
  remote: Remote,
  body: RequestBody,
  { key, objectFormat, prefixes, options }: LsRefsRequest,
): Plan {
  const request: ListingRequest = {
    key: ['ls-refs', ...key],
    contentType: RESULT_TYPE,
    query: { prefixes: prefixes ?? [NO_REF], objectFormat, detailed: options.has('peel') && options.has('symrefs') },
    forClient: true,
    ask: (signal) => remote.post(body, { headers: remote.headersForFill(), signal, compressible: true }),
  };
  return {
    kind: 'deferred',
    async next(call) {
      const { reply, outcome } = await loadListing(remote, request, call);
      // It may have shown the client a tag that no listing here has.
      if (!prefixes) remote.view.forgetTags();
      return { kind: 'reply', reply: await inGitsWords(remote, reply), outcome };
    },
  };
}
