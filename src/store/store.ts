import { KeyedLock, withDeadline } from '../base/async.ts';
import { SECOND_MS } from '../base/units.ts';
import type { Events } from '../telemetry/events.ts';
import { Changes, type KeyMatcher, nameOf, sameKeyAs, Tasks, type Watch } from './changes.ts';
import type { SharedTier, Versions } from './common/contract.ts';
import { Staging } from './common/staging.ts';
import { Uploads } from './common/uploads.ts';
import { type Entry, type EntryKey, type EntryRecord, expiryMs, type Tier, type TierUsage } from './contract.ts';
import { guard, type LocalParts, LocalTiers, type SpoolUse } from './local-tiers.ts';
import { SOLE_REPLICA } from './local-versions.ts';
import type { Spool } from './spool.ts';

export { SMALL_BODY_BYTES } from './common/sealed.ts';

export interface StoreParts extends LocalParts {
  /** Redis before S3. */
  readonly shared?: readonly SharedTier[];
  readonly versions?: Versions | undefined;
}

/** This replica's tiers, or those that all replicas share. */
export type TierGroup = 'local' | 'shared';

/** How long a caller waits for a write to a shared tier. The write then goes on without it. */
const SHARED_WRITE_WAIT_MS = SECOND_MS;
/** How long `close` waits for uploads to finish, and then for the stopped ones to clean up. */
const UPLOAD_DRAIN_MS = 15 * SECOND_MS;
const UPLOAD_STOP_MS = 2 * SECOND_MS;

/** The tiers as one store. A tier's failure is reported and is otherwise a miss, except in a purge. */
export class Store {
  /** The largest body that some tier takes, and that has room on its way there. */
  readonly maxObjectBytes: number;
  readonly #local: LocalTiers;
  readonly #shared: readonly SharedTier[];
  readonly #tiers: readonly Tier[];
  readonly #versions: Versions;
  readonly #events: Events;
  readonly #uploads: Uploads;
  readonly #staging: Staging;
  readonly #changes = new Changes();
  readonly #tasks = new Tasks();
  readonly #order = new KeyedLock();
  /** The bodies of commits that are stored, or about to be, but not yet announced. */
  readonly #committing = new Set<string>();

  constructor({ shared = [], versions = SOLE_REPLICA, ...parts }: StoreParts) {
    const local = new LocalTiers(parts);
    this.#local = local;
    this.#shared = shared;
    this.#tiers = [...local.tiers, ...shared];
    this.maxObjectBytes = Math.min(parts.space.limitBytes, Math.max(...this.#tiers.map((tier) => tier.maxObjectBytes)));
    this.#versions = versions;
    this.#events = parts.events;
    this.#uploads = new Uploads(shared, versions, parts.events);
    this.#staging = new Staging({
      local,
      changes: this.#changes,
      tasks: this.#tasks,
      events: parts.events,
      keep: (watch, record, spool) => this.#keepCopy(watch, () => local.write(watch.key, record, spool)),
    });
  }

