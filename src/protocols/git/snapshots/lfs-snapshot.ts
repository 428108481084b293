/** `lfs-snapshot.tar.zst`: the LFS objects of the default branch's files, to be unpacked in `.git`. */
import { mkdir, open } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { deferred } from '../../../base/async.ts';
import { CacheError } from '../../../base/errors.ts';
import { bodyStream, chunksOf, closeBody, collectBody, jsonReply, type Reply } from '../../../base/http.ts';
import { formatBytes, MIB } from '../../../base/units.ts';
import type { CachePlan, Call, Plan } from '../../../engine/plan.ts';
import { COMMIT_HEADER } from '../../../git/snapshot-format.ts';
import { rememberedClaim } from '../access/objects.ts';
import { askForOffers, objectPlan } from '../lfs/download.ts';
import type { MirrorLease } from '../mirror/lease.ts';
import { listCloneRefs } from '../refs/own-listing.ts';
import type { Remote } from '../remote.ts';
import { archiveOf } from './archive.ts';
import { mirrorWithHead } from './bundle.ts';
import { ARCHIVE_TYPE, type Catalog, snapshotAddress } from './catalog.ts';
import { type LfsPointer, lfsPointersOf } from './lfs-pointers.ts';
import { tooLargeForSnapshot } from './tree.ts';
import { verifySha256 } from './verify.ts';

export const LFS_SNAPSHOT_ENDPOINT = 'lfs-snapshot.tar.zst';
const DOWNLOADS_AT_ONCE = 8;
/** As git-lfs asks, and the most that GitHub takes. */
const OBJECTS_PER_BATCH = 100;
/** About 700,000 objects. */
const MAX_POINTER_LIST_BYTES = 64 * MIB;

function notGiven(oid: string): CacheError {
  return new CacheError('lfs-missing', `the origin does not give the LFS object ${oid}`, { status: 502 });
}

/** Kept for each commit, since finding them reads all its small files. */
async function pointersAt(remote: Remote, catalog: Catalog, commit: string, call: Call): Promise<LfsPointer[]> {
  const { context, location, subject } = remote;
  const find = async (lease: MirrorLease, signal: AbortSignal): Promise<Reply> =>
    jsonReply(
      200,
      await lfsPointersOf(context.mirrors.git, commit, { cwd: lease.directory, env: { GIT_DIR: '.' }, signal }),
    );
  const plan: CachePlan = {
    kind: 'cache',
    address: snapshotAddress(location, 'lfs-pointers', commit),
    subject,
    access: undefined,
    source: {
      kind: 'source',
      checksAccess: false,
      recordable: false,
      open: ({ signal }) =>
        catalog.withLease(location, { caller: remote, maxAgeMs: Number.POSITIVE_INFINITY, signal }, find),
      admit: ({ status }) => ({ status, headers: {} }),
    },
  };
  const { reply } = await context.cache.load(plan, call);
  return JSON.parse((await collectBody(reply.body, MAX_POINTER_LIST_BYTES)).toString());
}

/** Anyone can commit a pointer, so having the commit is no right to the object. The batch call is the origin's check. */
async function checkOffers(
  remote: Remote,
  commit: string,
  pointers: readonly LfsPointer[],
  { signal }: Call,
): Promise<void> {
  const claim = rememberedClaim(remote, `lfs ${commit}`);
  if (claim.holds(0)) return;
  const askedAtMs = Date.now();
  for (let start = 0; start < pointers.length; start += OBJECTS_PER_BATCH) {
    const batch = pointers.slice(start, start + OBJECTS_PER_BATCH);
    const offered = new Set((await askForOffers(remote, batch, signal)).map(({ oid }) => oid));
    const lacking = batch.find(({ oid }) => !offered.has(oid));
    if (lacking) throw notGiven(lacking.oid);
  }
  claim.prove(askedAtMs);
}

function objectPath(root: string, oid: string): string {
  return join(root, 'lfs/objects', oid.slice(0, 2), oid.slice(2, 4), oid);
}

