/** Entries in S3, laid out as `layout.ts` says. The body is written first, so a manifest never names a partial one. */
import { CacheError, hasCode } from '../../base/errors.ts';
import { HOUR_MS, MIB, MINUTE_MS } from '../../base/units.ts';
import type { S3Config } from '../../config/blocks/caches.ts';
import { answerWithin, Breaker } from '../common/breaker.ts';
import { readCaFile } from '../common/ca-file.ts';
import type { SharedTier } from '../common/contract.ts';
import {
  type Chunks,
  damagedEntry,
  decodeManifest,
  draftManifest,
  encodeManifest,
  entryName,
  entryOf,
  MAX_SEALED_MANIFEST_BYTES,
  type Manifest,
  SEALED_CHUNK_BYTES,
  scopeHash,
  sealChunks,
} from '../common/sealed.ts';
import { recentUsage } from '../common/usage.ts';
import { type Entry, type EntryKey, type EntryRecord, expiryMs, type TierUsage } from '../contract.ts';
import { S3Bucket } from './bucket.ts';
import { bodyName, entryNameOf, MANIFEST_SUFFIX, storedBodyBytes } from './layout.ts';
import { sweep } from './sweep.ts';

/** Just under 8 MiB. S3 takes 10,000 parts, which is why `max-object-mb` ends at 75,000. */
const PART_BYTES = 16 * SEALED_CHUNK_BYTES;
/** How long a body outlives its manifest, for those who are reading it. */
const READER_GRACE_MS = 10 * MINUTE_MS;
const MAX_RETIRING_BODIES = 10_000;
/** A cut read goes on from where it was, until this many attempts in a row have brought nothing. */
const READ_ATTEMPTS = 2;
const SWEEP_INTERVAL_MS = 6 * HOUR_MS;
const DELETIONS_AT_ONCE = 16;

/** Gathers chunks into pieces of one size, in a reused buffer. Only the last may be shorter. */
async function* regroup(chunks: AsyncIterable<Buffer>, pieceBytes: number): AsyncGenerator<Buffer> {
  const piece = Buffer.allocUnsafe(pieceBytes);
  let filled = 0;
  for await (const chunk of chunks) {
    for (let offset = 0; offset < chunk.length; ) {
      const copied = chunk.copy(piece, filled, offset);
      offset += copied;
      filled = (filled + copied) % pieceBytes;
      if (filled === 0) yield piece;
    }
  }
  if (filled > 0) yield piece.subarray(0, filled);
}

