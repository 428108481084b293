/**
 * One repository's mirror. It supplies objects and never refs: its own refs only say what to keep.
 *
 * Fetches, prunes and leases take turns. Readers take no turn, and neither does a geometric repack: git adds a pack before
 * any ref needs it, and removes one only when another holds its objects.
 */
import { setMaxListeners } from 'node:events';
import { rm } from 'node:fs/promises';
import { KeyedLock, Notifier, type Semaphore, withDeadline } from '../../../base/async.ts';
import { CacheError, hasCode, toCacheError } from '../../../base/errors.ts';
import { sha256Hex } from '../../../base/hash.ts';
import { HOUR_MS, SECOND_MS } from '../../../base/units.ts';
import type { RepositorySettings } from '../../../config/blocks/git.ts';
import { GitFailure, type GitRunner } from '../git-runner.ts';
import type { DatedListing } from '../refs/state.ts';
import { type GitTransport, type RepositoryAddress, urlOf } from '../transport.ts';
import { BareRepository, type RepositoryStats } from './bare-repository.ts';
import { namingMissingFile } from './faults.ts';
import { Integrity } from './integrity.ts';
import { linkRepository, MirrorLease } from './lease.ts';
import { ObjectLookup } from './object-lookup.ts';
import { type MirrorRecord, recordPath, writeMirrorRecord } from './record.ts';
import { repack } from './repack.ts';
import { sync } from './sync.ts';

/** A client can make git fail, and must not be able to keep the history check running for more than this share of the time. */
const HISTORY_CHECK_SHARE = 0.05;
const BUILD_QUEUE_TIMEOUT_MS = HOUR_MS;
const STOPPED_PATIENCE_MS = 10 * SECOND_MS;

export interface MirrorParts {
  readonly target: RepositoryAddress;
  readonly directory: string;
  readonly git: GitRunner;
  readonly settings: RepositorySettings;
  /** How large the mirror may be just now. */
  readonly roomBytes: () => number;
  /** The places for first fetches, which are the large ones. */
  readonly builds: Semaphore;
  readonly onCorrupt: (mirror: Mirror, error: CacheError) => void;
}

export interface UpdateOptions {
  /** With this, a fetch that was already under way may do, whoever made it. */
  readonly satisfied?: (() => Promise<boolean>) | undefined;
  /** What the caller has just been shown. The mirror then takes these refs, and asks for no others. */
  readonly listed?: DatedListing | undefined;
}

export class Mirror {
  readonly target: RepositoryAddress;
  readonly settings: RepositorySettings;
  readonly repository: BareRepository;
  readonly lookup: ObjectLookup;
  usedAtMs: number;
  /** When upkeep last tried a fetch, which a private origin may well refuse. */
  askedUnpromptedAtMs = 0;
  stats: RepositoryStats = { sizeBytes: 0, packs: 0, looseObjects: 0, bitmap: false, commitGraph: false };
  readonly #parts: MirrorParts;
  readonly #integrity: Integrity;
  readonly #aborter = new AbortController();
  readonly #turns = new KeyedLock();
  readonly #usersChanged = new Notifier();
  #record: MirrorRecord | undefined;
  #users = 0;
  #retired = false;
  #removed = false;
  /** Orders calls and fetches, which the clock is too coarse to do. */
  #ticks = 0;
  #fetched: { readonly startedAt: number; readonly whose: string } | undefined;
  /** When the origin was asked for the newest of the refs. */
  #listedAtMs = 0;
  #failure: { readonly endedAt: number; readonly whose: string; readonly error: CacheError } | undefined;
  #nextHistoryCheckAtMs = 0;

