/**
 * What Redis and S3 hold, version 1. Every stored piece is sealed: `CRC-32 of its name and its bytes | bytes`. The name
 * is part of the sum so that a whole piece in the wrong place is damage too.
 *
 * An entry is a sealed manifest, `JSON | line feed | body, if it is small`. A larger body is a run of sealed chunks.
 */
import { randomBytes } from 'node:crypto';
import { crc32 } from 'node:zlib';
import { CacheError, hasCode } from '../../base/errors.ts';
import { sha256Hex } from '../../base/hash.ts';
import { type ByteRange, NO_BYTES } from '../../base/http.ts';
import { KIB } from '../../base/units.ts';
import type { Entry, EntryKey, EntryRecord } from '../contract.ts';
import { copyWhole, sliceOf, wrongSize } from '../memory.ts';

/** A body up to this size is read whole when it is opened, so damage to it is a miss and not a broken stream. */
export const SMALL_BODY_BYTES = 256 * KIB;
export const SEAL_BYTES = 4;
/** Just under a size class of Redis's allocator, which would round a full 512 KiB and its header up to 640 KiB. */
const CHUNK_BYTES = 512 * KIB - 64;
export const SEALED_CHUNK_BYTES = SEAL_BYTES + CHUNK_BYTES;
export const MAX_SEALED_MANIFEST_BYTES = 1024 * KIB + SMALL_BODY_BYTES;

export type Chunks = AsyncIterable<Buffer> | Iterable<Buffer>;

export interface Manifest {
  readonly key: EntryKey;
  readonly record: EntryRecord;
  /** Names the chunks, and is new for each write. Absent when the body is small. */
  readonly upload?: string | undefined;
  /** The small body, or nothing. */
  readonly bytes: Buffer;
}

export function damagedEntry(what: string): CacheError {
  return new CacheError('damaged-entry', `${what} is missing or does not match its checksum`);
}

export function scopeHash(scope: string): string {
  return sha256Hex(scope).slice(0, 32);
}

/** An entry's name in either tier. It holds nothing that a path or a pattern would read as syntax. */
export function entryName(key: EntryKey): string {
  return `${scopeHash(key.scope)}/${key.id}`;
}

export function chunkCount(sizeBytes: number): number {
  return Math.ceil(sizeBytes / CHUNK_BYTES);
}

function sealInPlace(name: string, piece: Buffer): Buffer {
  piece.writeUInt32BE(crc32(piece.subarray(SEAL_BYTES), crc32(name)));
  return piece;
}

function unseal(name: string, piece: Buffer): Buffer | undefined {
  const bytes = piece.subarray(SEAL_BYTES);
  return bytes.length > 0 && piece.readUInt32BE() === crc32(bytes, crc32(name)) ? bytes : undefined;
}

export function encodeManifest({ bytes, ...facts }: Manifest): Buffer {
  const piece = Buffer.concat([Buffer.alloc(SEAL_BYTES), Buffer.from(`${JSON.stringify(facts)}\n`), bytes]);
  if (piece.length > MAX_SEALED_MANIFEST_BYTES)
    throw new CacheError('record-too-large', 'the headers are too large to store');
  return sealInPlace(entryName(facts.key), piece);
}

export function decodeManifest(name: string, piece: Buffer): Manifest | undefined {
  const content = unseal(name, piece);
  const end = content?.indexOf('\n') ?? -1;
  if (!content || end < 0) return undefined;
  return { ...JSON.parse(content.toString('utf8', 0, end)), bytes: content.subarray(end + 1) };
}

/** The manifest of a new write. A small body is read into it; a larger one is left for `sealChunks`. */
export async function draftManifest(key: EntryKey, record: EntryRecord, body: Chunks): Promise<Manifest> {
  if (record.sizeBytes > SMALL_BODY_BYTES) {
    return { key, record, upload: randomBytes(12).toString('hex'), bytes: NO_BYTES };
  }
  const bytes = Buffer.allocUnsafe(record.sizeBytes);
  await copyWhole(body, bytes, record);
  return { key, record, bytes };
}

/** Lends each sealed chunk in turn, and throws if the body does not have the record's size. */
export async function* sealChunks({ record, upload }: Manifest, body: Chunks): AsyncGenerator<Buffer> {
  const piece = Buffer.allocUnsafe(SEALED_CHUNK_BYTES);
  let filled = SEAL_BYTES;
  let index = 0;
  let size = 0;
  for await (const chunk of body) {
    size += chunk.length;
    if (size > record.sizeBytes) throw wrongSize(record);
    for (let offset = 0; offset < chunk.length; ) {
      const copied = chunk.copy(piece, filled, offset);
      offset += copied;
      filled += copied;
      if (filled === piece.length) {
        yield sealInPlace(`${upload}/${index++}`, piece);
        filled = SEAL_BYTES;
      }
    }
  }
  if (size !== record.sizeBytes) throw wrongSize(record);
  if (filled > SEAL_BYTES) yield sealInPlace(`${upload}/${index}`, piece.subarray(0, filled));
}

/** Gives the sealed chunks from `first` up to, and not including, `end`. */
export type ChunkSource = (first: number, end: number) => AsyncIterable<Buffer>;

/** `discard` is called when a read finds damage, so that the next look-up is a plain miss. */
export function entryOf({ record, upload, bytes }: Manifest, source: ChunkSource, discard: () => void): Entry {
  if (!upload) return { record, bytes, read: (range) => sliceOf(bytes, range), close: () => {} };
  async function* read({ start, end }: ByteRange = { start: 0, end: record.sizeBytes }): AsyncGenerator<Buffer> {
    if (start >= end) return;
    let index = Math.floor(start / CHUNK_BYTES);
    try {
      for await (const piece of source(index, chunkCount(end))) {
        const position = index * CHUNK_BYTES;
        const chunk = unseal(`${upload}/${index++}`, piece);
        if (chunk?.length !== Math.min(CHUNK_BYTES, record.sizeBytes - position)) throw damagedEntry('a stored chunk');
        yield chunk.subarray(Math.max(0, start - position), end - position);
      }
      if (index !== chunkCount(end)) throw damagedEntry('a stored chunk');
    } catch (error) {
      if (hasCode(error, 'damaged-entry')) discard();
      throw error;
    }
  }
  return { record, read, close: () => {} };
}