  /** The longest that some tier keeps an entry. */
  get maxTtlMs(): number {
    return Math.max(...this.#tiers.map((tier) => tier.maxTtlMs));
  }

  /** Opening is quick: a large body is not touched until it is copied or read. A small one comes with its `bytes`. */
  async open(key: EntryKey): Promise<Entry | undefined> {
    const watch = this.#changes.watch(key);
    for (const tier of this.#tiers) {
      const entry = await guard(this.#events, tier, () => this.#openCurrent(tier, key));
      this.#events.emit('tierLookup', tier.name, entry !== undefined);
      if (!entry) continue;
      const { record, bytes } = entry;
      if (!bytes && !this.#local.tiers.includes(tier)) return this.#staging.wrap(tier.name, entry, watch);
      if (bytes && tier !== this.#tiers[0]) await this.#keepCopy(watch, () => this.#local.promote(key, record, bytes));
      this.#changes.unwatch(watch);
      return entry;
    }
    this.#changes.unwatch(watch);
    return undefined;
  }

  /** `undefined` while the disk is short of room. */
  createSpool(holding?: SpoolUse): Promise<Spool | undefined> {
    return this.#local.createSpool(holding);
  }

  /**
   * Stores an ended spool, which the caller still has to release. True if some tier took it. It waits for a shared tier
   * to the end only when no local one took the body. An upload that no tier takes leaves the older one as it was.
   */
  commit(key: EntryKey, record: EntryRecord, spool: Spool): Promise<boolean> {
    return this.#change(key, async (signal) => {
      this.#committing.add(record.bodyId);
      try {
        const kept = await this.#local.write(key, record, spool);
        if (signal.aborted) return false;
        const uploaded = this.#uploads.put(key, record, spool, kept);
        if (!kept && !(await uploaded)) return false;
        if (!kept) await this.#local.each((tier) => tier.delete(key));
        await Promise.all([briefly(uploaded), record.uploaded && this.#announce(key, record)]);
        return true;
      } finally {
        this.#committing.delete(record.bodyId);
      }
    });
  }

  whenUploaded(key: EntryKey): Promise<void> {
    return this.#uploads.passed(key);
  }

  async renew(key: EntryKey, record: EntryRecord): Promise<void> {
    void this.#uploads.renew(key, record);
    await this.#local.each((tier) => tier.renew(key, record));
  }

  /** For an entry that came from an origin. Other replicas are asked last, or they could copy it from a shared tier again. */
  async delete(key: EntryKey): Promise<void> {
    await this.#change(key, () => this.#deleteInTiers(key));
    await this.#versions.dropCopies(key);
  }

  deleteUpload(key: EntryKey): Promise<void> {
    return this.#change(key, async () => {
      await this.#versions.withdraw(key);
      await this.#deleteInTiers(key);
    });
  }

  /** For an entry that another replica has deleted. */
  deleteLocalCopy(key: EntryKey): Promise<void> {
    return this.#change(key, () => this.#local.each((tier) => tier.delete(key)));
  }

  /** Erases a scope, and what its entries name in `purgesAlso`. Gives the number of entries, and throws if a tier fails. */
  async erase(scope: string): Promise<number> {
    const found = [...(await this.find('local', scope)), ...(await this.find('shared', scope))];
    const also = found.filter((key) => key.scope !== scope);
    await this.eraseIn('shared', scope, also);
    await this.eraseIn('local', scope, also);
    return new Set(found.map(nameOf)).size;
  }

  /** The entries of a scope, and those that they name in `purgesAlso`. */
  async find(reach: TierGroup, scope: string): Promise<EntryKey[]> {
    const found = new Map<string, EntryKey>();
    for (const tier of reach === 'local' ? this.#local.tiers : this.#shared) {
      for await (const { key, record } of tier.list(scope)) {
        for (const each of [key, ...(record.purgesAlso ?? [])]) found.set(nameOf(each), each);
      }
    }
    return [...found.values()];
  }

  /** Aborts this replica's writes to the scope, without waiting for them to end. */
  abortWrites(scope: string): void {
    void this.#stop((key) => key.scope === scope);
  }

  /** Stops this replica's writes to the scope and to `also`, and removes their bytes from one side's tiers. */
  eraseIn(reach: TierGroup, scope: string, also: readonly EntryKey[]): Promise<void> {
    const names = new Set(also.map(nameOf));
    const matches: KeyMatcher = (key) => key.scope === scope || names.has(nameOf(key));
    return this.#changes.make(matches, async () => {
      await this.#stop(matches);
      // What an entry names goes first, so that a purge that fails can be repeated.
      for (const tier of reach === 'shared' ? this.#shared.toReversed() : []) {
        await tier.eraseEntries(also);
        await tier.erase(scope);
      }
      for (const tier of reach === 'local' ? this.#local.tiers.toReversed() : []) {
        for (const key of also) await tier.delete(key);
        await tier.erase(scope);
      }
    });
  }

  async scopes(reach?: 'local'): Promise<Set<string>> {
    const scopes = new Set<string>();
    for (const tier of reach ? this.#local.tiers : this.#tiers) {
      await guard(this.#events, tier, async () => {
        for await (const scope of tier.scopes()) scopes.add(scope);
      });
    }
    return scopes;
  }

  /** By tier name, fastest first. A tier that does not answer is `undefined`. */
  async usage(): Promise<Record<string, TierUsage | undefined>> {
    const usageOf = async (tier: Tier) => [tier.name, await guard(this.#events, tier, () => tier.usage())] as const;
    return Object.fromEntries(await Promise.all(this.#tiers.map(usageOf)));
  }

  async close(): Promise<void> {
    await withDeadline(this.#uploads.settled(), UPLOAD_DRAIN_MS, () => {});
    const stopped = this.#stop(() => true);
    await withDeadline(stopped, UPLOAD_STOP_MS, () => {});
    await Promise.all(this.#tiers.map((tier) => tier.close()));
  }

  async #openCurrent(tier: Tier, key: EntryKey): Promise<Entry | undefined> {
    const entry = await this.#local.openIn(tier, key);
    if (!entry?.record.uploaded || this.#committing.has(entry.record.bodyId)) return entry;
    if (await this.#versions.isCurrent(key, entry.record)) return entry;
    entry.close();
    return undefined;
  }

  async #deleteInTiers(key: EntryKey): Promise<void> {
    await Promise.all([this.#local.each((tier) => tier.delete(key)), briefly(this.#uploads.delete(key))]);
  }

  #announce(key: EntryKey, record: EntryRecord): Promise<void> {
    return this.#versions.announce(key, record, expiryMs(record, this.maxTtlMs) - Date.now());
  }

  #change<T>(key: EntryKey, change: (signal: AbortSignal) => Promise<T>): Promise<T> {
    return this.#changes.make(sameKeyAs(key), () => this.#inOrder(key, change));
  }

  async #keepCopy(watch: Watch, write: () => Promise<unknown>): Promise<void> {
    // Checked first too, so that a look-up never queues behind a commit.
    if (!watch.outdated) await this.#inOrder(watch.key, async () => watch.outdated || write());
  }

  #inOrder<T>(key: EntryKey, work: (signal: AbortSignal) => Promise<T>): Promise<T> {
    return this.#tasks.run(key, (signal) => this.#order.run(nameOf(key), () => work(signal)));
  }

  async #stop(matches: KeyMatcher): Promise<void> {
    await Promise.all([this.#tasks.stop(matches), this.#uploads.stop(matches)]);
  }
}

function briefly(write: Promise<unknown>): Promise<unknown> {
  return withDeadline(write, SHARED_WRITE_WAIT_MS, () => {});
}
