import { createHash, type Hash } from 'node:crypto';
import { CacheError } from '../base/errors.ts';
import { NO_BYTES } from '../base/http.ts';
import { HASH_BYTES, type ObjectFormat } from './object-format.ts';

const PACK_SIGNATURE = 'PACK';
const PACK_HEADER_BYTES = 12;

/** A pack, an index and each of git's other binary files end with the hash of all that came before. */
export class TrailerChecksum {
  readonly #hash: Hash;
  readonly #trailerBytes: number;
  /** The newest bytes, which are the trailer if nothing follows. */
  #tail = NO_BYTES;

  constructor(format: ObjectFormat) {
    this.#hash = createHash(format);
    this.#trailerBytes = HASH_BYTES[format];
  }

  update(data: Buffer): void {
    const large = data.length >= this.#trailerBytes;
    if (large) this.#hash.update(this.#tail);
    const newest = large ? data : Buffer.concat([this.#tail, data]);
    const tailStart = Math.max(0, newest.length - this.#trailerBytes);
    this.#hash.update(newest.subarray(0, tailStart));
    this.#tail = Buffer.from(newest.subarray(tailStart));
  }

  /** The trailer in hex, or `undefined` if it does not match. Call it once. */
  verified(): string | undefined {
    return this.#hash.digest().equals(this.#tail) ? this.#tail.toString('hex') : undefined;
  }
}

export async function verifiedTrailer(file: AsyncIterable<Buffer>, format: ObjectFormat): Promise<string | undefined> {
  const checksum = new TrailerChecksum(format);
  for await (const chunk of file) checksum.update(chunk);
  return checksum.verified();
}

/** upload-pack holds back the last byte until pack-objects has succeeded, so a match proves that the server finished. */
export class PackChecksum extends TrailerChecksum {
  #header = NO_BYTES;

  /** How many objects the pack says that it has. */
  get objects(): number {
    return this.#header.readUInt32BE(8);
  }

  override update(data: Buffer): void {
    const lacking = PACK_HEADER_BYTES - this.#header.length;
    if (lacking > 0) this.#header = Buffer.concat([this.#header, data.subarray(0, lacking)]);
    super.update(data);
  }

  assertWhole(): void {
    const signed = this.#header.toString('latin1', 0, PACK_SIGNATURE.length) === PACK_SIGNATURE;
    if (signed && this.verified()) return;
    throw new CacheError('bad-pack', 'the pack from the origin is cut short or does not match its checksum', {
      status: 502,
    });
  }
}
