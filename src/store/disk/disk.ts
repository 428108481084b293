/**
 * Entries as files under `v1/`, beside the spools that they come from.
 *
 * A look-up goes straight to its file, so the tier serves at once after a start, while a scan rebuilds the index that
 * eviction needs. A file's access time carries its last use across restarts.
 */
import { type FileHandle, mkdir, open, rename, rm, rmdir } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { KeyedLock } from '../../base/async.ts';
import { CacheError, codeOf, ignoreMissing } from '../../base/errors.ts';
import type { ByteRange } from '../../base/http.ts';
import { MINUTE_MS, SECOND_MS } from '../../base/units.ts';
import { type Entry, type EntryKey, type EntryRecord, expiryMs, type Tier, type TierUsage } from '../contract.ts';
import { wrongSize } from '../memory.ts';
import { ownerOf } from '../owner.ts';
import { inSeconds, ShareIndex } from '../share-index.ts';
import { overShare, type ShareOptions } from '../shares.ts';
import { Spool } from '../spool.ts';
import type { SpoolSpace } from '../spool-space.ts';
import { readChecked, readRecord, readUnchecked, type StoredRecord, writeRecord } from './entry-file.ts';
import { writeExactly } from './file-reader.ts';
import { occupiedBytes, pathOf, pathsIn, scopeFolder, scopeFolders } from './layout.ts';
import { type IndexedFile, scanFiles } from './scan.ts';
import { stamp } from './stamp.ts';

export interface DiskOptions extends ShareOptions {
  readonly directory: string;
  readonly limitBytes: number;
  /** The index is in memory, so this bounds the memory that a disk full of small files takes. */
  readonly maxEntries: number;
  readonly maxTtlMs: number;
  /** On the same file system, since a spool's file becomes the entry. */
  readonly spools: SpoolSpace;
  readonly onFault: (error: unknown) => void;
}

interface OpenFile extends StoredRecord {
  readonly file: FileHandle;
  readonly fileBytes: number;
  readonly mtimeMs: number;
}

export class DiskTier implements Tier {
  readonly name = 'disk';
  readonly maxObjectBytes: number;
  readonly maxTtlMs: number;
  /** Settles when the index knows every file that was there at the start. */
  readonly scanned: Promise<void>;
  readonly #root: string;
  readonly #spools: SpoolSpace;
  readonly #onFault: (error: unknown) => void;
  readonly #index: ShareIndex<IndexedFile>;
  readonly #locks = new KeyedLock();
  readonly #sweeper: NodeJS.Timeout;
  #closed = false;

  constructor({ directory, maxTtlMs, spools, onFault, ...limits }: DiskOptions) {
    this.maxObjectBytes = limits.limitBytes;
    this.maxTtlMs = maxTtlMs;
    this.#spools = spools;
    this.#root = join(directory, 'v1');
    this.#index = new ShareIndex(limits);
    this.#onFault = onFault;
    this.#sweeper = setInterval(() => this.#sweep(), Math.max(SECOND_MS, Math.min(MINUTE_MS, maxTtlMs))).unref();
    this.scanned = this.#scan().catch(onFault);
  }

