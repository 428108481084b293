/**
 * The one rule for git: a caller gets an object only if the origin would give it to that caller. A grant on the
 * repository's name is not enough, since names are reused, commits are pruned, and some origins hide refs.
 *
 * What the caller's own recent listing shows needs no more proof. For anything else the origin is asked, as the caller,
 * for those objects by a client that has them already: it checks the wants, and sends an empty pack.
 */
import { CacheError } from '../../../base/errors.ts';
import { hashParts } from '../../../base/hash.ts';
import { closeBody, isOutage, peekBody, type Reply, type ReplyHead, textReply } from '../../../base/http.ts';
import { KIB } from '../../../base/units.ts';
import type { Access, Claim } from '../../../engine/plan.ts';
import { FetchAnswerDecoder, linesAmong } from '../../../git/fetch-answer.ts';
import { isObjectId, type ObjectFormat } from '../../../git/object-format.ts';
import type { ServerTraits } from '../../../git/refs.ts';
import { encodeFetch, sidebandAmong } from '../../../git/requests.ts';
import { declineReason, type ProtocolVersion, RESULT_TYPE, serviceCall } from '../../../git/smart-http.ts';
import type { FetchRequest } from '../../../git/upload-pack-request.ts';
import type { Remote } from '../remote.ts';

/** Which request a proof is modelled on, since an origin may speak only one version. */
export interface FetchDialect {
  readonly version: ProtocolVersion;
  readonly objectFormat: ObjectFormat;
  /** Version 0 capabilities that the origin is known to take. */
  readonly flags: readonly string[];
}

/** `git http-backend` takes a request of up to 10 MiB, and each id goes in twice. */
export const MAX_IDS_PER_PROOF = 20_000;
const MAX_REQUESTS_TO_SORT = 32;
/** Dulwich's server fails a request that lacks any of the last three. */
const V0_FLAGS = ['multi_ack', 'multi_ack_detailed', 'side-band', 'side-band-64k', 'ofs-delta', 'thin-pack'];

export function dialectOfFetch({ version, objectFormat, options }: FetchRequest): FetchDialect {
  return { version, objectFormat, flags: version === 0 ? V0_FLAGS.filter((flag) => options.has(flag)) : [] };
}

export function dialectOfServer({ version, objectFormat, capabilities }: ServerTraits): FetchDialect {
  const wanted = [sidebandAmong(capabilities), 'multi_ack_detailed', 'ofs-delta', 'thin-pack'];
  return { version, objectFormat, flags: version === 0 ? capabilities.filter((name) => wanted.includes(name)) : [] };
}

/** A server checks every want before it acknowledges anything or begins the pack. */
function acceptsWants({ version, flags }: FetchDialect, reply: ReplyHead, start: Buffer): boolean {
  if (declineReason(reply, RESULT_TYPE)) return false;
  const banded = version === 2 || sidebandAmong(flags) !== undefined;
  const decoder = new FetchAnswerDecoder({ version, sideband: banded ? 'pack' : 'none' });
  try {
    const parts = [...decoder.decode(start)];
    const acknowledged = version === 0 && linesAmong(parts).some((line) => line.startsWith('ACK '));
    return decoder.state !== 'failed' && (acknowledged || parts.some(({ kind }) => kind === 'pack'));
  } catch {
    return false;
  }
}

/** Dulwich's server, which speaks version 0, refuses a want with a 500. That is no outage if it still lists its refs. */
async function withoutFalseOutage(
  remote: Remote,
  dialect: FetchDialect,
  reply: Reply,
  signal: AbortSignal,
): Promise<Reply> {
  if (reply.status !== 500 || dialect.version !== 0) return reply;
  closeBody(reply.body);
  const listing = await remote.access.probe(signal);
  if (listing.status !== 200) return listing;
  closeBody(listing.body);
  return textReply(400, 'cachew: the origin does not give these objects');
}

function unlisted(remote: Remote, ids: readonly string[], graceMs = 0): readonly string[] {
  const shown = remote.view.listings(remote.listingMaxAgeMs + graceMs, graceMs > 0);
  return ids.filter((id) => !shown.some(({ listing }) => listing.ids.has(id)));
}

