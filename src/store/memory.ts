import { CacheError } from '../base/errors.ts';
import type { ByteRange } from '../base/http.ts';
import { KIB, MINUTE_MS } from '../base/units.ts';
import { type Entry, type EntryKey, type EntryRecord, expiryMs, type Tier, type TierUsage } from './contract.ts';
import { type Indexed, inSeconds, ShareIndex } from './share-index.ts';
import type { ShareOptions } from './shares.ts';

export interface MemoryOptions extends ShareOptions {
  readonly limitBytes: number;
  readonly maxObjectBytes: number;
  readonly maxTtlMs: number;
}

interface Held extends Indexed {
  readonly key: EntryKey;
  record: EntryRecord;
  readonly bytes: Buffer;
  readers: number;
  evicted: boolean;
}

/** What the key, the record and their objects cost beside the headers' own text. */
const ENTRY_OVERHEAD_BYTES = KIB;

export async function* sliceOf(bytes: Buffer, range: ByteRange | undefined): AsyncGenerator<Buffer> {
  yield range ? bytes.subarray(range.start, range.end) : bytes;
}

export function wrongSize(record: EntryRecord): CacheError {
  return new CacheError('wrong-size', `the body does not have the ${record.sizeBytes} bytes that its record states`);
}

/** Throws unless `body` fills `bytes`, which has the record's size, exactly. */
export async function copyWhole(
  body: AsyncIterable<Buffer> | Iterable<Buffer>,
  bytes: Buffer,
  record: EntryRecord,
): Promise<void> {
  let size = 0;
  for await (const chunk of body) {
    if (size + chunk.length > bytes.length) throw wrongSize(record);
    size += chunk.copy(bytes, size);
  }
  if (size !== bytes.length) throw wrongSize(record);
}

export class MemoryTier implements Tier {
  readonly name = 'memory';
  readonly maxObjectBytes: number;
  readonly maxTtlMs: number;
  readonly #limitBytes: number;
  readonly #held: ShareIndex<Held>;
  readonly #sweeper: NodeJS.Timeout;
  /** Bodies that are evicted but still being read. Slow clients could otherwise pin any amount. */
  #pinnedBytes = 0;

  constructor({ maxObjectBytes, maxTtlMs, ...limits }: MemoryOptions) {
    this.maxObjectBytes = maxObjectBytes;
    this.maxTtlMs = maxTtlMs;
    this.#limitBytes = limits.limitBytes;
    this.#held = new ShareIndex(limits);
    this.#sweeper = setInterval(() => this.#drop((held) => this.#expired(held)), MINUTE_MS).unref();
  }

  async open(key: EntryKey): Promise<Entry | undefined> {
    const held = this.#held.touch(key.id + key.scope);
    if (!held || this.#expired(held)) return undefined;
    held.readers++;
    let open = true;
    return {
      record: held.record,
      bytes: held.bytes,
      read: (range) => sliceOf(held.bytes, range),
      close: () => {
        if (open && --held.readers === 0 && held.evicted) this.#pinnedBytes -= held.bytes.length;
        open = false;
      },
    };
  }

  /** Whether the body is small enough, for the tier and for what the other shares leave of it. */
  takes(key: EntryKey, record: EntryRecord): boolean {
    const { sizeBytes } = record;
    return sizeBytes <= this.maxObjectBytes && this.#held.hasRoom(this.#held.shares.of(key, record), sizeBytes);
  }

  async put(key: EntryKey, record: EntryRecord, body: AsyncIterable<Buffer> | Iterable<Buffer>): Promise<void> {
    if (!this.takes(key, record) || this.#pinnedBytes > this.#limitBytes / 4) {
      throw new CacheError('no-room', 'the memory cache has no room for this body');
    }
    // Not from Node's shared pool, where a small body would pin a whole slab.
    const bytes = Buffer.allocUnsafeSlow(record.sizeBytes);
    await copyWhole(body, bytes, record);
    const name = key.id + key.scope;
    const sizeBytes = bytes.length + JSON.stringify(record).length + ENTRY_OVERHEAD_BYTES;
    const held = { key, record, bytes, sizeBytes, usedAtS: inSeconds(Date.now()), readers: 0, evicted: false };
    this.#release(this.#held.remove(name));
    this.#held.set(name, this.#held.shares.of(key, record), held);
    for (const [, evicted] of this.#held.evict(name)) this.#release(evicted);
  }

  async renew(key: EntryKey, record: EntryRecord): Promise<void> {
    const held = this.#held.get(key.id + key.scope);
    if (held?.record.bodyId === record.bodyId) held.record = record;
  }

  async delete(key: EntryKey): Promise<void> {
    this.#release(this.#held.remove(key.id + key.scope));
  }

  async *list(scope: string): AsyncGenerator<{ key: EntryKey; record: EntryRecord }> {
    for (const { key, record } of this.#live()) if (key.scope === scope) yield { key, record };
  }

  async *scopes(): AsyncGenerator<string> {
    yield* new Set(this.#live().map(({ key }) => key.scope));
  }

  async erase(scope: string): Promise<void> {
    this.#drop(({ key }) => key.scope === scope);
  }

  async usage(): Promise<TierUsage> {
    return this.#held.usage();
  }

  async close(): Promise<void> {
    clearInterval(this.#sweeper);
    this.#drop(() => true);
  }

  #expired({ record }: Held): boolean {
    return expiryMs(record, this.maxTtlMs) <= Date.now();
  }

  #live(): Held[] {
    return this.#held.namesWhere((held) => !this.#expired(held)).map((name) => this.#held.get(name) as Held);
  }

  #drop(unwanted: (held: Held) => boolean): void {
    for (const name of this.#held.namesWhere(unwanted)) this.#release(this.#held.remove(name));
  }

  #release(held: Held | undefined): void {
    if (!held) return;
    held.evicted = true;
    if (held.readers > 0) this.#pinnedBytes += held.bytes.length;
  }
}
