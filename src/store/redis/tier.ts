/**
 * Entries in Redis, in the format of `../common/sealed.ts`:
 *
 *   entry:<scope's hash>/<id>                  the manifest
 *   chunk:<scope's hash>/<id>:{<upload>}:<n>   a chunk; the braces keep one body on one node of a cluster
 *
 * Chunks are written first, so a manifest never names a body that was not whole. Every key has an expiry, which lets a
 * `volatile-*` policy evict it. A purge scans, and does not depend on the lists of `share-scripts.ts`.
 */
import { CacheError } from '../../base/errors.ts';
import { HOUR_MS, MINUTE_MS } from '../../base/units.ts';
import type { SharedTier } from '../common/contract.ts';
import {
  type Chunks,
  chunkCount,
  damagedEntry,
  decodeManifest,
  draftManifest,
  encodeManifest,
  entryName,
  entryOf,
  type Manifest,
  scopeHash,
  sealChunks,
} from '../common/sealed.ts';
import { recentUsage } from '../common/usage.ts';
import { type Entry, type EntryKey, type EntryRecord, expiryMs, type TierUsage } from '../contract.ts';
import { RECORDS } from '../owner.ts';
import type { Connection, RedisConnection } from './connection.ts';
import { type RedisShareOptions, RedisShares, serverMemory } from './shares.ts';

export interface RedisTierOptions extends RedisShareOptions {
  readonly maxObjectBytes: number;
  readonly maxTtlMs: number;
  readonly onFault: (error: unknown) => void;
}

/** The expiry of what has none: it leaves when Redis needs the room. */
export const LONGEST_KEEP_MS = 365 * 24 * HOUR_MS;
/** How long the chunks of a write outlive a replica that dies before finishing it. */
const UNFINISHED_KEEP_MS = 30 * MINUTE_MS;
/** How long chunks outlive their manifest, for those who are reading them. */
const READER_GRACE_MS = 2 * MINUTE_MS;
const CHUNKS_PER_READ = 4;

const EXPIRE_ALL = `
local found = 0
for _, key in ipairs(KEYS) do found = found + redis.call('PEXPIRE', key, ARGV[1]) end
return found`;

/** Replaces a manifest, or with no new one deletes it, unless someone else has changed it. */
const SWAP = `
if redis.call('GET', KEYS[1]) ~= ARGV[1] then return 0 end
if ARGV[2] then redis.call('SET', KEYS[1], ARGV[2], 'PX', ARGV[3]) else redis.call('DEL', KEYS[1]) end
return 1`;

function numbered(start: string, count: number): string[] {
  return Array.from({ length: count }, (_, index) => start + index);
}

