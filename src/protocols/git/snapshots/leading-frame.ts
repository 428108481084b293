/** Writes a snapshot's first zstd frame, byte for byte as `format.ts` lays it out. */
import { createReadStream } from 'node:fs';
import { join } from 'node:path';
import { MIB } from '../../../base/units.ts';
import {
  BLOCK_BYTES,
  BLOCK_HEADER_BYTES,
  type Layout,
  leadingMembers,
  TAR_RECORD_BYTES,
  tarPadding,
} from '../../../git/snapshot-format.ts';
import { zstdChecksumOf } from './archive.ts';

/** The magic number, "a checksum follows the content", and a window of one block (RFC 8878, 3.1.1.1). */
const FRAME_HEADER = Buffer.from([0x28, 0xb5, 0x2f, 0xfd, 0x04, 0x38]);
const MAX_OCTAL_SIZE = 8 ** 11 - 1;

/** A ustar header of a file that root owns. Tar programs differ in what else they would write. */
export function tarHeader(name: string, sizeBytes: number, modifiedAtMs: number): Buffer {
  const header = Buffer.alloc(TAR_RECORD_BYTES);
  const octal = (value: number, digits: number): string => `${value.toString(8).padStart(digits, '0')}\0`;
  const [mode, owner, time] = [octal(0o644, 7), octal(0, 7), octal(Math.floor(modifiedAtMs / 1000), 11)];
  header.write(name);
  header.write(`${mode}${owner}${owner}${'\0'.repeat(12)}${time}${' '.repeat(8)}0`, 100);
  header.write('ustar\x0000', 257);
  if (sizeBytes <= MAX_OCTAL_SIZE) {
    header.write(octal(sizeBytes, 11), 124);
  } else {
    // GNU's base-256, which every current tar reads.
    header[124] = 0x80;
    header.writeBigUInt64BE(BigInt(sizeBytes), 128);
  }
  const sum = header.reduce((total, byte) => total + byte, 0);
  header.write(octal(sum, 6), 148);
  return header;
}

function blockHeader(sizeBytes: number, last: boolean): Buffer {
  const header = Buffer.alloc(BLOCK_HEADER_BYTES);
  header.writeUIntLE(sizeBytes * 8 + Number(last), 0, BLOCK_HEADER_BYTES);
  return header;
}

async function* rawBlocks(content: AsyncIterable<Buffer>): AsyncGenerator<Buffer> {
  let rest = Buffer.alloc(0);
  for await (const chunk of content) {
    rest = Buffer.concat([rest, chunk]);
    const blocks: Buffer[] = [];
    for (; rest.length > BLOCK_BYTES; rest = rest.subarray(BLOCK_BYTES)) {
      blocks.push(blockHeader(BLOCK_BYTES, false), rest.subarray(0, BLOCK_BYTES));
    }
    if (blocks.length > 0) yield Buffer.concat(blocks);
  }
  yield Buffer.concat([blockHeader(rest.length, true), rest]);
}

/** `gitDir` holds the leading members. The tar that the frame begins is left open, for the next frame to go on with. */
export async function* leadingFrame(gitDir: string, layout: Layout, signal: AbortSignal): AsyncGenerator<Buffer> {
  const nowMs = Date.now();
  async function* content(): AsyncGenerator<Buffer> {
    for (const [index, member] of leadingMembers(layout.packId).entries()) {
      const sizeBytes = layout.sizes[index] ?? 0;
      yield tarHeader(`./.git/${member}`, sizeBytes, nowMs);
      yield* createReadStream(join(gitDir, member), { highWaterMark: MIB, signal });
      yield Buffer.alloc(tarPadding(sizeBytes));
    }
  }
  const checksum = await zstdChecksumOf(content(), gitDir);
  yield FRAME_HEADER;
  yield* rawBlocks(content());
  yield checksum;
}
