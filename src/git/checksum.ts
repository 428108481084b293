import { createHash, type Hash } from 'node:crypto';
import { CacheError } from '../base/errors.ts';
import { NO_BYTES } from '../base/http.ts';
import type { ObjectFormat } from './smart-http.ts';

const SIGNATURE = 'PACK';
const HEADER_BYTES = 12;

/**
 * A pack ends with the hash of all that came before. upload-pack holds back the last byte until pack-objects has exited
 * with success, so a match is a real proof that the origin finished.
 */
export class PackChecksum {
  readonly #hash: Hash;
  readonly #trailerBytes: number;
  #start = '';
  /** The newest bytes, which are the trailer if nothing follows. */
  #tail = NO_BYTES;
  #sizeBytes = 0;

  constructor(format: ObjectFormat) {
    this.#hash = createHash(format);
    this.#trailerBytes = format === 'sha1' ? 20 : 32;
  }

  update(data: Buffer): void {
    if (this.#start.length < SIGNATURE.length) this.#start += data.toString('latin1', 0, SIGNATURE.length);
    this.#sizeBytes += data.length;
    const large = data.length >= this.#trailerBytes;
    if (large) this.#hash.update(this.#tail);
    const newest = large ? data : Buffer.concat([this.#tail, data]);
    const tailStart = Math.max(0, newest.length - this.#trailerBytes);
    this.#hash.update(newest.subarray(0, tailStart));
    this.#tail = Buffer.from(newest.subarray(tailStart));
  }

  assertWhole(): void {
    const long = this.#sizeBytes >= HEADER_BYTES + this.#trailerBytes;
    if (long && this.#start.startsWith(SIGNATURE) && this.#hash.digest().equals(this.#tail)) return;
    throw new CacheError('bad-pack', 'the pack from the origin is cut short or does not match its checksum', {
      status: 502,
    });
  }
}
