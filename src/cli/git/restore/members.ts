/** The pack, index and refs that a snapshot begins with, on their way into a repository. */
import { createHash } from 'node:crypto';
import { mkdirSync, writeSync } from 'node:fs';
import { type FileHandle, open } from 'node:fs/promises';
import { join } from 'node:path';
import { MIB } from '../../../base/units.ts';
import type { ObjectFormat } from '../../../git/smart-http.ts';
import { type Layout, leadingMembers, memberSpans, type Span, unframed } from '../../../git/snapshot-format.ts';
import { badSnapshot } from './download.ts';

const READ_BYTES = MIB;

export function objectFormatOf({ packId }: Layout): ObjectFormat {
  return packId.length === 40 ? 'sha1' : 'sha256';
}

/** The hex of the last `sizeBytes` before `end`. */
async function hexBefore(file: FileHandle, end: number, sizeBytes: number): Promise<string> {
  return (await file.read(Buffer.alloc(sizeBytes), 0, sizeBytes, Math.max(0, end - sizeBytes))).buffer.toString('hex');
}

/** Reads one piece while it hashes the other. */
async function digestOf(file: FileHandle, end: number, format: ObjectFormat, signal: AbortSignal): Promise<string> {
  const hash = createHash(format);
  let [reading, hashing] = [Buffer.allocUnsafe(READ_BYTES), Buffer.allocUnsafe(READ_BYTES)];
  let hashingBytes = 0;
  for (let offset = 0; offset < end; offset += hashingBytes) {
    signal.throwIfAborted();
    const read = file.read(reading, 0, Math.min(READ_BYTES, end - offset), offset);
    hash.update(hashing.subarray(0, hashingBytes));
    hashingBytes = (await read).bytesRead;
    if (hashingBytes === 0) throw badSnapshot('was cut short');
    [reading, hashing] = [hashing, reading];
  }
  return hash.update(hashing.subarray(0, hashingBytes)).digest('hex');
}

export class Members {
  readonly #layout: Layout;
  readonly #spans: readonly Span[];
  readonly #pack: FileHandle;
  readonly #index: FileHandle;
  readonly #refs: Buffer;

  private constructor(layout: Layout, pack: FileHandle, index: FileHandle) {
    this.#layout = layout;
    this.#spans = memberSpans(layout);
    this.#pack = pack;
    this.#index = index;
    this.#refs = Buffer.alloc(layout.sizes[2] ?? 0);
  }

  static async create(gitDir: string, layout: Layout): Promise<Members> {
    mkdirSync(join(gitDir, 'objects/pack'), { recursive: true });
    const [pack, index] = leadingMembers(layout.packId);
    const create = (name: string): Promise<FileHandle> => open(join(gitDir, name), 'wx+', 0o444);
    return new Members(layout, await create(pack), await create(index));
  }

  /** It blocks, which costs less than handing each chunk to another thread, and is its own back-pressure. */
  write(chunk: Buffer, archiveOffset: number): void {
    for (const [offset, piece] of unframed(chunk, archiveOffset)) {
      for (const [member, { start, end }] of this.#spans.entries()) {
        const file = [this.#pack, this.#index][member];
        const stop = Math.min(end, offset + piece.length);
        for (let at = Math.max(start, offset); at < stop; ) {
          const bytes = piece.subarray(at - offset, stop - offset);
          at += file ? writeSync(file.fd, bytes, 0, bytes.length, at - start) : bytes.copy(this.#refs, at - start);
        }
      }
    }
  }

  /** The objects that the snapshot's refs name. Their names are not used, so a snapshot cannot set any. */
  tips(): Set<string> {
    if (createHash('sha256').update(this.#refs).digest('hex') !== this.#layout.refsSha256) {
      throw badSnapshot('has refs that do not match their checksum');
    }
    const id = new RegExp(`^[0-9a-f]{${this.#layout.packId.length}}(?= )`, 'gm');
    return new Set(this.#refs.toString('latin1').match(id));
  }

  /** Checks what is on the disk against git's own checksums: each file's last bytes, and the index's for its pack. */
  async verify(signal: AbortSignal): Promise<void> {
    const { packId, sizes } = this.#layout;
    const [packBytes = 0, indexBytes = 0] = sizes;
    const [format, hashBytes] = [objectFormatOf(this.#layout), packId.length / 2];
    const indexDigest = await digestOf(this.#index, indexBytes - hashBytes, format, signal);
    if ((await hexBefore(this.#index, indexBytes, 2 * hashBytes)) !== packId + indexDigest) {
      throw badSnapshot('has an index that does not match its checksum');
    }
    const packDigest = await digestOf(this.#pack, packBytes - hashBytes, format, signal);
    if (packDigest !== packId || (await hexBefore(this.#pack, packBytes, hashBytes)) !== packId) {
      throw badSnapshot('has a pack that does not match its checksum');
    }
  }

  async sync(): Promise<void> {
    await Promise.all([this.#pack.datasync(), this.#index.datasync()]);
  }

  async close(): Promise<void> {
    await Promise.all([this.#pack.close(), this.#index.close()]);
  }
}
