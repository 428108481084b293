/** Reading an index as it streams, so that its size costs neither memory nor other requests' time. */
import { StringDecoder } from 'node:string_decoder';
import { setImmediate as nextTurn } from 'node:timers/promises';
import { CacheError } from '../../../base/errors.ts';
import { formatBytes, KIB, MIB } from '../../../base/units.ts';

/** Uncompressed. The largest npm documents, and Debian's list of all packages, are well under half of it. */
export const MAX_INDEX_BYTES = 256 * MIB;
/** One version's entry, a line or a tag, which is held whole. */
const MAX_PIECE_BYTES = 16 * MIB;
export const MAX_LISTED_FILES = 500_000;
export const MAX_NESTING = 1000;

const SLICE_BYTES = 16 * KIB;

export function malformedIndex(expected: string): CacheError {
  return new CacheError('malformed-index', `the registry's index is not ${expected}`, { status: 502 });
}

export function isMalformed(thrown: unknown): boolean {
  return thrown instanceof CacheError && thrown.code === 'malformed-index';
}

export function indexTooLarge(problem = `is larger than ${formatBytes(MAX_INDEX_BYTES)}`): CacheError {
  return new CacheError('index-too-large', `the registry's index ${problem}`, { status: 502 });
}

export function checkPieceSize(sizeBytes: number, limitBytes = MAX_PIECE_BYTES): void {
  if (sizeBytes > limitBytes) throw indexTooLarge(`has an entry larger than ${formatBytes(limitBytes)}`);
}

export function addFile<File>(files: File[], file: File): void {
  if (files.push(file) > MAX_LISTED_FILES) throw indexTooLarge(`lists more than ${MAX_LISTED_FILES} files`);
}

/** Small slices, with a turn of the event loop after each. It throws past the limit. */
export async function* indexSlices(chunks: AsyncIterable<Uint8Array> | Iterable<Uint8Array>): AsyncGenerator<Buffer> {
  let sizeBytes = 0;
  for await (const chunk of chunks) {
    sizeBytes += chunk.length;
    if (sizeBytes > MAX_INDEX_BYTES) throw indexTooLarge();
    const bytes = Buffer.from(chunk.buffer, chunk.byteOffset, chunk.length);
    for (let start = 0; start < bytes.length; start += SLICE_BYTES) {
      yield bytes.subarray(start, start + SLICE_BYTES);
      await nextTurn();
    }
  }
}

export async function* textPieces(bytes: AsyncIterable<Buffer>): AsyncGenerator<string> {
  const decoder = new StringDecoder();
  for await (const chunk of bytes) yield decoder.write(chunk);
  yield decoder.end();
}

/** For an index that is small by nature. */
export async function wholeText(bytes: AsyncIterable<Buffer>): Promise<string> {
  let text = '';
  for await (const piece of textPieces(bytes)) {
    text += piece;
    checkPieceSize(text.length);
  }
  return text.replace(/^\ufeff/, '');
}

/** Lines come without their ends. */
export async function eachLine(bytes: AsyncIterable<Buffer>, onLine: (line: string) => void): Promise<void> {
  let rest = '';
  for await (const piece of textPieces(bytes)) {
    const lines = piece.split('\n');
    lines[0] = rest + lines[0];
    rest = lines.pop() as string;
    checkPieceSize(rest.length);
    for (const line of lines) onLine(line.trimEnd());
  }
  onLine(rest.trimEnd());
}
