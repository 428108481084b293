/**
 * A thin pack has deltas against what the client says that it has, and a delta tells much of its base. A mirror may hold
 * commits that the origin would not give this caller, so it believes only those that the caller is known to be allowed.
 */
import { lineOf, PktLineDecoder, pktLine } from '../../../git/pkt-line.ts';
import { reachesCommits } from '../mirror/ancestry.ts';
import type { Mirror } from '../mirror/mirror.ts';
import type { CacheableFetch } from './fetch-access.ts';
import { decodedBody } from './request-body.ts';

/** Git reads each one. With fewer, some packs are only less thin than they could be. */
const MAX_TIPS = 5000;

/** Whether each have that the mirror holds is in the history of the wants, or of the caller's listings. */
async function mayHaveHaves({ remote, fetch }: CacheableFetch, mirror: Mirror): Promise<boolean> {
  if (!fetch.haves.items) return false;
  const listed = remote.view.listings(remote.listingMaxAgeMs).map(({ listing }) => listing.ids);
  const unlisted = fetch.haves.items.filter((id) => !listed.some((ids) => ids.has(id)));
  const unknown = new Set(await mirror.lookup.missing(unlisted));
  const held = unlisted.filter((id) => !unknown.has(id));
  if (held.length === 0) return true;
  const tips = new Set<string>();
  for (const ids of [fetch.wants.items ?? [], ...listed]) {
    for (const id of ids) if (tips.size < MAX_TIPS) tips.add(id);
  }
  return reachesCommits(mirror, [...tips], held);
}

/** In version 2 it is a line, and in version 0 a word of the first want. */
async function* withoutThinPack(request: AsyncIterable<Buffer>): AsyncGenerator<Buffer> {
  const decoder = new PktLineDecoder();
  for await (const chunk of request) {
    const packets: Buffer[] = [];
    for (const { payload, raw } of decoder.decode(chunk)) {
      const words = lineOf(payload).split(' ');
      const kept = words.filter((word) => word !== 'thin-pack');
      if (kept.length === words.length) packets.push(raw);
      else if (kept.length > 0) packets.push(Buffer.from(pktLine(`${kept.join(' ')}\n`)));
    }
    yield Buffer.concat(packets);
  }
}

/** The client's request, as the mirror's git is to read it. */
export async function requestForMirror(request: CacheableFetch, mirror: Mirror): Promise<AsyncIterable<Buffer>> {
  const { remote, body, fetch } = request;
  const asSent = !fetch.options.has('thin-pack') || (await mayHaveHaves(request, mirror));
  const decoded = decodedBody(body, remote.request.headers);
  return asSent ? decoded : withoutThinPack(decoded);
}
