/**
 * The disk format, version 1. One file holds one entry, so one rename commits it:
 *
 *   body | CRC-32 of each 64 KiB of body | record, as JSON | record length | record CRC-32 | version | "cachew\0\0"
 *
 * Numbers are 32 bits, big-endian. The checksums are why no write needs fsync: a torn file is a miss, never a wrong hit.
 */
import type { FileHandle } from 'node:fs/promises';
import { crc32 } from 'node:zlib';
import { CacheError } from '../../base/errors.ts';
import type { ByteRange } from '../../base/http.ts';
import { KIB } from '../../base/units.ts';
import type { EntryKey, EntryRecord } from '../contract.ts';
import { FileReader, readExactly, SMALL_CHUNK_BYTES, writeExactly } from './file-reader.ts';

const FORMAT_VERSION = 1;
const MAGIC = Buffer.from('cachew\0\0');
const FOOTER_BYTES = 12 + MAGIC.length;
const BLOCK_BYTES = SMALL_CHUNK_BYTES;
const MAX_RECORD_BYTES = 1024 * KIB;
/** One read of this much from the end nearly always holds the record too. */
const TAIL_GUESS_BYTES = 4 * KIB;

export interface StoredRecord {
  readonly key: EntryKey;
  readonly record: EntryRecord;
}

function checksumsEnd(sizeBytes: number): number {
  return sizeBytes + 4 * Math.ceil(sizeBytes / BLOCK_BYTES);
}

/** The whole blocks that cover a range of a body of `sizeBytes`, since only those can be checked. */
export function blocksAround({ start, end }: ByteRange, sizeBytes: number): ByteRange {
  return { start: start - (start % BLOCK_BYTES), end: Math.min(sizeBytes, Math.ceil(end / BLOCK_BYTES) * BLOCK_BYTES) };
}

export function checksumMismatch(): CacheError {
  return new CacheError('damaged-entry', 'a stored file does not match its checksum');
}

export class BlockChecksums {
  readonly #finished: number[] = [];
  #running = 0;
  #runningBytes = 0;

  update(chunk: Buffer): void {
    for (let offset = 0; offset < chunk.length; ) {
      const piece = chunk.subarray(offset, offset + BLOCK_BYTES - this.#runningBytes);
      this.#running = crc32(piece, this.#running);
      this.#runningBytes += piece.length;
      offset += piece.length;
      if (this.#runningBytes === BLOCK_BYTES) {
        this.#finished.push(this.#running);
        this.#running = this.#runningBytes = 0;
      }
    }
  }

  /** Of the block that is not yet whole. */
  get partialSum(): number {
    return this.#running;
  }

  /** `chunk` starts a block. If it ends inside one, `partialSum` is what that was when the body ended there. */
  matches(chunk: Buffer, position: number, partialSum: number): boolean {
    for (let offset = 0; offset < chunk.length; offset += BLOCK_BYTES) {
      const block = chunk.subarray(offset, offset + BLOCK_BYTES);
      const expected = block.length < BLOCK_BYTES ? partialSum : this.#finished[(position + offset) / BLOCK_BYTES];
      if (crc32(block) !== expected) return false;
    }
    return true;
  }

  table(): Buffer {
    const sums = this.#runningBytes > 0 ? [...this.#finished, this.#running] : this.#finished;
    const table = Buffer.alloc(4 * sums.length);
    for (const [index, sum] of sums.entries()) table.writeUInt32BE(sum, 4 * index);
    return table;
  }
}

/** Writes the record after the checksums, and gives the file's new size. */
export async function writeRecord(file: FileHandle, stored: StoredRecord): Promise<number> {
  const json = Buffer.from(JSON.stringify(stored));
  if (json.length > MAX_RECORD_BYTES) throw new CacheError('record-too-large', 'the headers are too large to store');
  const numbers = Buffer.alloc(12);
  numbers.writeUInt32BE(json.length, 0);
  numbers.writeUInt32BE(crc32(json), 4);
  numbers.writeUInt32BE(FORMAT_VERSION, 8);
  const position = checksumsEnd(stored.record.sizeBytes);
  await writeExactly(file, [json, numbers, MAGIC], position);
  await file.truncate(position + json.length + FOOTER_BYTES);
  return position + json.length + FOOTER_BYTES;
}

/** `undefined` for a file that is damaged or of another version. */
export async function readRecord(file: FileHandle, fileBytes: number): Promise<StoredRecord | undefined> {
  const readTail = (bytes: number): Promise<Buffer> => readExactly(file, Buffer.allocUnsafe(bytes), fileBytes - bytes);
  if (fileBytes < FOOTER_BYTES) return undefined;
  let tail = await readTail(Math.min(fileBytes, TAIL_GUESS_BYTES));
  const footer = tail.subarray(-FOOTER_BYTES);
  const tailBytes = footer.readUInt32BE(0) + FOOTER_BYTES;
  const known = footer.subarray(12).equals(MAGIC) && footer.readUInt32BE(8) === FORMAT_VERSION;
  if (!known || tailBytes > Math.min(fileBytes, MAX_RECORD_BYTES + FOOTER_BYTES)) return undefined;
  if (tailBytes > tail.length) tail = await readTail(tailBytes);
  const json = tail.subarray(tail.length - tailBytes, -FOOTER_BYTES);
  if (crc32(json) !== footer.readUInt32BE(4)) return undefined;
  const stored: StoredRecord = JSON.parse(json.toString());
  return checksumsEnd(stored.record.sizeBytes) + tailBytes === fileBytes ? stored : undefined;
}

export async function* readUnchecked(file: FileHandle, { start, end }: ByteRange): AsyncGenerator<Buffer> {
  const reader = new FileReader(file);
  try {
    for (let position = start; position < end; ) {
      const chunk = await reader.next(position, end);
      position += chunk.length;
      yield chunk;
    }
  } finally {
    reader.release();
  }
}

/** Yields no byte before the checksum of its block has matched. */
export async function* readChecked(file: FileHandle, sizeBytes: number, range: ByteRange): AsyncGenerator<Buffer> {
  const blocks = blocksAround(range, sizeBytes);
  let position = blocks.start;
  for await (const chunk of readUnchecked(file, blocks)) {
    const actual = new BlockChecksums();
    actual.update(chunk);
    const table = actual.table();
    const expected = await readExactly(
      file,
      Buffer.allocUnsafe(table.length),
      sizeBytes + (4 * position) / BLOCK_BYTES,
    );
    if (!table.equals(expected)) throw checksumMismatch();
    yield chunk.subarray(Math.max(0, range.start - position), range.end - position);
    position += chunk.length;
  }
}
