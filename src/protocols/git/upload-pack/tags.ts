/**
 * With `include-tag`, a pack also holds the annotated tags that point into it, so the same request has another answer
 * after a tag is made or deleted. A digest of those tags is therefore part of the key.
 */
import { createHash } from 'node:crypto';
import { collectBody, isOutage, jsonReply, type Reply } from '../../../base/http.ts';
import { parseJson } from '../../../base/json.ts';
import { MIB } from '../../../base/units.ts';
import { isRefusal } from '../../../engine/grants.ts';
import type { CachePlan, Call } from '../../../engine/plan.ts';
import { FetchAnswerDecoder, linesAmong } from '../../../git/fetch-answer.ts';
import { type Ref, TAG_PREFIX } from '../../../git/refs.ts';
import { encodeShallowRound } from '../../../git/requests.ts';
import { serviceCall } from '../../../git/smart-http.ts';
import type { FetchRequest } from '../../../git/upload-pack-request.ts';
import { dialectOfServer, MAX_IDS_PER_PROOF } from '../access/objects.ts';
import { resolveCommits } from '../mirror/ancestry.ts';
import { isAnnotatedTag, type Listing, tagLine } from '../refs/listing.ts';
import { listingIn, loadOwnListing, type OwnListingOptions, ownListingRequest } from '../refs/own-listing.ts';
import type { Remote } from '../remote.ts';
import type { GitTransport } from '../transport.ts';

export interface FetchTags {
  readonly digest: string;
  /** Whether a server with the tags of this listing would make the same pack. */
  matches(listing: Listing | undefined): boolean;
}

const MAX_TARGETS_BYTES = 2 * MIB;

/** A client that speaks v0 may do so because its origin knows nothing newer. */
export function tagListingOptions({ version, objectFormat }: FetchRequest): OwnListingOptions {
  return { version, prefixes: [TAG_PREFIX], objectFormat: version === 2 ? objectFormat : undefined };
}

/** Asks the origin now, and shares the answer with nobody. */
export async function listTags(
  transport: GitTransport,
  fetch: FetchRequest,
  signal: AbortSignal,
): Promise<Listing | undefined> {
  const request = ownListingRequest(transport, tagListingOptions(fetch));
  return listingIn(await request.ask(signal), request);
}

function annotatedTags({ refs }: Listing): (Ref & { readonly peeled: string })[] {
  return [...(refs?.values() ?? [])].filter(isAnnotatedTag);
}

/** A branch's tip is a commit, and a mirror knows what its own objects are. */
async function knownToBeCommits({ context, location }: Remote, listing: Listing): Promise<boolean> {
  const targets = new Set(annotatedTags(listing).map(({ peeled }) => peeled));
  for (const { name, id } of listing.refs?.values() ?? []) if (name.startsWith('refs/heads/')) targets.delete(id);
  if (targets.size === 0) return true;
  const mirror = context.mirrors.ready(location);
  const commits = mirror && (await resolveCommits(mirror, [...targets]).catch(() => undefined));
  return commits?.every(Boolean) ?? false;
}

/** A listing does not say what a tag points to. The first round of a depth-1 fetch names each one that is a commit. */
async function askForTreesAndBlobs(remote: Remote, listing: Listing, signal: AbortSignal): Promise<Reply> {
  if (await knownToBeCommits(remote, listing)) return jsonReply(200, []);
  const tags = annotatedTags(listing);
  const body = encodeShallowRound([...new Set(tags.map(({ id }) => id))], 1, dialectOfServer(listing.server).flags);
  const { endpoint, method, headers } = serviceCall({ version: 0, body });
  const reply = await remote.send(endpoint, { method, headers: remote.headersWith(headers), body, signal });
  if (isOutage(reply.status) || isRefusal(reply.status)) return reply;
  const answer = await collectBody(reply.body, MAX_TARGETS_BYTES);
  const lines = linesAmong([...new FetchAnswerDecoder({ version: 0, sideband: 'none' }).decode(answer)]);
  const commits = new Set(lines.map((line) => line.replace(/^shallow /, '')));
  // From a server that does not understand the request, that is every tag, which costs hits and never a wrong pack.
  return jsonReply(
    200,
    [...new Set(tags.map(({ peeled }) => peeled))].filter((id) => !commits.has(id ?? '')),
  );
}

/** Those targets of the listing's tags that are known to be commits. The origin is asked once for each set of tags. */
async function taggedCommits(
  remote: Remote,
  listing: Listing,
  wants: ReadonlySet<string>,
  call: Call,
): Promise<Set<string>> {
  const tags = annotatedTags(listing);
  if (tags.every(({ peeled }) => wants.has(peeled)) || tags.length > MAX_IDS_PER_PROOF) return new Set();
  const plan: CachePlan = {
    kind: 'cache',
    holds: 'record',
    address: {
      scope: remote.location.name,
      key: ['git-tag-targets', '1', remote.url, listing.tagsDigest],
      lifetime: 'fixed',
    },
    subject: remote.subject,
    // Only a caller who was shown these very tags comes here.
    access: undefined,
    source: {
      kind: 'source',
      checksAccess: false,
      recordable: false,
      open: ({ signal }) => askForTreesAndBlobs(remote, listing, signal),
      admit: ({ status }) => (status === 200 ? { status, headers: {} } : { declined: 'origin-status' }),
    },
  };
  try {
    const { reply } = await remote.context.cache.load(plan, call);
    const others = parseJson(await collectBody(reply.body, MAX_TARGETS_BYTES));
    if (reply.status !== 200 || !Array.isArray(others)) return new Set();
    const commits = new Set(tags.map(({ peeled }) => peeled));
    for (const id of others) commits.delete(id);
    return commits;
  } catch {
    return new Set();
  }
}

/** Under `deepen 1` the pack's only commits are the wants, so a tag of any other commit makes no difference. */
async function depthOneTags(
  remote: Remote,
  listing: Listing,
  wants: ReadonlySet<string>,
  call: Call,
): Promise<FetchTags> {
  const commits = await taggedCommits(remote, listing, wants, call);
  const digestOf = (each: Listing): string => {
    const relevant = annotatedTags(each).filter(({ peeled }) => wants.has(peeled) || !commits.has(peeled));
    return createHash('sha256').update(relevant.map(tagLine).join('')).digest('hex');
  };
  const digest = digestOf(listing);
  return { digest, matches: (other) => other?.refs !== undefined && digestOf(other) === digest };
}

/** `undefined` if the origin does not list its tags. */
export async function tagsFor(remote: Remote, fetch: FetchRequest, call: Call): Promise<FetchTags | undefined> {
  const listing = remote.view.justListedTags() ?? (await loadOwnListing(remote, tagListingOptions(fetch), call));
  if (!listing) return undefined;
  const wants = new Set(fetch.wants.items);
  const depthOne = fetch.options.get('deepen') === '1' && !fetch.options.has('deepen-relative');
  // A want that is itself a tag brings a commit that is not among the wants.
  if (depthOne && listing.refs && wants.size > 0 && !annotatedTags(listing).some(({ id }) => wants.has(id))) {
    return depthOneTags(remote, listing, wants, call);
  }
  return { digest: listing.tagsDigest, matches: (other) => other?.tagsDigest === listing.tagsDigest };
}
