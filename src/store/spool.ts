/**
 * One body on its way in: one writer appends to a file, and any number of readers follow it, each at its own pace.
 * The writer's failure reaches readers as an error, apart from the end of the data. What is read back from the file is
 * checked, or damage to it would be sealed into each tier's copy under a new checksum.
 *
 * When the disk has no more room, the spool overflows rather than fails: further chunks pass through memory one at a
 * time, and the writer waits for the readers that it has. Such a body takes no new readers and is never stored.
 */
import { randomUUID } from 'node:crypto';
import { type FileHandle, open, rm } from 'node:fs/promises';
import { join } from 'node:path';
import { Notifier, withDeadline } from '../base/async.ts';
import { CacheError } from '../base/errors.ts';
import type { ByteRange } from '../base/http.ts';
import type { Readable } from './contract.ts';
import { BlockChecksums, blocksAround, checksumMismatch } from './disk/entry-file.ts';
import { FileReader, SMALL_CHUNK_BYTES, writeExactly } from './disk/file-reader.ts';
import type { SpoolSpace } from './spool-space.ts';

interface Follower {
  /** The first byte that it still needs. */
  position: number;
  closed: boolean;
  readonly wanted: () => boolean;
}

export class Spool {
  readonly path: string;
  readonly file: FileHandle;
  readonly checksums = new BlockChecksums();
  readonly #space: SpoolSpace;
  readonly #followers = new Set<Follower>();
  readonly #grown = new Notifier();
  readonly #consumed = new Notifier();
  /** The newest chunk, so that a reader that keeps up never reads the file. */
  #tip: Buffer | undefined;
  #sizeBytes = 0;
  #fileBytes = 0;
  /** `checksums` runs ahead of the file while a write is under way. */
  #filePartialSum = 0;
  #reservedBytes = 0;
  #overflowed = false;
  #ended = false;
  #failure: { readonly error: unknown } | undefined;
  #writerDone = false;

  private constructor(space: SpoolSpace, path: string, file: FileHandle) {
    this.#space = space;
    this.path = path;
    this.file = file;
  }

  static async create(space: SpoolSpace): Promise<Spool> {
    const path = join(space.directory, randomUUID());
    return new Spool(space, path, await open(path, 'wx+', 0o600));
  }

  get sizeBytes(): number {
    return this.#sizeBytes;
  }

  get overflowed(): boolean {
    return this.#overflowed;
  }

  get ended(): boolean {
    return this.#ended;
  }

  get readers(): number {
    return this.#followers.size;
  }