  async open(key: EntryKey): Promise<Entry | undefined> {
    const path = pathOf(key);
    const opened = await this.#locks.run(path, () => this.#openLive(path, 'r'));
    if (!opened) return undefined;
    const known = this.#index.get(path);
    const indexed = this.#remember(path, opened, opened.fileBytes, known?.checkedMtimeMs ?? 0);
    return {
      record: opened.record,
      read: (range) => this.#read(path, opened, indexed, range ?? { start: 0, end: opened.record.sizeBytes }),
      close: () => void opened.file.close().catch(this.#onFault),
    };
  }

  /** Counts a hit from a faster tier as a use, so that the most used entries are not the first to leave the disk. */
  touch(key: EntryKey): void {
    this.#index.touch(pathOf(key));
  }

  async put(key: EntryKey, record: EntryRecord, body: AsyncIterable<Buffer> | Iterable<Buffer>): Promise<void> {
    const spool = await Spool.create(this.#spools);
    try {
      for await (const chunk of body) await spool.append(chunk);
      spool.end();
      await this.adopt(key, record, spool);
    } finally {
      await spool.release();
    }
  }

  /** Turns an ended spool's own file into the entry, with no copy. */
  async adopt(key: EntryKey, record: EntryRecord, spool: Spool): Promise<void> {
    if (spool.overflowed || spool.sizeBytes !== record.sizeBytes) throw wrongSize(record);
    if (record.sizeBytes > this.maxObjectBytes)
      throw new CacheError('no-room', 'the body is larger than the disk cache');
    if (!this.#index.hasRoom(this.#index.shares.of(key, record), record.sizeBytes)) throw overShare();
    await writeExactly(spool.file, [spool.checksums.table()], record.sizeBytes);
    const fileBytes = await writeRecord(spool.file, { key, record });
    const mtimeMs = await stamp(spool.file, ownerOf(key, record));
    // The stamp vouches for the file from now on, and says nothing of what happened to it as a spool.
    for await (const _ of readChecked(spool.file, record.sizeBytes, { start: 0, end: record.sizeBytes }));
    const path = pathOf(key);
    const target = join(this.#root, path);
    await this.#locks.run(path, async () => {
      await this.#locks.run(dirname(path), async () => {
        await mkdir(dirname(target), { recursive: true, mode: 0o700 });
        await rename(spool.path, target);
      });
      spool.handOver();
      this.#remember(path, { key, record }, fileBytes, mtimeMs);
    });
    this.#evict(path);
  }

