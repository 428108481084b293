/** The pack, index and refs that a snapshot begins with, on their way into a repository. */
import { createHash } from 'node:crypto';
import { mkdirSync, writeSync } from 'node:fs';
import { type FileHandle, open } from 'node:fs/promises';
import { join } from 'node:path';
import { fileChunks } from '../../../base/file-chunks.ts';
import { verifiedTrailer } from '../../../git/checksum.ts';
import { HASH_BYTES, objectFormatOf } from '../../../git/object-format.ts';
import {
  type Layout,
  leadingMembers,
  memberSpans,
  type Span,
  snapshotRefsIn,
  unframed,
} from '../../../git/snapshot-format.ts';
import { badSnapshot } from './download.ts';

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
    return new Set(snapshotRefsIn(this.#refs).map(({ id }) => id));
  }

  /** Checks what is on the disk against git's own checksums: each file's last bytes, and the index's for its pack. */
  async verify(signal: AbortSignal): Promise<void> {
    const { packId, sizes } = this.#layout;
    const format = objectFormatOf(packId);
    const packIdAt = Math.max(0, (sizes[1] ?? 0) - 2 * HASH_BYTES[format]);
    const { buffer: indexedPack } = await this.#index.read({
      buffer: Buffer.alloc(HASH_BYTES[format]),
      position: packIdAt,
    });
    if (!(await verifiedTrailer(fileChunks(this.#index, signal), format)) || indexedPack.toString('hex') !== packId) {
      throw badSnapshot('has an index that does not match its checksum');
    }
    if ((await verifiedTrailer(fileChunks(this.#pack, signal), format)) !== packId) {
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