  /** Some reader has a client behind it. */
  get wanted(): boolean {
    return [...this.#followers].some((follower) => follower.wanted());
  }

  /** Keeps `chunk`, so the caller must not change it. Throws once the spool has failed, or overflows with no reader. */
  async append(chunk: Buffer): Promise<void> {
    if (chunk.length === 0) return;
    const writing = this.#overflowed || this.#failure ? undefined : this.#writeToFile(chunk);
    // All that came before is in the file, so readers can have this while it is written. A small one gains nothing.
    const early = writing !== undefined && !this.#overflowed && chunk.length >= SMALL_CHUNK_BYTES;
    if (early) this.#publish(chunk);
    await writing;
    if (this.#overflowed && !early) await this.#waitForReaders();
    if (this.#failure) throw this.#failure.error;
    if (this.#overflowed && this.#followers.size === 0) {
      throw new CacheError('no-room', 'the disk cache has no room for this body', { status: 507 });
    }
    if (!early) this.#publish(chunk);
  }

  end(): void {
    this.#ended = !this.#failure;
    this.#grown.notify();
  }

  fail(error: unknown): void {
    if (!this.#ended) this.#failure ??= { error };
    this.#grown.notify();
    this.#consumed.notify();
  }

  /** The file now belongs to the disk tier, which counts its size itself. */
  handOver(): void {
    this.#space.unreserve(this.#reservedBytes);
    this.#reservedBytes = 0;
  }

  /** The writer is done with the spool. Its name goes at once, and its bytes when the last reader closes. */
  async release(): Promise<void> {
    if (this.#writerDone) return;
    this.fail(new CacheError('fill-abandoned', 'the download was abandoned', { status: 502 }));
    this.#writerDone = true;
    this.#disposeIfUnused();
    await rm(this.path, { force: true }).catch(() => {});
  }

  /** Must be called before `release`. Each reader reads once. */
  follow(wanted = (): boolean => true): Readable {
    const follower: Follower = { position: 0, closed: false, wanted };
    this.#followers.add(follower);
    return {
      read: (range) => this.#read(follower, range ?? { start: 0, end: Number.POSITIVE_INFINITY }),
      close: () => this.#drop(follower),
    };
  }

  #publish(chunk: Buffer): void {
    this.#tip = chunk;
    this.#sizeBytes += chunk.length;
    this.#grown.notify();
  }

  /** A reader that stalls for long while another is ready for more is cut off, before that one times out too. */
  async #waitForReaders(): Promise<void> {
    for (;;) {
      const behind = [...this.#followers].filter(({ position }) => position < this.#sizeBytes);
      if (this.#failure || behind.length === 0) return;
      const stalled = await withDeadline<unknown>(this.#consumed.changed(), this.#space.maxStallMs, () => true);
      if (stalled && behind.length < this.#followers.size) for (const follower of behind) this.#drop(follower);
    }
  }

  #drop(follower: Follower): void {
    follower.closed = true;
    if (this.#followers.delete(follower)) this.#disposeIfUnused();
    this.#consumed.notify();
    this.#grown.notify();
  }

  async #writeToFile(chunk: Buffer): Promise<void> {
    this.#overflowed = !this.#space.reserve(chunk.length);
    if (this.#overflowed) return;
    this.#reservedBytes += chunk.length;
    const written = writeExactly(this.file, [chunk], this.#fileBytes);
    this.checksums.update(chunk);
    try {
      await written;
      this.#fileBytes += chunk.length;
      this.#filePartialSum = this.checksums.partialSum;
    } catch {
      this.#overflowed = true;
    }
  }

  async *#read(follower: Follower, { start, end }: ByteRange): AsyncGenerator<Buffer> {
    const reader = new FileReader(this.file);
    follower.position = start;
    this.#consumed.notify();
    try {
      while (follower.position < end) {
        if (this.#failure) throw this.#failure.error;
        if (follower.closed) throw new CacheError('reader-closed', 'the reader left, or held up the others');
        if (follower.position >= this.#sizeBytes) {
          if (this.#ended && end === Number.POSITIVE_INFINITY) return;
          if (this.#ended) throw new CacheError('wrong-size', 'the body ended before the range did', { status: 502 });
          reader.release();
          await this.#grown.changed();
          continue;
        }
        const tipStart = this.#sizeBytes - (this.#tip?.length ?? 0);
        const chunk =
          this.#tip && follower.position >= tipStart
            ? this.#tip.subarray(follower.position - tipStart, Math.min(end, this.#sizeBytes) - tipStart)
            : await this.#readFile(reader, { start: follower.position, end: Math.min(end, this.#sizeBytes) });
        follower.position += chunk.length;
        this.#consumed.notify();
        yield chunk;
      }
    } finally {
      reader.release();
    }
  }

  async #readFile(reader: FileReader, range: ByteRange): Promise<Buffer> {
    const [{ start, end }, partialSum] = [blocksAround(range, this.#fileBytes), this.#filePartialSum];
    const chunk = await reader.next(start, end);
    if (!this.checksums.matches(chunk, start, partialSum)) throw checksumMismatch();
    return chunk.subarray(range.start - start, range.end - start);
  }

  #disposeIfUnused(): void {
    if (!this.#writerDone || this.#followers.size > 0) return;
    this.handOver();
    this.file.close().catch(() => {});
  }
}
