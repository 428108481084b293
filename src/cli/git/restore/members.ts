/** The pack, index and refs that a snapshot begins with, on their way into a repository. */
import { createHash } from 'node:crypto';
import { mkdirSync, readSync } from 'node:fs';
import { join } from 'node:path';
import { setImmediate as nextTurn } from 'node:timers/promises';
import { KIB, MIB } from '../../../base/units.ts';
import { HASH_BYTES, objectFormatOf } from '../../../git/object-format.ts';
import {
  type Layout,
  leadingMembers,
  memberSpans,
  type Span,
  snapshotRefsIn,
  unframed,
} from '../../../git/snapshot-format.ts';
import { type FileCheck, fileCheck, IncomingFile } from '../transport/pack-file.ts';
import { badSnapshot } from './download.ts';

/** It stays in the processor's cache between the read and the checksum. */
const READ_BYTES = 256 * KIB;
/** Between turns, git's next command is started and a signal is heard. */
const BYTES_PER_TURN = 4 * MIB;

async function passes({ fd }: IncomingFile, check: FileCheck, signal: AbortSignal): Promise<boolean> {
  const buffer = Buffer.allocUnsafe(READ_BYTES);
  for (let position = 0; ; ) {
    if (position % BYTES_PER_TURN === 0) await nextTurn();
    signal.throwIfAborted();
    const sizeBytes = readSync(fd, buffer, 0, READ_BYTES, position);
    if (sizeBytes === 0) return check.matches();
    check.update(buffer.subarray(0, sizeBytes));
    position += sizeBytes;
  }
}

export class Members {
  readonly #layout: Layout;
  readonly #spans: readonly Span[];
  readonly #pack: IncomingFile;
  readonly #index: IncomingFile;
  readonly #refs: Buffer;

  constructor(gitDir: string, layout: Layout, durable: boolean) {
    mkdirSync(join(gitDir, 'objects/pack'), { recursive: true });
    const [pack, index] = leadingMembers(layout.packId);
    this.#layout = layout;
    this.#spans = memberSpans(layout);
    this.#pack = new IncomingFile(join(gitDir, pack), durable);
    this.#index = new IncomingFile(join(gitDir, index), durable);
    this.#refs = Buffer.alloc(layout.sizes[2] ?? 0);
  }

  write(chunk: Buffer, archiveOffset: number): void {
    for (const [offset, piece] of unframed(chunk, archiveOffset)) {
      for (const [member, { start, end }] of this.#spans.entries()) {
        const [from, to] = [Math.max(start, offset), Math.min(end, offset + piece.length)];
        if (from >= to) continue;
        const file = [this.#pack, this.#index][member];
        const bytes = piece.subarray(from - offset, to - offset);
        if (file) file.write(bytes, from - start);
        else bytes.copy(this.#refs, from - start);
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

  /** Checks what is on the disk. An index ends with its pack's checksum, and then its own. */
  async verify(signal: AbortSignal): Promise<void> {
    const { packId, packGmac, sizes } = this.#layout;
    const format = objectFormatOf(packId);
    const end = Buffer.alloc(2 * HASH_BYTES[format]);
    readSync(this.#index.fd, end, 0, end.length, Math.max(0, (sizes[1] ?? 0) - end.length));
    const [indexedPack, indexId] = [end.toString('hex', 0, end.length / 2), end.toString('hex', end.length / 2)];
    if (indexedPack !== packId || !(await passes(this.#index, fileCheck(format, indexId, undefined), signal))) {
      throw badSnapshot('has an index that does not match its checksum');
    }
    if (!(await passes(this.#pack, fileCheck(format, packId, packGmac), signal))) {
      throw badSnapshot('has a pack that does not match its checksum');
    }
  }

  async sync(): Promise<void> {
    await Promise.all([this.#pack.sync(), this.#index.sync()]);
  }

  async close(): Promise<void> {
    await Promise.all([this.#pack.close(), this.#index.close()]);
  }
}
