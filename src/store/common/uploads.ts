import { KeyedLock, Semaphore } from '../../base/async.ts';
import { CacheError } from '../../base/errors.ts';
import { MINUTE_MS } from '../../base/units.ts';
import type { Events } from '../../telemetry/events.ts';
import { type KeyMatcher, nameOf, sameKeyAs, Tasks } from '../changes.ts';
import type { EntryKey, EntryRecord, Readable } from '../contract.ts';
import { guard } from '../local-tiers.ts';
import type { Spool } from '../spool.ts';
import type { SharedTier, Versions } from './contract.ts';
import { SMALL_BODY_BYTES } from './sealed.ts';

/** For each tier. An upload to S3 holds one part in memory. */
const LARGE_UPLOADS_AT_ONCE = 4;
const MAX_QUEUE_WAIT_MS = 10 * MINUTE_MS;
/** Each holds a file open. */
const MAX_PENDING_WRITES = 512;

/** Writes to Redis and S3, in order for each key. A failure is reported, and no promise here rejects. */
export class Uploads {
  readonly #tiers: readonly SharedTier[];
  readonly #versions: Versions;
  readonly #events: Events;
  readonly #tasks = new Tasks();
  readonly #order = new KeyedLock();
  readonly #places: ReadonlyMap<SharedTier, Semaphore>;

  constructor(tiers: readonly SharedTier[], versions: Versions, events: Events) {
    this.#tiers = tiers;
    this.#versions = versions;
    this.#events = events;
    this.#places = new Map(tiers.map((tier) => [tier, new Semaphore(LARGE_UPLOADS_AT_ONCE)]));
  }

  /** Writes to the first tier that the body fits, and is true if it took it. The spool may be released at once. */
  async put(key: EntryKey, record: EntryRecord, spool: Spool, keptLocally: boolean): Promise<boolean> {
    if (this.#tiers.length === 0) return false;
    void this.#tasks.stop(sameKeyAs(key));
    const target = this.#tierFor(record);
    const body = spool.follow();
    const stored = await this.#enqueue(key, async (signal) => {
      const taken = target && (await this.#send(target, key, record, body, signal));
      const replaces = !signal.aborted && (taken || keptLocally || !record.uploaded);
      for (const tier of replaces ? this.#mayHoldOlder(record, target) : []) {
        if (!(tier === target && taken)) await guard(this.#events, tier, () => tier.delete(key));
      }
      return taken;
    });
    body.close();
    return stored === true;
  }

  async renew(key: EntryKey, record: EntryRecord): Promise<void> {
    const tier = this.#tierFor(record);
    if (tier) await this.#enqueue(key, () => guard(this.#events, tier, () => tier.renew(key, record)));
  }

  async delete(key: EntryKey): Promise<void> {
    if (this.#tiers.length === 0) return;
    void this.#tasks.stop(sameKeyAs(key));
    await this.#enqueue(key, () =>
      Promise.all(this.#tiers.map((tier) => guard(this.#events, tier, () => tier.delete(key)))),
    );
  }

  stop(matches: KeyMatcher): Promise<void> {
    return this.#tasks.stop(matches);
  }

  /** Waits for the writes to this key that have been asked for so far. */
  async passed(key: EntryKey): Promise<void> {
    await this.#order.run(nameOf(key), async () => {});
  }

  settled(): Promise<void> {
    return this.#tasks.settled();
  }

  #tierFor(record: EntryRecord): SharedTier | undefined {
    return this.#tiers.find((tier) => record.sizeBytes <= tier.maxObjectBytes);
  }

  /** An older answer of an origin matters only where it would hide the new one, and its age is checked as any other's. */
  #mayHoldOlder(record: EntryRecord, target: SharedTier | undefined): readonly SharedTier[] {
    if (record.uploaded) return this.#tiers;
    if (record.immutable) return [];
    return target ? this.#tiers.slice(0, this.#tiers.indexOf(target) + 1) : this.#tiers;
  }

  async #enqueue<T>(key: EntryKey, work: (signal: AbortSignal) => Promise<T>): Promise<T | undefined> {
    if (this.#tasks.size < MAX_PENDING_WRITES) {
      return this.#tasks.run(key, (signal) => this.#order.run(nameOf(key), () => work(signal)));
    }
    const backlog = new CacheError('tier-backlog', `${MAX_PENDING_WRITES} writes are waiting, so this one was skipped`);
    this.#events.emit('tierFault', this.#tiers.at(-1)?.name ?? '', backlog);
    return undefined;
  }

  async #send(tier: SharedTier, key: EntryKey, record: EntryRecord, body: Readable, signal: AbortSignal) {
    let leave: (() => void) | undefined;
    signal.addEventListener('abort', body.close);
    try {
      if (record.sizeBytes > SMALL_BODY_BYTES) leave = await this.#awaitPlace(tier, signal);
      signal.throwIfAborted();
      if (!this.#versions.inTouch) throw new CacheError('tier-unreachable', 'nothing is shared while Redis is away');
      await tier.put(key, record, body.read(), signal);
      return true;
    } catch (error) {
      if (!signal.aborted) this.#events.emit('tierFault', tier.name, error);
      return false;
    } finally {
      leave?.();
    }
  }

  async #awaitPlace(tier: SharedTier, signal: AbortSignal): Promise<() => void> {
    const leave = await this.#places.get(tier)?.acquire(MAX_QUEUE_WAIT_MS, signal);
    if (leave) return leave;
    throw new CacheError('tier-backlog', 'an upload waited too long for its turn');
  }
}