export class S3Tier implements SharedTier {
  readonly name = 's3';
  readonly maxObjectBytes: number;
  readonly maxTtlMs: number;
  readonly usage = recentUsage('S3', () => this.#count());
  readonly #bucket: S3Bucket;
  readonly #timeoutMs: number;
  readonly #breaker: Breaker;
  readonly #onFault: (error: unknown) => void;
  readonly #timers = new Set<NodeJS.Timeout>();

  private constructor(bucket: S3Bucket, config: S3Config, onFault: (error: unknown) => void) {
    this.maxObjectBytes = config.maxObjectMb * MIB;
    this.maxTtlMs = config.maxTtl;
    this.#bucket = bucket;
    this.#timeoutMs = config.timeout;
    this.#onFault = onFault;
    this.#breaker = new Breaker(() => answerWithin(this.#probe(), config.timeout, 'S3'));
    this.#sweepAfter(Math.random() * SWEEP_INTERVAL_MS);
  }

  /** A bucket that cannot be reached is reported, and is no error. The first call also finds the credentials. */
  static async create(config: S3Config, onFault: (error: unknown) => void): Promise<S3Tier> {
    const tier = new S3Tier(new S3Bucket(config, await readCaFile(config.caFile, 's3')), config, onFault);
    await tier.#lookUp(() => tier.#probe()).catch(onFault);
    return tier;
  }

  open(key: EntryKey): Promise<Entry | undefined> {
    return this.#lookUp(async () => {
      const manifest = await this.#liveManifest(entryName(key));
      if (!manifest) return undefined;
      const discard = (): void => void this.#bucket.delete(bodyName(manifest)).catch(this.#onFault);
      if (manifest.upload && (await this.#bucket.sizeOf(bodyName(manifest))) !== storedBodyBytes(manifest)) {
        this.#onFault(damagedEntry('a body in S3'));
        return undefined;
      }
      const chunks = (first: number, end: number) => regroup(this.#fetch(manifest, first, end), SEALED_CHUNK_BYTES);
      return entryOf(manifest, chunks, discard);
    });
  }

  async put(key: EntryKey, record: EntryRecord, body: Chunks, signal?: AbortSignal): Promise<void> {
    if (record.sizeBytes > this.maxObjectBytes) throw new CacheError('no-room', 'the body is too large for S3');
    this.#breaker.check();
    const manifest = await draftManifest(key, record, body);
    const stored = encodeManifest(manifest);
    try {
      if (manifest.upload) await this.#send(manifest, body, signal);
      const replaced = await this.#manifest(entryName(key));
      await this.#bucket.put(entryName(key) + MANIFEST_SUFFIX, stored);
      this.#retire(replaced);
    } catch (error) {
      if (manifest.upload) await this.#bucket.delete(bodyName(manifest)).catch(() => {});
      throw error;
    }
  }

  async renew(key: EntryKey, record: EntryRecord): Promise<void> {
    this.#breaker.check();
    const name = entryName(key);
    const stored = await this.#bucket.get(name + MANIFEST_SUFFIX, MAX_SEALED_MANIFEST_BYTES);
    const manifest = stored && decodeManifest(name, stored.bytes);
    if (!stored || manifest?.record.bodyId !== record.bodyId) return;
    await this.#bucket.replace(name + MANIFEST_SUFFIX, encodeManifest({ ...manifest, record }), stored.etag);
  }

  async delete(key: EntryKey): Promise<void> {
    this.#breaker.check();
    const manifest = await this.#manifest(entryName(key));
    if (manifest) await this.#bucket.delete(entryName(key) + MANIFEST_SUFFIX);
    this.#retire(manifest);
  }

  async *list(scope: string): AsyncGenerator<Manifest> {
    for await (const { name } of this.#bucket.list(`${scopeHash(scope)}/`)) {
      const manifest = await this.#listed(name);
      if (manifest) yield manifest;
    }
  }

  async *scopes(): AsyncGenerator<string> {
    this.#breaker.check();
    let found: string | undefined;
    for await (const { name } of this.#bucket.list('')) {
      const manifest = found && name.startsWith(found) ? undefined : await this.#listed(name);
      if (!manifest) continue;
      found = `${scopeHash(manifest.key.scope)}/`;
      yield manifest.key.scope;
    }
  }

  async erase(scope: string): Promise<void> {
    const start = `${scopeHash(scope)}/`;
    // A role that may not list uploads fails the purge, but must not spare the finished objects.
    await this.#abortUploads((name) => name.startsWith(start)).finally(() => this.#deleteAll(start));
  }

  async eraseEntries(keys: readonly EntryKey[]): Promise<void> {
    if (keys.length === 0) return;
    const names = keys.map(entryName);
    const wanted = new Set(names);
    await this.#abortUploads((name) => wanted.has(entryNameOf(name) ?? '')).finally(async () => {
      while (names.length > 0)
        await Promise.all(names.splice(0, DELETIONS_AT_ONCE).map((name) => this.#deleteAll(name)));
    });
  }

  sweep(nowMs = Date.now()): Promise<void> {
    return sweep(this.#bucket, this.maxTtlMs, nowMs);
  }

  async close(): Promise<void> {
    for (const timer of this.#timers) clearTimeout(timer);
    this.#breaker.close();
    this.#bucket.close();
  }

  #probe(): Promise<unknown> {
    return this.#bucket.get('probe', MAX_SEALED_MANIFEST_BYTES);
  }

  async #lookUp<T>(work: () => Promise<T>): Promise<T> {
    this.#breaker.check();
    try {
      return await answerWithin(work(), this.#timeoutMs, 'S3');
    } catch (error) {
      if (error instanceof CacheError && error.code === 'tier-unreachable') this.#breaker.trip(error);
      throw error;
    }
  }

  async #manifest(name: string): Promise<Manifest | undefined> {
    const stored = await this.#bucket.get(name + MANIFEST_SUFFIX, MAX_SEALED_MANIFEST_BYTES);
    const manifest = stored && decodeManifest(name, stored.bytes);
    if (stored && !manifest) this.#onFault(damagedEntry('a record in S3'));
    return manifest;
  }

  async #liveManifest(name: string): Promise<Manifest | undefined> {
    const manifest = await this.#manifest(name);
    return manifest && expiryMs(manifest.record, this.maxTtlMs) > Date.now() ? manifest : undefined;
  }