  constructor(parts: MirrorParts, record: MirrorRecord | undefined) {
    this.#parts = parts;
    this.#record = record;
    this.target = parts.target;
    this.settings = parts.settings;
    this.usedAtMs = record?.usedAtMs ?? Date.now();
    setMaxListeners(0, this.#aborter.signal);
    this.repository = new BareRepository(parts.directory, parts.git, this.#aborter.signal);
    this.lookup = new ObjectLookup(this.repository);
    this.#integrity = new Integrity(this.repository);
  }

  /** `undefined` until the mirror is whole. */
  get record(): MirrorRecord | undefined {
    return this.#record;
  }

  get idle(): boolean {
    return this.#users === 0;
  }

  /** Keeps the directory until the returned function is called. */
  hold(): () => void {
    if (this.#retired) throw new CacheError('mirror-gone', 'the mirror was just removed; try again', { status: 503 });
    this.#users++;
    let held = true;
    return () => {
      if (held) this.#users--;
      held = false;
      this.#usersChanged.notify();
    };
  }

  /** Runs work on the directory, and looks into any failure that could mean damage. */
  async use<T>(work: () => Promise<T>): Promise<T> {
    const release = this.hold();
    try {
      return await work();
    } catch (error) {
      this.suspect(error);
      throw namingMissingFile(error);
    } finally {
      release();
    }
  }

  suspect(error: unknown): void {
    if (this.#retired) return;
    if (hasCode(error, 'mirror-corrupt')) this.#parts.onCorrupt(this, error as CacheError);
    if (!(error instanceof GitFailure) || !this.#record || Date.now() < this.#nextHistoryCheckAtMs) return;
    const startedAtMs = Date.now();
    this.#nextHistoryCheckAtMs = Number.POSITIVE_INFINITY;
    void this.use(() => this.checkFiles('changed').then(() => this.#integrity.checkHistory()))
      .catch(() => {})
      .then(() => {
        this.#nextHistoryCheckAtMs = startedAtMs + (Date.now() - startedAtMs) / HISTORY_CHECK_SHARE;
      });
  }

  async checkFiles(which: 'changed' | 'all'): Promise<void> {
    if (this.#record) await this.#integrity.check(this.#record.objectFormat, which);
  }

  /** Whether every file that has changed since its last check is whole. A mirror that has gone cannot say so. */
  isSound(): Promise<boolean> {
    return this.use(() => this.checkFiles('changed')).then(
      () => true,
      () => false,
    );
  }

  /**
   * Resolves once a fetch that began after this call has succeeded, so callers who wait together share one. It must have
   * been made with the same credential, since an origin may show each login other refs.
   */
  update(transport: GitTransport, { satisfied, listed }: UpdateOptions = {}): Promise<void> {
    const calledAt = ++this.#ticks;
    return this.#inTurn('writer', async () => {
      const shared = this.#fetched && this.#fetched.startedAt > calledAt && this.#fetched.whose === whose(transport);
      if (shared || (this.#record && (await satisfied?.()))) return;
      const failure = this.#failure;
      if (failure && failure.endedAt > calledAt) {
        // A refusal says nothing of another caller's credentials.
        const refusedAnother = failure.error.code === 'mirror-refused' && failure.whose !== whose(transport);
        if (!refusedAnother) throw failure.error;
      }
      const startedAt = ++this.#ticks;
      try {
        // An older listing would take the mirror's refs back in time.
        const usable = listed?.listing.detailed && listed.listing.refs && listed.askedAtMs >= this.#listedAtMs;
        const partial = this.#record && usable ? listed : undefined;
        await (this.#record ? this.#fetch(transport, partial) : this.#build(transport));
        if (!partial) this.#fetched = { startedAt, whose: whose(transport) };
      } catch (thrown) {
        const error = namingMissingFile(thrown);
        this.#failure = { endedAt: ++this.#ticks, whose: whose(transport), error: toCacheError(error) };
        throw error;
      }
    });
  }

  lease(directory: string): Promise<MirrorLease> {
    return this.#inTurn('writer', async () => {
      await this.checkFiles('changed');
      await linkRepository(this.repository, directory);
      this.usedAtMs = Date.now();
      return new MirrorLease(directory, this.#record as MirrorRecord);
    });
  }

  repack(): Promise<void> {
    return this.#inTurn('repacker', () => this.#repack('geometric'));
  }

  /** Removes what the refs no longer reach. An incoming pack could lean on just those objects, so no fetch runs meanwhile. */
  prune(): Promise<void> {
    return this.#inTurn('repacker', async () => {
      await this.checkFiles('all');
      await this.#turns.run('writer', async () => {
        const { updatedAtMs, changedAtMs, prunedAsOfMs } = this.#record as MirrorRecord;
        if (changedAtMs > prunedAsOfMs) await this.#repack('prune');
        await this.#save({ prunedAsOfMs: updatedAtMs });
      });
    });
  }

  /** Ends all work on the mirror, and leaves it on disk. */
  async close(reason: CacheError): Promise<void> {
    this.#aborter.abort(reason);
    await this.#drain();
    await this.#save({}).catch(() => {});
  }

  /** Readers may finish first, unless there is a `reason` to stop them. */
  async remove(reason?: CacheError): Promise<void> {
    this.#retired = true;
    this.#removed = true;
    if (reason) this.#aborter.abort(reason);
    const { directory } = this.repository;
    await this.#turns.run('record', () => rm(recordPath(directory), { force: true }));
    await this.#drain();
    await this.repository.remove();
  }

  async #drain(): Promise<void> {
    this.#retired = true;
    const drained = async (): Promise<void> => {
      while (this.#users > 0) await this.#usersChanged.changed();
    };
    // Once git has been stopped, a user that lingers is only a slow client with the last of its output.
    await (this.#aborter.signal.aborted ? withDeadline(drained(), STOPPED_PATIENCE_MS, () => {}) : drained());
    await this.lookup.reset();
  }

  #inTurn<T>(role: 'writer' | 'repacker', work: () => Promise<T>): Promise<T> {
    return this.use(() =>
      this.#turns.run(role, async () => {
        this.#aborter.signal.throwIfAborted();
        return work();
      }),
    );
  }

  async #build(transport: GitTransport): Promise<void> {
    // A purge must not have to wait for other mirrors' builds.
    const release = await this.#parts.builds.acquire(BUILD_QUEUE_TIMEOUT_MS, this.#aborter.signal);
    if (!release) throw new CacheError('mirror-busy', 'other mirrors are being built; try again', { status: 503 });
    await this.#fetch(transport).finally(release);
  }

  async #fetch(transport: GitTransport, listed?: DatedListing): Promise<void> {
    const { git, settings, target } = this.#parts;
    const limitBytes = this.#parts.roomBytes();
    const { repository, lookup } = this;
    const nowMs = Date.now();
    await git.checkVersion();
    await this.checkFiles('changed');
    const before = this.#record;
    const options = {
      repository,
      lookup,
      transport,
      settings,
      limitBytes,
      before,
      listing: listed?.listing,
    };
    const { saved, changed } = await sync(options).catch(async (error) => {
      // A pack may have come in before the failure, and no ref may ever lead to it.
      if (before) await this.#save({ changedAtMs: nowMs });
      throw error;
    });
    const {
      server: { objectFormat },
      head,
      count: refs,
    } = saved;
    this.#listedAtMs = listed?.askedAtMs ?? nowMs;
    this.stats = await repository.stats();
    this.#record ??= {
      ...{ version: 1, origin: target.origin.name, url: urlOf(target), path: target.path, name: target.name },
      ...{ objectFormat, head, refs, builtAtMs: nowMs, usedAtMs: nowMs, repackedAtMs: 0 },
      ...{ updatedAtMs: nowMs, changedAtMs: nowMs, prunedAsOfMs: nowMs },
    };
    await this.#save({ head, refs, ...(!listed && { updatedAtMs: nowMs }), ...(changed && { changedAtMs: nowMs }) });
  }

  async #repack(kind: 'geometric' | 'prune'): Promise<void> {
    const { refs, head } = this.#record as MirrorRecord;
    const repackedAtMs = Date.now();
    await this.checkFiles('changed');
    try {
      await repack(this.repository, kind, refs === 0 && head.id === undefined);
    } finally {
      await this.lookup.reset();
    }
    await this.checkFiles('changed');
    this.stats = await this.repository.stats();
    await this.#save({ repackedAtMs });
  }

  #save(changes: Partial<MirrorRecord>): Promise<void> {
    this.#record &&= { ...this.#record, ...changes, usedAtMs: this.usedAtMs };
    return this.#turns.run('record', async () => {
      if (this.#record && !this.#removed) await writeMirrorRecord(this.repository.directory, this.#record);
    });
  }
}

/** Tells callers apart without keeping their credentials. */
function whose({ access }: GitTransport): string {
  return sha256Hex(access.credential);
}
