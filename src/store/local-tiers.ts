import { mkdir, statfs } from 'node:fs/promises';
import { bodyStream, collectBody } from '../base/http.ts';
import { MIB } from '../base/units.ts';
import type { Events } from '../telemetry/events.ts';
import { SMALL_BODY_BYTES } from './common/sealed.ts';
import type { Entry, EntryKey, EntryRecord, Tier } from './contract.ts';
import type { DiskTier } from './disk/disk.ts';
import { type MemoryTier, sliceOf } from './memory.ts';
import { Spool } from './spool.ts';
import { type SpoolSpace, spoolSpace } from './spool-space.ts';

export interface LocalParts {
  readonly memory: MemoryTier | undefined;
  readonly disk: DiskTier | undefined;
  readonly space: SpoolSpace;
  readonly events: Events;
}

/** With less than this free on the file system, misses are relayed uncached. */
const MIN_FREE_DISK_BYTES = 16 * MIB;

/** Request bodies come before any origin has admitted their senders, so they have room of their own. */
const MAX_REQUEST_SPOOL_BYTES = 1024 * MIB;

export type SpoolUse = 'entry' | 'request';

/** Reports a tier's failure, which is then `undefined`. */
export async function guard<T>(events: Events, tier: Tier, work: () => Promise<T>): Promise<T | undefined> {
  try {
    return await work();
  } catch (error) {
    events.emit('tierFault', tier.name, error);
    return undefined;
  }
}

/** This replica's memory, disk and spools. */
export class LocalTiers {
  readonly tiers: readonly Tier[];
  readonly #memory: MemoryTier | undefined;
  readonly #disk: DiskTier | undefined;
  readonly #space: SpoolSpace;
  readonly #requestSpace: SpoolSpace;
  readonly #events: Events;

  constructor({ memory, disk, space, events }: LocalParts) {
    this.tiers = [memory, disk].filter((tier) => tier !== undefined);
    this.#memory = memory;
    this.#disk = disk;
    this.#space = space;
    this.#requestSpace = spoolSpace({ ...space, limitBytes: MAX_REQUEST_SPOOL_BYTES });
    this.#events = events;
  }

  /** A small body comes with its `bytes`. */
  async openIn(tier: Tier, key: EntryKey): Promise<Entry | undefined> {
    const entry = await tier.open(key);
    if (entry && tier === this.#memory) this.#disk?.touch(key);
    if (!entry || entry.bytes || entry.record.sizeBytes > SMALL_BODY_BYTES) return entry;
    const bytes = await collectBody(bodyStream(entry.read(), entry.close), SMALL_BODY_BYTES);
    return { record: entry.record, bytes, read: (range) => sliceOf(bytes, range), close: () => {} };
  }

  async openBody(key: EntryKey, bodyId: string): Promise<Entry | undefined> {
    for (const tier of this.tiers) {
      const entry = await guard(this.#events, tier, () => tier.open(key));
      if (entry?.record.bodyId === bodyId) return entry;
      entry?.close();
    }
    return undefined;
  }

  async createSpool(holding: SpoolUse = 'entry'): Promise<Spool | undefined> {
    const space = holding === 'entry' ? this.#space : this.#requestSpace;
    try {
      // An operator may have emptied the state directory.
      await mkdir(space.directory, { recursive: true, mode: 0o700 });
      const { bavail, bsize } = await statfs(space.directory);
      return bavail * bsize < MIN_FREE_DISK_BYTES ? undefined : await Spool.create(space);
    } catch (error) {
      this.#events.emit('tierFault', 'disk', error);
      return undefined;
    }
  }

  /** True if some tier took the body. */
  async write(key: EntryKey, record: EntryRecord, spool: Spool): Promise<boolean> {
    const taken = await Promise.all(
      this.tiers.map(async (tier) => {
        const fits = this.#fits(tier, key, record);
        return fits && (await guard(this.#events, tier, () => this.#writeTo(tier, key, record, spool)));
      }),
    );
    const kept = taken.includes(true);
    // An older body must not outlive its replacement in a tier that could not take the new one.
    const outdated = kept || !record.uploaded ? this.tiers.filter((_, index) => !taken[index]) : [];
    for (const tier of outdated) await guard(this.#events, tier, () => tier.delete(key));
    return kept;
  }

  /** Copies a small body into the fastest tier. */
  async promote(key: EntryKey, record: EntryRecord, bytes: Buffer): Promise<void> {
    const [tier] = this.tiers;
    if (tier && this.#fits(tier, key, record)) await guard(this.#events, tier, () => tier.put(key, record, [bytes]));
  }

  async each(work: (tier: Tier) => Promise<void>): Promise<void> {
    await Promise.all(this.tiers.map((tier) => guard(this.#events, tier, () => work(tier))));
  }

  /** A body that finds no room in its share is a fault on the disk, which an operator should hear of, but not in memory. */
  #fits(tier: Tier, key: EntryKey, record: EntryRecord): boolean {
    return tier === this.#memory ? this.#memory.takes(key, record) : record.sizeBytes <= tier.maxObjectBytes;
  }

  async #writeTo(tier: Tier, key: EntryKey, record: EntryRecord, spool: Spool): Promise<true> {
    if (tier === this.#disk) {
      await this.#disk.adopt(key, record, spool);
      return true;
    }
    const body = spool.follow();
    try {
      await tier.put(key, record, body.read());
      return true;
    } finally {
      body.close();
    }
  }
}
