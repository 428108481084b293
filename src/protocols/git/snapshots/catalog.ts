/**
 * Makes snapshots, and knows each repository's newest.
 *
 * An archive is stored under an id of its own, which is its ETag, and is never written again. A small entry beside it
 * names the newest. That entry's fill is what makes an archive, so callers who ask together share one, each needs a
 * grant, and a download that has begun goes on under its ETag while the next snapshot takes over.
 */
import { randomBytes } from 'node:crypto';
import { LRUCache } from 'lru-cache';
import { Semaphore, unlessAborted } from '../../../base/async.ts';
import type { ErrorCode } from '../../../base/error-codes.ts';
import { CacheError, codeOf, messageOf, toCacheError } from '../../../base/errors.ts';
import { collectBody, type Reply } from '../../../base/http.ts';
import { HOUR_MS, KIB, MIB, MINUTE_MS } from '../../../base/units.ts';
import { type Access, type CachePlan, type EntryAddress, type EntryHead, RECORDS } from '../../../engine/plan.ts';
import { COMMIT_HEADER, formatLayout, GMAC_HEADER, LAYOUT_HEADER } from '../../../git/snapshot-format.ts';
import type { GitContext } from '../context.ts';
import type { MirrorLease } from '../mirror/lease.ts';
import { type GitTransport, type RepositoryAddress, urlOf } from '../transport.ts';
import { archiveClone, type CloneState, type SnapshotKind, stateOf } from './clone.ts';
import { findMoved } from './moved.ts';

export interface Snapshot extends CloneState {
  readonly id: string;
  readonly sizeBytes: number;
  readonly madeAtMs: number;
  /** It holds all that the origin had at this moment. */
  readonly checkedAtMs: number;
}

export type SnapshotCaller = GitTransport & { readonly access: Access };

/** A repository has a newest snapshot of each kind. */
export interface SnapshotTarget extends RepositoryAddress {
  readonly kind?: SnapshotKind;
}

export const ARCHIVE_TYPE = 'application/zstd';
const FORMAT_VERSION = '1';
/** For downloads that began before it was replaced. */
const KEEP_REPLACED_MS = 30 * MINUTE_MS;
const MAX_BUILDS = 2;
const BUILD_QUEUE_TIMEOUT_MS = HOUR_MS;
const MAX_RECORD_BYTES = 256 * KIB;
/** The same refs would fail in the same way, after all the work. */
const LASTING_FAULTS: readonly ErrorCode[] = ['snapshot-too-large', 'too-large', 'archive-failed', 'git-failed'];
const FAULT_MEMORY_MS = 5 * MINUTE_MS;
const MAX_REMEMBERED_FAULTS = 1000;

export function snapshotAddress(target: RepositoryAddress, ...key: string[]): EntryAddress {
  return { scope: target.name, key: ['snapshot', FORMAT_VERSION, urlOf(target), ...key], lifetime: 'fixed' };
}

function newestAddress(target: SnapshotTarget): EntryAddress {
  return snapshotAddress(target, target.kind === 'trunk' ? 'newest-trunk' : 'newest');
}

const snapshotIn = ({ notes }: EntryHead): Snapshot => JSON.parse(notes.snapshot as string);

/** Where clients know the repository to be. The origin's `url` may be an address that only the cache can reach. */
function publicUrlOf({ origin, path }: RepositoryAddress): string {
  const { protocol, host } = new URL(origin.url);
  return `${host === origin.name ? protocol : 'https:'}//${origin.name}${path}`;
}

export class Catalog {
  readonly #context: GitContext;
  readonly #builds = new Semaphore(MAX_BUILDS);
  readonly #faults = new LRUCache<string, CacheError>({ max: MAX_REMEMBERED_FAULTS, ttl: FAULT_MEMORY_MS });

  constructor(context: GitContext) {
    this.#context = context;
  }

  /** The newest snapshot whose archive is still held. It checks no access. */
  async held(target: SnapshotTarget): Promise<Snapshot | undefined> {
    const { cache } = this.#context;
    const newest = await cache.peek(newestAddress(target));
    const snapshot = newest && snapshotIn(newest.head);
    return snapshot && (await cache.peek(snapshotAddress(target, 'archive', snapshot.id))) ? snapshot : undefined;
  }

  /**
   * A snapshot with all that the origin had at `sinceMs`, or one that was already being made if `anyNew` allows. With no
   * caller, a repository that has moved gets it under its new name, which is the one that its callers will ask by.
   */
  async refresh(
    target: SnapshotTarget,
    caller: SnapshotCaller | undefined,
    sinceMs: number,
    anyNew = false,
  ): Promise<Snapshot> {
    return this.#refresh(target, caller, sinceMs, anyNew).catch(async (error) => {
      const moved = !caller && codeOf(error) === 'repository-moved' && (await findMoved(this.#context, target));
      if (!moved) throw error;
      return this.#refresh({ ...target, ...moved }, undefined, sinceMs, anyNew);
    });
  }