export class RedisTier implements SharedTier {
  readonly name = 'redis';
  readonly maxObjectBytes: number;
  readonly maxTtlMs: number;
  readonly usage = recentUsage('Redis', () => this.#count());
  readonly #quick: Connection;
  readonly #bulk: Connection;
  readonly #entries: string;
  readonly #chunks: string;
  readonly #shares: RedisShares;
  readonly #onFault: (error: unknown) => void;

  constructor(connection: RedisConnection, { maxObjectBytes, maxTtlMs, onFault, ...limits }: RedisTierOptions) {
    this.maxObjectBytes = maxObjectBytes;
    this.maxTtlMs = maxTtlMs;
    this.#quick = connection.quick;
    this.#bulk = connection.bulk;
    this.#entries = `${connection.prefix}entry:`;
    this.#chunks = `${connection.prefix}chunk:`;
    this.#shares = new RedisShares(connection, limits);
    this.#onFault = onFault;
  }

  async open(key: EntryKey): Promise<Entry | undefined> {
    const name = entryName(key);
    const stored = await this.#quick.run((redis) => redis.getBuffer(this.#entries + name));
    if (!stored) return undefined;
    const manifest = decodeManifest(name, stored);
    if (manifest && !this.#isLive(manifest)) return undefined;
    const chunks = this.#chunkKeys(manifest);
    const discard = (): void => void this.#discard(name, stored, chunks).catch(this.#onFault);
    // Touching also keeps the parts of one entry equally recent for eviction.
    if (!manifest || (chunks.length > 0 && (await this.#quick.run((redis) => redis.touch(chunks))) < chunks.length)) {
      this.#onFault(damagedEntry('part of an entry in Redis'));
      discard();
      return undefined;
    }
    this.#noteUse(manifest);
    return entryOf(manifest, (first, end) => this.#fetch(chunks.slice(first, end)), discard);
  }

  async put(key: EntryKey, record: EntryRecord, body: Chunks): Promise<void> {
    if (record.sizeBytes > this.maxObjectBytes) throw new CacheError('no-room', 'the body is too large for Redis');
    const manifest = await draftManifest(key, record, body);
    const chunks = this.#chunkKeys(manifest);
    const keepMs = this.#keepMs(record);
    let replaced: Buffer | null;
    await this.#shares.makeRoom(manifest, keepMs, (name) => this.#evict(name));
    try {
      if (manifest.upload) await this.#send(chunks, sealChunks(manifest, body));
      if ((await this.#expire(chunks, keepMs + READER_GRACE_MS)) < chunks.length) {
        throw new CacheError('no-room', 'Redis evicted part of a body while the rest was being written');
      }
      const stored = encodeManifest(manifest);
      replaced = await this.#bulk.run((redis) =>
        redis.setBuffer(this.#entries + entryName(key), stored, 'PX', keepMs, 'GET'),
      );
    } catch (error) {
      await Promise.allSettled([this.#expire(chunks, 0), this.#shares.forget([entryName(key)])]);
      throw error;
    }
    await this.#retire(key, replaced).catch(this.#onFault);
  }

  async renew(key: EntryKey, record: EntryRecord): Promise<void> {
    const name = entryName(key);
    const stored = await this.#bulk.run((redis) => redis.getBuffer(this.#entries + name));
    const manifest = stored && decodeManifest(name, stored);
    if (!stored || manifest?.record.bodyId !== record.bodyId) return;
    const [renewed, keepMs] = [encodeManifest({ ...manifest, record }), this.#keepMs(record)];
    if (await this.#bulk.run((redis) => redis.eval(SWAP, 1, this.#entries + name, stored, renewed, keepMs))) {
      await this.#expire(this.#chunkKeys(manifest), keepMs + READER_GRACE_MS);
      this.#noteUse({ ...manifest, record });
    }
  }

  async delete(key: EntryKey): Promise<void> {
    const stored = await this.#bulk.run((redis) => redis.getdelBuffer(this.#entries + entryName(key)));
    if (stored) await Promise.all([this.#retire(key, stored), this.#shares.forget([entryName(key)])]);
  }

  async *list(scope: string): AsyncGenerator<Manifest> {
    const seen = new Set<string>();
    for await (const keys of this.#bulk.scan(`${this.#entries}${scopeHash(scope)}/*`)) {
      for (const key of keys) {
        const manifest = seen.has(key) ? undefined : await this.#peek(key);
        seen.add(key);
        if (manifest) yield manifest;
      }
    }
  }

  async *scopes(): AsyncGenerator<string> {
    const seen = new Set<string>();
    for await (const keys of this.#bulk.scan(`${this.#entries}*`)) {
      for (const key of keys) {
        const folder = key.slice(0, key.lastIndexOf('/'));
        const manifest = seen.has(folder) ? undefined : await this.#peek(key);
        if (!manifest) continue;
        seen.add(folder);
        yield manifest.key.scope;
      }
    }
  }

  async erase(scope: string): Promise<void> {
    for (const kind of [this.#entries, this.#chunks]) {
      for await (const keys of this.#bulk.scan(`${kind}${scopeHash(scope)}/*`)) await this.#unlink(keys);
    }
  }

  async eraseEntries(keys: readonly EntryKey[]): Promise<void> {
    if (keys.length === 0) return;
    const names = new Set(keys.map(entryName));
    await this.#unlink([...names].map((name) => this.#entries + name));
    for await (const chunks of this.#bulk.scan(`${this.#chunks}*`)) {
      await this.#unlink(chunks.filter((chunk) => names.has(chunk.slice(this.#chunks.length, chunk.indexOf(':{')))));
    }
  }

  /** The connection belongs to whoever opened it. */
  async close(): Promise<void> {}

  #isLive({ record }: Manifest): boolean {
    return expiryMs(record, this.maxTtlMs) > Date.now();
  }

  #keepMs(record: EntryRecord): number {
    return Math.ceil(Math.max(1, Math.min(LONGEST_KEEP_MS, expiryMs(record, this.maxTtlMs) - Date.now())));
  }

  #chunkKeys(manifest: Manifest | undefined): string[] {
    if (!manifest?.upload) return [];
    const start = `${this.#chunks}${entryName(manifest.key)}:{${manifest.upload}}:`;
    return numbered(start, chunkCount(manifest.record.sizeBytes));
  }

  async #peek(key: string): Promise<Manifest | undefined> {
    const stored = await this.#bulk.run((redis) => redis.getBuffer(key));
    const manifest = stored ? decodeManifest(key.slice(this.#entries.length), stored) : undefined;
    return manifest && this.#isLive(manifest) ? manifest : undefined;
  }

  /** One at a time, since the chunks share a reused buffer. */
  async #send(keys: readonly string[], chunks: AsyncIterable<Buffer>): Promise<void> {
    let index = 0;
    for await (const chunk of chunks) {
      await this.#bulk.run((redis) => redis.set(keys[index++] as string, chunk, 'PX', UNFINISHED_KEEP_MS));
    }
  }

  async *#fetch(keys: readonly string[]): AsyncGenerator<Buffer> {
    for (let start = 0; start < keys.length; start += CHUNKS_PER_READ) {
      const batch = keys.slice(start, start + CHUNKS_PER_READ);
      for (const chunk of await this.#bulk.run((redis) => redis.mgetBuffer(batch))) {
        if (!chunk) throw damagedEntry('a chunk in Redis');
        yield chunk;
      }
    }
  }

  /** Gives the number of keys that were there. */
  async #expire(keys: readonly string[], keepMs: number): Promise<number> {
    if (keys.length === 0) return 0;
    return Number(await this.#bulk.run((redis) => redis.eval(EXPIRE_ALL, keys.length, ...keys, keepMs)));
  }

  async #retire(key: EntryKey, stored: Buffer | null): Promise<void> {
    const manifest = stored ? decodeManifest(entryName(key), stored) : undefined;
    const chunks = this.#chunkKeys(manifest);
    if (!manifest || (await this.#expire(chunks, READER_GRACE_MS)) === 0) return;
    const lastChunk = (chunks.at(-1) as string).slice(this.#chunks.length);
    await this.#shares.noteReplaced(lastChunk, manifest.record.sizeBytes, READER_GRACE_MS);
  }

  /** Nobody waits for it, and a Redis that is too full to take it can still be read. */
  #noteUse(manifest: Manifest): void {
    this.#shares.noteUse(manifest, this.#keepMs(manifest.record)).catch(() => {});
  }

  /** Frees the room at once. `name` is an entry's, or that of the last chunk of a replaced body. */
  async #evict(name: string): Promise<void> {
    const [, start, last] = /^(.+\}:)(\d+)$/.exec(name) ?? [];
    const stored = start ? null : await this.#bulk.run((redis) => redis.getdelBuffer(this.#entries + name));
    const chunks = start
      ? numbered(this.#chunks + start, Number(last) + 1)
      : this.#chunkKeys(stored ? decodeManifest(name, stored) : undefined);
    await this.#expire(chunks, 0);
  }

  async #discard(name: string, stored: Buffer, chunks: readonly string[]): Promise<void> {
    await this.#bulk.run((redis) => redis.eval(SWAP, 1, this.#entries + name, stored));
    await this.#expire(chunks, 0);
  }

  /** One command for each key, since those of a cluster lie in different slots. */
  async #unlink(keys: readonly string[]): Promise<void> {
    await this.#bulk.run((redis) => Promise.all(keys.map((key) => redis.unlink(key))));
    const names = keys.map((key) => key.slice((key.startsWith(this.#entries) ? this.#entries : this.#chunks).length));
    // What is left listed is gone all the same, so this does not fail a purge.
    await this.#shares.forget(names).catch(this.#onFault);
  }

  async #count(): Promise<TierUsage> {
    let manifests = 0;
    for await (const keys of this.#bulk.scan(`${this.#entries}*`)) manifests += keys.length;
    const shares = await this.#shares.usage();
    const records = shares.find(({ share }) => share === RECORDS)?.entries ?? 0;
    return { ...(await serverMemory(this.#bulk)), entries: Math.max(0, manifests - records), shares };
  }
}