export async function* archiveOfObjects(
  root: string,
  pointers: readonly LfsPointer[],
  signal: AbortSignal,
): AsyncGenerator<Buffer> {
  yield* archiveOf(root, ['.'], signal);
  for (const { oid } of pointers) await verifySha256(objectPath(root, oid), oid, signal);
}

/** Through the store, so an object that a client has fetched is not fetched again, nor the other way round. */
async function saveObject(remote: Remote, pointer: LfsPointer, root: string, signal: AbortSignal): Promise<void> {
  const { oid } = pointer;
  const { reply } = await remote.context.cache.load(objectPlan(remote, pointer), { signal });
  try {
    if (reply.status !== 200) throw notGiven(oid);
    const path = objectPath(root, oid);
    await mkdir(dirname(path), { recursive: true });
    const file = await open(path, 'w');
    try {
      for await (const chunk of chunksOf(reply.body)) await file.appendFile(chunk, { signal });
    } finally {
      await file.close();
    }
  } finally {
    closeBody(reply.body);
  }
}

/** Gives the folder that holds the objects. */
async function gather(
  remote: Remote,
  lease: MirrorLease,
  all: readonly LfsPointer[],
  signal: AbortSignal,
): Promise<string> {
  const { cache } = remote.context;
  const pointers = [...all];
  const { maxObjectBytes } = cache.limits;
  if (pointers.reduce((sum, { size }) => sum + size, 0) > maxObjectBytes) {
    throw tooLargeForSnapshot(`its LFS objects take over ${formatBytes(maxObjectBytes)}`);
  }
  const root = join(lease.directory, 'lfs-snapshot');
  const failures: unknown[] = [];
  const worker = async (): Promise<void> => {
    for (let next = pointers.pop(); next && failures.length === 0; next = pointers.pop()) {
      await saveObject(remote, next, root, signal).catch((error) => failures.push(error));
    }
  };
  await Promise.all(Array.from({ length: DOWNLOADS_AT_ONCE }, worker));
  if (failures.length > 0) throw failures[0];
  return root;
}

/** The lease lasts until the body is closed. */
function openArchive(
  remote: Remote,
  catalog: Catalog,
  commit: string,
  pointers: readonly LfsPointer[],
  signal: AbortSignal,
): Promise<Reply> {
  const opened = deferred<Reply>();
  const options = { caller: remote, maxAgeMs: Number.POSITIVE_INFINITY, signal };
  const work = async (lease: MirrorLease, either: AbortSignal): Promise<void> => {
    const root = await gather(remote, lease, pointers, either);
    const closed = deferred();
    const stopper = new AbortController();
    const archive = archiveOfObjects(root, pointers, AbortSignal.any([either, stopper.signal]));
    const headers = { 'content-type': ARCHIVE_TYPE, 'cache-control': 'private, no-cache', [COMMIT_HEADER]: commit };
    opened.resolve({ status: 200, headers, body: bodyStream(archive, closed.resolve) });
    await closed.promise;
    stopper.abort();
  };
  catalog.withLease(remote.location, options, work).catch(opened.reject);
  return opened.promise;
}

/** Only for a caller with a grant. */
export async function lfsSnapshotPlan(remote: Remote, catalog: Catalog, call: Call): Promise<Plan> {
  const { location, subject, access } = remote;
  const listing = await listCloneRefs(remote, call);
  const commit = listing.head.id;
  if (!commit) throw new CacheError('no-branch', 'the default branch has no commit', { status: 404 });
  await mirrorWithHead(remote, listing);
  const pointers = await pointersAt(remote, catalog, commit, call);
  if (pointers.length === 0)
    throw new CacheError('no-lfs-objects', 'the default branch has no LFS objects', { status: 404 });
  await checkOffers(remote, commit, pointers, call);
  return {
    kind: 'cache',
    address: snapshotAddress(location, 'lfs', commit),
    subject,
    access,
    source: {
      kind: 'source',
      checksAccess: false,
      recordable: false,
      open: ({ signal }) => openArchive(remote, catalog, commit, pointers, signal),
      admit: ({ status, headers }) => ({ status, headers }),
    },
    present: ({ headers }, bodyId) => ({ ...headers, etag: `"${bodyId}"` }),
  };
}
