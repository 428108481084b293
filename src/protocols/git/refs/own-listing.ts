/** Listings that the cache makes for its own use, with a caller's login. */

import { CacheError } from '../../../base/errors.ts';
import { closeBody, type Reply } from '../../../base/http.ts';
import type { Call } from '../../../engine/plan.ts';
import type { ObjectFormat } from '../../../git/object-format.ts';
import { CLONE_PREFIXES, encodeLsRefs } from '../../../git/requests.ts';
import { declineReason, type ProtocolVersion, serviceCall } from '../../../git/smart-http.ts';
import { dialectOfServer, type FetchDialect } from '../access/objects.ts';
import type { Remote } from '../remote.ts';
import type { GitTransport } from '../transport.ts';
import { ADVERTISEMENT_QUERY, covers, type Listing, type ListingRequest, readListing } from './listing.ts';
import { loadListing } from './listing-plan.ts';

export interface OwnListingOptions {
  readonly prefixes: readonly string[];
  /** `undefined` asks for the advertisement, in `version`. */
  readonly objectFormat: ObjectFormat | undefined;
  readonly version: ProtocolVersion;
}

export function ownListingRequest(transport: GitTransport, options: OwnListingOptions): ListingRequest {
  const { prefixes, objectFormat, version } = options;
  const body = objectFormat && encodeLsRefs({ objectFormat, prefixes });
  const { endpoint, method, headers, answerType } = serviceCall({ version, body });
  return {
    key: ['own', String(version), objectFormat ?? '', ...(objectFormat ? prefixes : [])],
    contentType: answerType,
    query: objectFormat ? { prefixes, objectFormat, detailed: true } : ADVERTISEMENT_QUERY,
    forClient: false,
    ask: (signal) =>
      transport.send(endpoint, { method, headers: transport.headersWith(headers), body, signal, compressible: true }),
  };
}

/** Takes over the reply. `undefined` unless it is a whole listing. */
export async function listingIn(reply: Reply, { contentType, query }: ListingRequest): Promise<Listing | undefined> {
  if (!declineReason(reply, contentType)) return readListing(reply.body, query);
  closeBody(reply.body);
  return undefined;
}

export async function loadOwnListing(
  remote: Remote,
  options: OwnListingOptions,
  call: Call,
): Promise<Listing | undefined> {
  const request = ownListingRequest(remote, options);
  return listingIn((await loadListing(remote, request, call)).reply, request);
}

/** HEAD, the branches and the tags as the caller sees them now, in whichever version the origin speaks. */
export async function listCloneRefs(remote: Remote, call: Call): Promise<Listing> {
  const load = (objectFormat: ObjectFormat | undefined): Promise<Listing | undefined> =>
    loadOwnListing(remote, { prefixes: CLONE_PREFIXES, objectFormat, version: 2 }, call);
  const first = await load(remote.server?.objectFormat);
  const listing = first && !covers(first, 'HEAD') ? await load(first.server.objectFormat) : first;
  if (listing) return listing;
  throw new CacheError('refs-unknown', 'the origin did not list its refs', { status: 502 });
}

/** For a request that is no fetch, and so does not show what the origin speaks. */
export async function dialectOfOrigin(remote: Remote, call: Call): Promise<FetchDialect> {
  const known = remote.server ?? remote.view.listings(remote.listingMaxAgeMs)[0]?.listing.server;
  return dialectOfServer(known ?? (await listCloneRefs(remote, call)).server);
}