  async #listed(objectName: string): Promise<Manifest | undefined> {
    const name = objectName.endsWith(MANIFEST_SUFFIX) && entryNameOf(objectName);
    return name ? this.#liveManifest(name) : undefined;
  }

  async #send(manifest: Manifest, body: Chunks, signal: AbortSignal | undefined): Promise<void> {
    const sizeBytes = storedBodyBytes(manifest);
    const parts = regroup(sealChunks(manifest, body), Math.min(sizeBytes, PART_BYTES));
    if (sizeBytes > PART_BYTES) return this.#bucket.putParts(bodyName(manifest), parts, signal);
    for await (const whole of parts) await this.#bucket.put(bodyName(manifest), whole);
  }

  async *#fetch(manifest: Manifest, firstChunk: number, endChunk: number): AsyncGenerator<Buffer> {
    const end = Math.min(endChunk * SEALED_CHUNK_BYTES, storedBodyBytes(manifest));
    let start = firstChunk * SEALED_CHUNK_BYTES;
    for (let attempt = 1; start < end; attempt++) {
      try {
        for await (const chunk of this.#bucket.read(bodyName(manifest), { start, end })) {
          start += chunk.length;
          attempt = 0;
          yield chunk;
        }
        return;
      } catch (error) {
        if (attempt >= READ_ATTEMPTS || !hasCode(error, 'tier-unreachable')) throw error;
      }
    }
  }

  /** Lists all uploads, since some servers take nothing but a whole name as the prefix of that call. */
  async #abortUploads(matches: (name: string) => boolean): Promise<void> {
    for await (const upload of this.#bucket.uploads('')) if (matches(upload.name)) await this.#bucket.abort(upload);
  }

  async #deleteAll(start: string): Promise<void> {
    const names: string[] = [];
    const flush = (): Promise<unknown> => Promise.all(names.splice(0).map((name) => this.#bucket.delete(name)));
    for await (const { name } of this.#bucket.list(start)) if (names.push(name) >= DELETIONS_AT_ONCE) await flush();
    await flush();
  }

  /** What this leaves, the sweep removes. */
  #retire(manifest: Manifest | undefined): void {
    if (!manifest?.upload || this.#timers.size > MAX_RETIRING_BODIES) return;
    const name = bodyName(manifest);
    this.#later(READER_GRACE_MS, () => this.#bucket.delete(name));
  }

  #sweepAfter(delayMs: number): void {
    this.#later(delayMs, () => {
      this.#sweepAfter(SWEEP_INTERVAL_MS);
      return this.sweep();
    });
  }

  #later(delayMs: number, work: () => Promise<void>): void {
    const timer = setTimeout(() => {
      this.#timers.delete(timer);
      work().catch(this.#onFault);
    }, delayMs).unref();
    this.#timers.add(timer);
  }

  async #count(): Promise<TierUsage> {
    this.#breaker.check();
    const usage = { entries: 0, sizeBytes: 0, capacityBytes: 0 };
    for await (const { name, sizeBytes } of this.#bucket.list('')) {
      if (name.endsWith(MANIFEST_SUFFIX)) usage.entries++;
      usage.sizeBytes += sizeBytes;
    }
    return usage;
  }
}
