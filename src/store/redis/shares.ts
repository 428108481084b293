/**
 * Keeps the entries in Redis within a limit below `maxmemory`, since Redis itself would evict with no regard to shares.
 *
 * Room is made before a body is written. Replicas may choose the same entry to evict, and only the one whose script takes
 * it off the list deletes it. An entry that is listed but gone, as after a crash, is evicted or expires like any other.
 */
import { LRUCache } from 'lru-cache';
import { CacheError } from '../../base/errors.ts';
import { KIB, SECOND_MS } from '../../base/units.ts';
import { entryName, type Manifest } from '../common/sealed.ts';
import type { ShareUsage } from '../contract.ts';
import { type Holding, overShare, type ShareOptions, Shares } from '../shares.ts';
import type { Connection, RedisConnection } from './connection.ts';
import { FORGET_ENTRIES, NOTE_ENTRY } from './share-scripts.ts';

export interface RedisShareOptions extends ShareOptions {
  /** With none, a part of `maxmemory`. */
  readonly limitBytes?: number | undefined;
}

interface Listed extends Holding {
  readonly entries: number;
  readonly oldest: { readonly name: string; readonly amount: number; readonly usedAtMs: number };
}

type Row = [share: string, entries: number, bytes: number, name: string, oldestBytes: number, usedAtMs: string];

/** The rest is for grants, epochs, buffers and what the allocator rounds up. */
const PART_OF_MAXMEMORY = 0.75;
const LIMIT_REREAD_MS = SECOND_MS;
/** An entry's keys, and its place in the lists. */
const ENTRY_OVERHEAD_BYTES = KIB;
/** Bodies that stay a moment for their readers. They are the first to go, and that is no eviction. */
const REPLACED = 'replaced';

export async function serverMemory(connection: Connection): Promise<{ sizeBytes: number; capacityBytes: number }> {
  const memory = { sizeBytes: 0, capacityBytes: 0 };
  for (const master of connection.masters()) {
    const info = await connection.run(() => master.info('memory'));
    memory.sizeBytes += Number(/^used_memory:(\d+)/m.exec(info)?.[1] ?? 0);
    memory.capacityBytes += Number(/^maxmemory:(\d+)/m.exec(info)?.[1] ?? 0);
  }
  return memory;
}

function bytesOf({ record }: Manifest): number {
  return record.sizeBytes + JSON.stringify(record).length + ENTRY_OVERHEAD_BYTES;
}

export class RedisShares {
  readonly #connection: Connection;
  readonly #keys: readonly string[];
  readonly #shares: Shares;
  readonly #options: RedisShareOptions;
  readonly #maxmemory = new LRUCache<'bytes', number>({
    max: 1,
    ttl: LIMIT_REREAD_MS,
    // A hosted Redis may refuse INFO, and is then left to evict by itself.
    fetchMethod: async () => (await serverMemory(this.#connection).catch(() => undefined))?.capacityBytes,
  });

  constructor({ bulk, prefix }: RedisConnection, options: RedisShareOptions) {
    this.#connection = bulk;
    this.#keys = ['sizes', 'expiries', 'used:'].map((name) => `${prefix}{shares}:${name}`);
    this.#shares = new Shares(options.shares);
    this.#options = options;
  }

  /** Lists an entry that is about to be written, and calls `drop` with each name that has to go for it. */
  async makeRoom(manifest: Manifest, keepMs: number, drop: (name: string) => Promise<void>): Promise<void> {
    const limit = (await this.#limitBytes()) || Number.POSITIVE_INFINITY;
    const own = { share: this.#shares.of(manifest.key, manifest.record), amount: bytesOf(manifest) };
    const fits = this.#shares.isSmall(own.amount, limit) || this.#shares.hasRoom(await this.#live(), limit, own);
    if (!fits)
      throw own.amount > limit ? new CacheError('no-room', 'the body is larger than the room in Redis') : overShare();
    let listed = await this.noteUse(manifest, keepMs);
    const spared = entryName(manifest.key);
    while (listed.reduce((sum, { amount }) => sum + amount, 0) > limit) {
      const holdings = listed.map((each) => (each.oldest.name === spared ? { ...each, oldest: undefined } : each));
      const { share, oldest } = this.#shares.nextToEvict(holdings, limit, Date.now()) ?? {};
      if (!share || !oldest) return;
      const after = await this.#run(FORGET_ENTRIES, [oldest.name]);
      listed = after.listed;
      if (after.removed === 0) continue;
      await drop(oldest.name);
      const idleMs = Math.max(0, Date.now() - oldest.usedAtMs);
      if (share !== REPLACED) this.#options.onEvict?.({ share, sizeBytes: oldest.amount, idleMs });
    }
  }

  async noteUse(manifest: Manifest, keepMs: number): Promise<Listed[]> {
    const { key, record } = manifest;
    const facts = [this.#shares.of(key, record), bytesOf(manifest), Date.now(), Date.now() + keepMs];
    return (await this.#run(NOTE_ENTRY, [entryName(key), ...facts])).listed;
  }

  async noteReplaced(name: string, sizeBytes: number, keepMs: number): Promise<void> {
    await this.#run(NOTE_ENTRY, [name, REPLACED, sizeBytes, 0, Date.now() + keepMs]);
  }

  async forget(names: readonly string[]): Promise<void> {
    await this.#run(FORGET_ENTRIES, names);
  }

  async usage(): Promise<ShareUsage[]> {
    const held = (await this.#live()).map(({ share, entries, amount }) => ({ share, entries, sizeBytes: amount }));
    return this.#shares.usage(held, await this.#limitBytes());
  }

  /** 0 for none. */
  async #limitBytes(): Promise<number> {
    return this.#options.limitBytes ?? PART_OF_MAXMEMORY * ((await this.#maxmemory.fetch('bytes')) ?? 0);
  }

  async #live(): Promise<Listed[]> {
    return (await this.#run(FORGET_ENTRIES, [])).listed.filter(({ share }) => share !== REPLACED);
  }

  async #run(script: string, values: readonly (string | number)[]): Promise<{ removed: number; listed: Listed[] }> {
    const [removed, rows] = (await this.#connection.run((redis) =>
      redis.eval(script, this.#keys.length, ...this.#keys, Date.now(), ...values),
    )) as [number, Row[]];
    const listed = rows.map(([share, entries, amount, name, oldestBytes, usedAtMs]) => ({
      share,
      entries,
      amount,
      oldest: { name, amount: oldestBytes, usedAtMs: Number(usedAtMs) },
    }));
    return { removed, listed };
  }
}
