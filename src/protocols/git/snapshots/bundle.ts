/** `snapshot.bundle?base=SHA`: what takes a client that cannot catch up by itself from a snapshot to the origin's HEAD. */
import { CacheError } from '../../../base/errors.ts';
import { bodyStream, NO_BYTES, type Reply } from '../../../base/http.ts';
import { type Call, type Plan, replyPlan } from '../../../engine/plan.ts';
import { isObjectId } from '../../../git/object-format.ts';
import { BRANCH_PREFIX, type Head } from '../../../git/refs.ts';
import { reachesCommits } from '../mirror/ancestry.ts';
import type { Mirror } from '../mirror/mirror.ts';
import type { Listing } from '../refs/listing.ts';
import { listCloneRefs } from '../refs/own-listing.ts';
import type { Remote } from '../remote.ts';
import { type Snapshot, snapshotAddress } from './catalog.ts';

export const BUNDLE_ENDPOINT = 'snapshot.bundle';
const BUNDLE_HEADERS = { 'content-type': 'application/x-git-bundle', 'cache-control': 'private, no-cache' };

/** The mirror, with the commit that the caller was shown as HEAD. */
export function mirrorWithHead(remote: Remote, listing: Listing): Promise<Mirror> {
  const { location, view, listingMaxAgeMs, context } = remote;
  const wanted = listing.head.id ? [listing.head.id] : [];
  const satisfied = async (): Promise<boolean> =>
    (await context.mirrors.ready(location)?.lookup.missing(wanted))?.length === 0;
  const listed = view.listings(listingMaxAgeMs).find((each) => each.listing.digest === listing.digest);
  return context.mirrors.update(location, remote, { satisfied, listed });
}

/** `diverged` is a force push or another default branch, which no fast-forward can follow. */
export async function standingOf(
  remote: Remote,
  snapshot: Snapshot,
  listing: Listing,
): Promise<'current' | 'behind' | 'diverged'> {
  const { id, target } = listing.head;
  if (!id || target !== Buffer.from(BRANCH_PREFIX + snapshot.branch).toString('latin1')) return 'diverged';
  if (id === snapshot.commit) return 'current';
  return (await reachesCommits(await mirrorWithHead(remote, listing), [id], [snapshot.commit])) ? 'behind' : 'diverged';
}

/** gitformat-bundle. Written here, since `git bundle` would take the branch's commit of a later moment. */
async function openBundle(mirror: Mirror, base: string, { id, target }: Head, signal: AbortSignal): Promise<Reply> {
  const signature = base.length === 40 ? '# v2 git bundle' : '# v3 git bundle\n@object-format=sha256';
  const release = mirror.hold();
  try {
    const args = ['pack-objects', '-q', '--stdout', '--revs', '--thin', '--delta-base-offset'];
    const pack = await mirror.repository.stream(args, { input: `${id}\n^${base}\n` });
    async function* bundle(): AsyncGenerator<Buffer> {
      yield Buffer.from(`${signature}\n-${base} \n${id} HEAD\n${id} ${target}\n\n`, 'latin1');
      yield* pack;
    }
    const close = (): void => {
      pack.close();
      release();
    };
    if (signal.aborted) close();
    return { status: 200, headers: {}, body: bodyStream(bundle(), close) };
  } catch (error) {
    release();
    throw error;
  }
}

/** Only for a caller with a grant. */
export async function bundlePlan(remote: Remote, call: Call): Promise<Plan> {
  const { location, request, subject, access } = remote;
  const base = new URLSearchParams(request.query).get('base')?.toLowerCase() ?? '';
  if (!isObjectId(base)) {
    throw new CacheError('bad-base', 'a bundle needs ?base= with a whole commit id', { status: 400 });
  }
  const listing = await listCloneRefs(remote, call);
  const { head } = listing;
  if (head.id === base) return replyPlan('up-to-date', { status: 204, headers: {}, body: NO_BYTES });
  const mirror = await mirrorWithHead(remote, listing);
  if (
    !head.id ||
    !head.target ||
    head.id.length !== base.length ||
    !(await reachesCommits(mirror, [head.id], [base]))
  ) {
    throw new CacheError('unknown-base', 'the default branch does not contain this base', { status: 404 });
  }
  return {
    kind: 'cache',
    address: snapshotAddress(location, 'bundle', base, head.id, head.target),
    subject,
    access,
    source: {
      kind: 'source',
      checksAccess: false,
      recordable: false,
      open: ({ signal }) => openBundle(mirror, base, head, signal),
      admit: () => ({ status: 200, headers: BUNDLE_HEADERS }),
    },
    present: ({ headers }, bodyId) => ({ ...headers, etag: `"${bodyId}"` }),
  };
}
