/** A fetch that the cache can answer, and which objects its caller must be allowed. */

import { hashParts } from '../../../base/hash.ts';
import type { Access } from '../../../engine/plan.ts';
import type { RequestBody } from '../../../engine/request.ts';
import { type FetchRequest, INFINITE_DEPTH } from '../../../git/upload-pack-request.ts';
import { dialectOfFetch, MAX_IDS_PER_PROOF, mayHaveAll, objectAccess, rememberedClaim } from '../access/objects.ts';
import type { Remote } from '../remote.ts';
import { idsInBody } from './request-body.ts';
import type { FetchTags } from './tags.ts';

/** A fetch that the pack cache can answer. */
export interface CacheableFetch {
  readonly remote: Remote;
  readonly body: RequestBody;
  readonly fetch: FetchRequest;
  /** With `include-tag`. */
  readonly tags: FetchTags | undefined;
  /** What a caller needs to be given the answer by anyone but the origin. */
  readonly access: Access;
}

export function unshallows({ options }: FetchRequest): boolean {
  return options.get('deepen') === String(INFINITE_DEPTH);
}

/** `--unshallow` and `--deepen` also bring the history behind any commit that the client says is its boundary. */
function followsShallows(fetch: FetchRequest): boolean {
  return fetch.shallows.count > 0 && (unshallows(fetch) || fetch.options.has('deepen-relative'));
}

/** `undefined` for a fetch that names too many objects for one proof. */
export function fetchAccess(remote: Remote, fetch: FetchRequest): Access | undefined {
  const wants = fetch.wants.items;
  const shallows = followsShallows(fetch) ? fetch.shallows.items : [];
  if (!wants || !shallows || wants.length + shallows.length > MAX_IDS_PER_PROOF) return undefined;
  return objectAccess(remote, shallows.length > 0 ? [...wants, ...shallows] : wants, dialectOfFetch(fetch));
}

/** The origin has begun to send this caller the pack. It ignores a shallow commit that it does not know or show. */
export function noteWantsGiven(remote: Remote, fetch: FetchRequest, askedAtMs: number): void {
  const wants = fetch.wants.items;
  if (wants) objectAccess(remote, wants, dialectOfFetch(fetch)).claim.prove(askedAtMs);
}

/** Proves the objects of a long fetch in parts. The plain grant then suffices, for this one request. */
export async function provenLongFetch(
  remote: Remote,
  body: RequestBody,
  fetch: FetchRequest,
): Promise<Access | undefined> {
  const claim = rememberedClaim(remote, hashParts(fetch.key));
  if (claim.holds(0)) return remote.access;
  const askedAtMs = Date.now();
  const ids = idsInBody(body, remote.request.headers, followsShallows(fetch) ? ['want', 'shallow'] : ['want']);
  if (!(await mayHaveAll(remote, ids, dialectOfFetch(fetch)))) return undefined;
  claim.prove(askedAtMs);
  return remote.access;
}
