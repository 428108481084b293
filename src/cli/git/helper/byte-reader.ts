import { NO_BYTES } from '../../../base/http.ts';

/** Reads a stream in pieces of the reader's choosing. The stream's chunks must not be in a reused buffer. */
export class ByteReader {
  readonly #chunks: AsyncIterator<Buffer>;
  #pending = NO_BYTES;

  constructor(source: AsyncIterable<Buffer>) {
    this.#chunks = source[Symbol.asyncIterator]();
  }

  /** Whatever has come, up to `limitBytes`. Empty only at the end. */
  async some(limitBytes = Number.POSITIVE_INFINITY): Promise<Buffer> {
    while (this.#pending.length === 0) {
      const next = await this.#chunks.next();
      if (next.done) return NO_BYTES;
      this.#pending = next.value;
    }
    const piece = this.#pending.subarray(0, limitBytes);
    this.#pending = this.#pending.subarray(piece.length);
    return piece;
  }

  /** Shorter only at the end. */
  async read(sizeBytes: number): Promise<Buffer> {
    const pieces: Buffer[] = [];
    for (let left = sizeBytes; left > 0; ) {
      const piece = await this.some(left);
      if (piece.length === 0) break;
      pieces.push(piece);
      left -= piece.length;
    }
    return Buffer.concat(pieces);
  }

  /** Up to and with a line feed, or as much of a line as has come. */
  async line(): Promise<Buffer> {
    const piece = await this.some();
    const end = piece.indexOf('\n') + 1 || piece.length;
    this.#pending = piece.subarray(end);
    return piece.subarray(0, end);
  }
}