  renew(key: EntryKey, record: EntryRecord): Promise<void> {
    const path = pathOf(key);
    return this.#locks.run(path, async () => {
      const opened = await this.#openLive(path, 'r+');
      try {
        if (opened?.record.bodyId !== record.bodyId) return;
        const wasChecked = this.#index.get(path)?.checkedMtimeMs === opened.mtimeMs;
        const fileBytes = await writeRecord(opened.file, { key, record });
        // Putting the time back tells open readers that the body is as it was.
        await opened.file.utimes(new Date(), new Date(opened.mtimeMs));
        this.#remember(path, { key, record }, fileBytes, wasChecked ? opened.mtimeMs : 0);
      } finally {
        await opened?.file.close();
      }
    });
  }

  delete(key: EntryKey): Promise<void> {
    const path = pathOf(key);
    return this.#locks.run(path, () => this.#unlink(path));
  }

  list(scope: string): AsyncGenerator<StoredRecord> {
    return this.#recordsIn(scopeFolder(scope));
  }

  async *scopes(): AsyncGenerator<string> {
    for await (const folder of scopeFolders(this.#root)) {
      for await (const { key } of this.#recordsIn(folder)) {
        yield key.scope;
        break;
      }
    }
  }

  async erase(scope: string): Promise<void> {
    for (const path of await pathsIn(this.#root, scopeFolder(scope)))
      await this.#locks.run(path, () => this.#unlink(path));
  }

  async usage(): Promise<TierUsage> {
    return this.#index.usage();
  }

  async close(): Promise<void> {
    this.#closed = true;
    clearInterval(this.#sweeper);
    await this.scanned;
  }

  /** Checksums cost nearly as much as sending, so a file that nobody has written to since it was checked skips them. */
  async *#read(path: string, opened: OpenFile, indexed: IndexedFile, range: ByteRange): AsyncGenerator<Buffer> {
    const { file, record, mtimeMs } = opened;
    try {
      if (indexed.checkedMtimeMs !== mtimeMs) {
        yield* readChecked(file, record.sizeBytes, range);
        const current = this.#index.get(path);
        if (current && range.end - range.start === record.sizeBytes) current.checkedMtimeMs ||= mtimeMs;
        return;
      }
      let position = range.start;
      for await (const chunk of readUnchecked(file, range)) {
        position += chunk.length;
        if (position === range.end && Math.round((await file.stat()).mtimeMs) !== mtimeMs) {
          for await (const _ of readChecked(file, record.sizeBytes, range));
        }
        yield chunk;
      }
    } catch (error) {
      if (error instanceof CacheError) {
        this.#onFault(error);
        await this.delete(opened.key);
      }
      throw error;
    }
  }

  /** Call with the path's lock held. A file that is damaged or expired is removed. */
  async #openLive(path: string, mode: 'r' | 'r+'): Promise<OpenFile | undefined> {
    const file = await open(join(this.#root, path), mode).catch(ignoreMissing);
    if (!file) {
      this.#index.remove(path);
      return undefined;
    }
    try {
      const { size, mtimeMs: exactMtimeMs, atimeMs } = await file.stat();
      const mtimeMs = Math.round(exactMtimeMs);
      const stored = await readRecord(file, size);
      if (!stored || pathOf(stored.key) !== path) {
        this.#onFault(new CacheError('damaged-entry', `the stored file ${path} is damaged, and was removed`));
      } else if (expiryMs(stored.record, this.maxTtlMs) > Date.now()) {
        if (Date.now() - atimeMs > MINUTE_MS) await file.utimes(new Date(), new Date(mtimeMs)).catch(() => {});
        return { ...stored, file, fileBytes: size, mtimeMs };
      }
    } catch (error) {
      await file.close();
      throw error;
    }
    await file.close();
    await this.#unlink(path);
    return undefined;
  }

  #remember(path: string, { key, record }: StoredRecord, fileBytes: number, checkedMtimeMs: number): IndexedFile {
    const indexed = {
      sizeBytes: occupiedBytes(fileBytes),
      usedAtS: inSeconds(Date.now()),
      expiresAtMs: expiryMs(record, this.maxTtlMs),
      checkedMtimeMs,
    };
    this.#index.set(path, this.#index.shares.of(key, record), indexed);
    return indexed;
  }

  async #unlink(path: string): Promise<void> {
    this.#index.remove(path);
    await rm(join(this.#root, path), { force: true });
    await this.#locks.run(dirname(path), () =>
      rmdir(join(this.#root, dirname(path))).catch((error) => codeOf(error) === 'ENOTEMPTY' || ignoreMissing(error)),
    );
  }

  /** A body of just the limit's size takes a little more as a file, and must not evict all the rest and then itself. */
  #evict(spared?: string): void {
    for (const [path] of this.#index.evict(spared)) {
      // A file that is written or opened before its turn comes is in the index again, and stays.
      this.#locks.run(path, async () => this.#index.get(path) ?? this.#unlink(path)).catch(this.#onFault);
    }
  }

  /** Opening removes an expired file, and gives the true expiry of one that the scan could only guess at. */
  #sweep(): void {
    const nowMs = Date.now();
    const due = this.#index.namesWhere(({ expiresAtMs }) => expiresAtMs <= nowMs);
    this.#locks
      .run('sweep', async () => {
        for (const path of due) {
          const stored = this.#closed ? undefined : await this.#peek(path);
          const indexed = this.#index.get(path);
          if (stored && indexed) indexed.expiresAtMs = expiryMs(stored.record, this.maxTtlMs);
        }
      })
      .catch(this.#onFault);
  }

  async #peek(path: string): Promise<StoredRecord | undefined> {
    const opened = await this.#locks.run(path, () => this.#openLive(path, 'r'));
    await opened?.file.close();
    return opened && { key: opened.key, record: opened.record };
  }

  async *#recordsIn(folder: string): AsyncGenerator<StoredRecord> {
    for (const path of await pathsIn(this.#root, folder)) {
      const stored = await this.#peek(path);
      if (stored) yield stored;
    }
  }

  async #scan(): Promise<void> {
    await scanFiles(this.#root, this.#index, this.maxTtlMs, () => this.#closed);
    this.#evict();
  }
}