/** Something that is proved by other means, and remembered like a proof of objects. */
export function rememberedClaim(remote: Remote, id: string): Claim {
  return {
    id: () => id,
    holds: (graceMs) => remote.view.hasProof(id, remote.settings.grantTtl + graceMs, graceMs > 0),
    prove: (askedAtMs) => remote.view.noteProof(id, askedAtMs),
  };
}

/** The access that a caller needs for these objects and all that they reach. There are at most `MAX_IDS_PER_PROOF`. */
export function objectAccess(remote: Remote, ids: readonly string[], dialect: FetchDialect): Access & { claim: Claim } {
  const { outages } = remote.context;
  const distinct = [...new Set(ids)];
  let remembered: Claim | undefined;
  // Most fetches want what they have just listed, and need no digest of it.
  const proof = (): Claim => {
    remembered ??= rememberedClaim(remote, hashParts(distinct.toSorted()));
    return remembered;
  };
  const own: Pick<Access, 'openInOutage' | 'probe' | 'provenBy'> & { claim: Claim } = {
    claim: {
      id: () => proof().id(),
      holds: (graceMs) => unlisted(remote, distinct, graceMs).length === 0 || proof().holds(graceMs),
      prove(askedAtMs) {
        proof().prove(askedAtMs);
        outages.noteGiven(remote, distinct);
      },
    },
    openInOutage: () => outages.allowsObjects(remote, distinct),
    async probe(signal) {
      const lacking = unlisted(remote, distinct);
      // With nothing lacking, it is the grant that has run out.
      const wants = lacking.length > 0 ? lacking : distinct.slice(0, 1);
      const body = encodeFetch({ ...dialect, flags: [...dialect.flags, 'no-progress'], wants, haves: wants });
      const { endpoint, method, headers } = serviceCall({ version: dialect.version, body });
      const reply = await remote.send(endpoint, { method, headers: remote.headersWith(headers), body, signal });
      if (reply.status !== 200) return withoutFalseOutage(remote, dialect, reply, signal);
      const peeked = await peekBody(reply.body, KIB);
      if (!acceptsWants(dialect, reply, peeked.start)) {
        remote.view.dropProof(proof().id());
        outages.noteWithheld(remote, wants);
      }
      return { ...reply, body: peeked.body };
    },
    provenBy: (reply, start) => acceptsWants(dialect, reply, start),
  };
  // In Node 20, adding a key to an object that a spread made costs microseconds.
  return Object.assign({}, remote.access, own);
}

/** For any number of objects. It throws if the origin is out and nothing stands in for it. */
export async function mayHaveAll(
  remote: Remote,
  batches: AsyncIterable<Iterable<string>> | Iterable<Iterable<string>>,
  dialect: FetchDialect,
): Promise<boolean> {
  const admitted = async (ids: readonly string[]): Promise<boolean> => {
    if (!ids.every((id) => isObjectId(id, dialect.objectFormat))) return false;
    const refusal = await remote.context.cache.refusalOf(objectAccess(remote, ids, dialect));
    if (!refusal || !isOutage(refusal.status)) return !refusal;
    throw new CacheError('origin-outage', `the origin answered ${refusal.status}`, { status: refusal.status });
  };
  const pending = new Set<string>();
  for await (const batch of batches) {
    for (const id of batch) {
      if (pending.add(id).size < MAX_IDS_PER_PROOF) continue;
      if (!(await admitted([...pending]))) return false;
      pending.clear();
    }
  }
  return pending.size === 0 || admitted([...pending]);
}

/** Those of `ids` that the origin would not give the caller, found by halving. It throws if there are too many to find. */
export async function withheldAmong(
  remote: Remote,
  ids: readonly string[],
  dialect: FetchDialect,
): Promise<Set<string>> {
  const withheld = new Set<string>();
  const groups = [[...new Set(ids)]];
  for (let requests = 0, group = groups.pop(); group; group = groups.pop()) {
    if (++requests > MAX_REQUESTS_TO_SORT) {
      throw new CacheError('objects-withheld', 'the origin does not give this caller many of these objects', {
        status: 403,
      });
    }
    if (await mayHaveAll(remote, [group], dialect)) continue;
    if (group.length === 1) withheld.add(group[0] as string);
    else groups.push(group.splice(group.length >> 1), group);
  }
  return withheld;
}
