/** `lfs-snapshot.tar.zst`: the LFS objects of the default branch's files, to be unpacked in `.git`. */
import { mkdir, open } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { deferred } from '../../../base/async.ts';
import { CacheError } from '../../../base/errors.ts';
import { bodyStream, chunksOf, closeBody, type Reply, textReply } from '../../../base/http.ts';
import { formatBytes } from '../../../base/units.ts';
import type { Plan } from '../../../engine/plan.ts';
import { COMMIT_HEADER } from '../../../git/snapshot-format.ts';
import { objectPlan } from '../lfs/download.ts';
import type { MirrorLease } from '../mirror/lease.ts';
import type { Remote } from '../remote.ts';
import { archiveOf } from './archive.ts';
import { ARCHIVE_TYPE, addressOf, type Catalog } from './catalog.ts';
import { type LfsPointer, lfsPointersOf } from './lfs-pointers.ts';
import { tooLargeForSnapshot } from './tree.ts';

export const LFS_SNAPSHOT_ENDPOINT = 'lfs-snapshot.tar.zst';
const DOWNLOADS_AT_ONCE = 8;

const noObjects = (): Reply => textReply(404, 'cachew: the default branch has no LFS objects');

/** Through the store, so an object that a client has fetched is not fetched again, nor the other way round. */
async function saveObject(remote: Remote, pointer: LfsPointer, root: string, signal: AbortSignal): Promise<void> {
  const { oid } = pointer;
  const { reply } = await remote.context.cache.load(objectPlan(remote, pointer), { signal });
  try {
    if (reply.status !== 200) {
      throw new CacheError('lfs-missing', `the origin does not give the LFS object ${oid}`, { status: 502 });
    }
    const path = join(root, 'lfs/objects', oid.slice(0, 2), oid.slice(2, 4), oid);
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

/** The folder that holds the objects, or `undefined` if there are none. */
async function gather(remote: Remote, lease: MirrorLease, commit: string, signal: AbortSignal) {
  const { mirrors, cache } = remote.context;
  const pointers = await lfsPointersOf(mirrors.git, commit, { cwd: lease.directory, env: { GIT_DIR: '.' }, signal });
  if (pointers.length === 0) return undefined;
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
function openArchive(remote: Remote, catalog: Catalog, commit: string, signal: AbortSignal): Promise<Reply> {
  const opened = deferred<Reply>();
  const options = { caller: remote, maxAgeMs: Number.POSITIVE_INFINITY, signal };
  const work = async (lease: MirrorLease, either: AbortSignal): Promise<void> => {
    const root = await gather(remote, lease, commit, either);
    if (!root) return opened.resolve(noObjects());
    const closed = deferred();
    const stopper = new AbortController();
    const archive = archiveOf(root, ['.'], AbortSignal.any([either, stopper.signal]));
    const headers = { 'content-type': ARCHIVE_TYPE, 'cache-control': 'private, no-cache', [COMMIT_HEADER]: commit };
    opened.resolve({ status: 200, headers, body: bodyStream(archive, closed.resolve) });
    await closed.promise;
    stopper.abort();
  };
  catalog.withLease(remote.location, options, work).catch(opened.reject);
  return opened.promise;
}

/** Only for a caller with a grant. */
export async function lfsSnapshotPlan(remote: Remote, catalog: Catalog): Promise<Plan> {
  const { context, location, subject, access } = remote;
  const commit = (await context.mirrors.update(location, remote)).record?.head.id;
  if (!commit) throw new CacheError('no-branch', 'the default branch has no commit', { status: 404 });
  return {
    kind: 'cache',
    address: addressOf(location, 'lfs', commit),
    subject,
    access,
    source: {
      kind: 'source',
      checksAccess: false,
      recordable: false,
      open: ({ signal }) => openArchive(remote, catalog, commit, signal),
      // That a commit has no objects is worth keeping too: finding out reads all its small files.
      admit: ({ status, headers }) => ({ status, headers }),
    },
    present: ({ headers }, bodyId) => ({ ...headers, etag: `"${bodyId}"` }),
  };
}
