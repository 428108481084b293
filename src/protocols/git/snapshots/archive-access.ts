/** Serves a snapshot's archive, to a caller whom the origin shows every ref in it, and would give every object. */
import { createHash } from 'node:crypto';
import { CacheError } from '../../../base/errors.ts';
import { chunksOf, closeBody, type HeaderMap, NO_BYTES, textReply } from '../../../base/http.ts';
import { type CachePlan, type Call, type Plan, replyPlan } from '../../../engine/plan.ts';
import type { Ref } from '../../../git/refs.ts';
import {
  archiveOffset,
  LAYOUT_HEADER,
  type Layout,
  memberSpans,
  parseLayout,
  type Span,
  snapshotRefsIn,
  unframed,
} from '../../../git/snapshot-format.ts';
import { heldOnlyPlan } from '../../stored-entry.ts';
import { dialectOfServer, mayHaveAll, rememberedClaim } from '../access/objects.ts';
import type { Listing } from '../refs/listing.ts';
import { listCloneRefs } from '../refs/own-listing.ts';
import type { Remote } from '../remote.ts';
import { snapshotAddress } from './catalog.ts';

export function gonePlan(status: number): Plan {
  return replyPlan('snapshot-gone', textReply(status, 'cachew: this snapshot is no longer held; start again'));
}

/** Only after `mayHaveSnapshot`. */
export function archivePlan(
  { location, subject, access }: Remote,
  id: string,
  gone: number,
  more: HeaderMap = {},
): CachePlan {
  return {
    kind: 'cache',
    address: snapshotAddress(location, 'archive', id),
    subject,
    access,
    source: gonePlan(gone),
    present: ({ headers }) => ({ ...headers, ...more }),
  };
}

/** The refs in the archive reach all that it holds. They are read from it, so a snapshot of any age can be judged. */
async function* refsOf(remote: Remote, id: string, layout: Layout, call: Call): AsyncGenerator<Ref[]> {
  const span = memberSpans(layout).at(-1) as Span;
  const range = { start: archiveOffset(span.start), end: archiveOffset(span.end - 1) + 1 };
  const plan = heldOnlyPlan(snapshotAddress(remote.location, 'archive', id), remote.subject);
  const { reply } = await remote.context.cache.load(plan, call, range);
  const hash = createHash('sha256');
  let [offset, rest] = [range.start, NO_BYTES];
  try {
    for await (const chunk of reply.status === 206 ? chunksOf(reply.body) : []) {
      const pieces = [...unframed(chunk, offset)].map(([, piece]) => piece);
      for (const piece of pieces) hash.update(piece);
      const text = Buffer.concat([rest, ...pieces]);
      const end = text.lastIndexOf('\n') + 1;
      [offset, rest] = [offset + chunk.length, text.subarray(end)];
      yield snapshotRefsIn(text.subarray(0, end));
    }
  } finally {
    closeBody(reply.body);
  }
  if (hash.digest('hex') !== layout.refsSha256) {
    throw new CacheError('snapshot-gone', 'this snapshot is no longer held; start again', { status: 503 });
  }
}

/** False also for a snapshot that is not held. `listed` is the caller's listing, if this request has made one. */
export async function mayHaveSnapshot(remote: Remote, id: string, call: Call, listed?: Listing): Promise<boolean> {
  const claim = rememberedClaim(remote, `snapshot ${id}`);
  if (claim.holds(0)) return true;
  const archive = await remote.context.cache.peek(snapshotAddress(remote.location, 'archive', id));
  const layout = parseLayout(archive?.head.headers[LAYOUT_HEADER] ?? '');
  if (!layout) return false;
  const { refs: shown, server } = listed ?? (await listCloneRefs(remote, call));
  const askedAtMs = Date.now();
  // Stock git gives a hidden ref's commit to whoever knows its id, and a snapshot must not be how they learn it.
  let allShown = true;
  async function* tips(refs: AsyncIterable<Ref[]>): AsyncGenerator<string[]> {
    for await (const some of refs) {
      allShown = some.every(({ name }) => shown?.has(name) ?? true);
      if (!allShown) return;
      yield some.map((ref) => ref.id);
    }
  }
  const allowed =
    (await mayHaveAll(remote, tips(refsOf(remote, id, layout, call)), dialectOfServer(server))) && allShown;
  if (allowed) claim.prove(askedAtMs);
  return allowed;
}