  async #refresh(
    target: SnapshotTarget,
    caller: SnapshotCaller | undefined,
    sinceMs: number,
    anyNew: boolean,
  ): Promise<Snapshot> {
    for (;;) {
      const plan = this.#plan(target, caller, sinceMs);
      const { reply } = await this.#context.cache.load(plan, { signal: new AbortController().signal });
      const body = await collectBody(reply.body, MAX_RECORD_BYTES);
      if (reply.status !== 200) {
        throw new CacheError('no-grant', `the origin answered ${reply.status}`, { status: reply.status });
      }
      const snapshot = JSON.parse(body.toString()) as Snapshot;
      if (anyNew || snapshot.checkedAtMs >= sinceMs) return snapshot;
    }
  }

  /** Runs work on the mirror as a directory of its own. `work` must stop when its signal aborts. */
  async withLease<T>(
    target: SnapshotTarget,
    options: { readonly caller?: GitTransport | undefined; readonly maxAgeMs?: number; readonly signal: AbortSignal },
    work: (lease: MirrorLease, signal: AbortSignal) => Promise<T>,
  ): Promise<T> {
    const { signal } = options;
    // A purge waits for the fills that it stops, and those must not wait for a mirror or a place meanwhile.
    const leasing = this.#context.mirrors.lease(target, options);
    const lease = await unlessAborted(leasing, signal).catch((error) => {
      leasing.then((late) => late.release()).catch(() => {});
      throw error;
    });
    const either = AbortSignal.any([signal, lease.signal]);
    try {
      const release = await this.#builds.acquire(BUILD_QUEUE_TIMEOUT_MS, either);
      if (!release) throw new CacheError('snapshot-busy', 'other snapshots are being made', { status: 503 });
      return await work(lease, either).finally(release);
    } finally {
      await lease.release();
    }
  }

  #plan(target: SnapshotTarget, caller: SnapshotCaller | undefined, sinceMs: number): CachePlan {
    let record = '';
    return {
      kind: 'cache',
      address: newestAddress(target),
      subject: { protocol: 'git', repository: target.name },
      access: caller?.access,
      freshness: {
        joinWindowMs: Number.POSITIVE_INFINITY,
        judge: (head) => (snapshotIn(head).checkedAtMs >= sinceMs ? 'fresh' : 'stale'),
        survivesOutage: () => false,
      },
      source: {
        kind: 'source',
        checksAccess: false,
        recordable: false,
        open: async ({ signal }): Promise<Reply> => {
          const checkedAtMs = Date.now();
          const made = await this.withLease(target, { caller, signal }, (lease, either) =>
            this.#make(target, lease, either),
          );
          record = JSON.stringify({ ...made, checkedAtMs });
          return { status: 200, headers: {}, body: Buffer.from(record) };
        },
        admit: () => ({ status: 200, headers: {}, notes: { snapshot: record }, owner: RECORDS }),
      },
    };
  }

  async #make(target: SnapshotTarget, lease: MirrorLease, signal: AbortSignal): Promise<Omit<Snapshot, 'checkedAtMs'>> {
    const { cache, log } = this.#context;
    const state = await stateOf(lease, target.kind ?? 'full');
    const old = await this.held(target);
    // An archive leaves the store at `max-ttl`, however current it is.
    if (old?.digest === state.digest && Date.now() - old.madeAtMs < cache.limits.maxTtlMs / 2) return old;
    const faultKey = `${urlOf(target)} ${state.digest}`;
    const known = this.#faults.get(faultKey);
    if (known) throw known;
    try {
      const made = await this.#store(target, lease, state, signal);
      log.info({ repository: target.name, commit: made.commit, sizeBytes: made.sizeBytes }, 'a snapshot was made');
      if (old) setTimeout(() => void this.#retire(target, old), KEEP_REPLACED_MS).unref();
      return made;
    } catch (thrown) {
      const error = toCacheError(thrown);
      if (LASTING_FAULTS.includes(error.code)) this.#faults.set(faultKey, error);
      if (!signal.aborted) log.warn({ repository: target.name, error: error.message }, 'a snapshot could not be made');
      throw thrown;
    }
  }

  async #store(target: SnapshotTarget, lease: MirrorLease, state: CloneState, signal: AbortSignal) {
    const { cache, mirrors, git } = this.#context;
    const options = { git: mirrors.git, lease, originUrl: publicUrlOf(target), limitBytes: git.mirrorLimitMb * MIB };
    const { layout, archive } = await archiveClone({ ...options, kind: target.kind ?? 'full', signal }, state);
    const [id, madeAtMs] = [randomBytes(16).toString('hex'), Date.now()];
    const headers = {
      'content-type': ARCHIVE_TYPE,
      'cache-control': 'private, no-cache',
      'last-modified': new Date(madeAtMs).toUTCString(),
      etag: `"${id}"`,
      [COMMIT_HEADER]: state.commit,
      [LAYOUT_HEADER]: formatLayout(layout),
      ...(layout.packGmac && { [GMAC_HEADER]: layout.packGmac }),
    };
    const admission = { status: 200, headers, owner: 'git' };
    const { sizeBytes } = await cache.put(snapshotAddress(target, 'archive', id), admission, archive);
    return { ...state, id, sizeBytes, madeAtMs };
  }

  async #retire(target: SnapshotTarget, { id }: Snapshot): Promise<void> {
    const { cache, log } = this.#context;
    try {
      if ((await this.held(target))?.id !== id) await cache.delete(snapshotAddress(target, 'archive', id));
    } catch (error) {
      log.warn({ repository: target.name, error: messageOf(error) }, 'a replaced snapshot could not be removed');
    }
  }
}
