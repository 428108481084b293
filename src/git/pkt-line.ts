/** Git's framing (gitprotocol-common): four hex digits of length, which count themselves, then the payload. */
import { CacheError } from '../base/errors.ts';
import { NO_BYTES } from '../base/http.ts';
import { quotable } from '../base/text.ts';

export interface Packet {
  readonly kind: 'data' | 'flush' | 'delimiter' | 'response-end';
  /** The packet as it was sent. Like `payload`, it is only good until the decoder is next called. */
  readonly raw: Buffer;
  readonly payload: Buffer;
}

const MAX_PACKET_BYTES = 65520;
export const FLUSH = '0000';
export const DELIMITER = '0001';
const HEADER_BYTES = 4;
const SPECIAL_KINDS = ['flush', 'delimiter', 'response-end'] as const;

export function pktLine(text: string): string {
  return (Buffer.byteLength(text) + HEADER_BYTES).toString(16).padStart(4, '0') + text;
}

/** Each text as a packet of its own, with a line feed. */
export function pktLines(texts: Iterable<string>): string {
  let encoded = '';
  for (const text of texts) encoded += pktLine(`${text}\n`);
  return encoded;
}

/** One character for each byte, without the line feed that senders may or may not add. */
export function lineOf(payload: Buffer): string {
  return payload.toString('latin1', 0, payload.at(-1) === 0x0a ? payload.length - 1 : payload.length);
}

/** Takes bytes in any pieces. Call `next` until it gives `undefined` before pushing more. */
export class PktLineDecoder {
  #buffer = NO_BYTES;
  #offset = 0;

  /** The bytes that no packet has used yet. */
  get pending(): Buffer {
    return this.#buffer.subarray(this.#offset);
  }

  /** What the pending packet still needs, or 0 if that is not known. Pushing just that much saves copying the rest. */
  get lackingBytes(): number {
    const header = this.#buffer.toString('latin1', this.#offset, this.#offset + HEADER_BYTES);
    const lacking = Number.parseInt(header, 16) - (this.#buffer.length - this.#offset);
    return header.length === HEADER_BYTES && lacking > 0 ? lacking : 0;
  }

  push(chunk: Buffer): void {
    this.#buffer = this.#offset === this.#buffer.length ? chunk : Buffer.concat([this.pending, chunk]);
    this.#offset = 0;
  }

  /** `undefined` means that more bytes are needed. A bad length throws, and leaves its bytes pending. */
  next(): Packet | undefined {
    const available = this.#buffer.length - this.#offset;
    if (available < HEADER_BYTES) return this.#keepPending();
    const header = this.#buffer.toString('latin1', this.#offset, this.#offset + HEADER_BYTES);
    const length = /^[0-9a-f]{4}$/i.test(header) ? Number.parseInt(header, 16) : Number.NaN;
    const special = SPECIAL_KINDS[length];
    if (!special && !(length >= HEADER_BYTES && length <= MAX_PACKET_BYTES)) {
      throw new CacheError('bad-pkt-line', `${JSON.stringify(header)} is not the length of a pkt-line`, {
        status: 400,
      });
    }
    const size = special ? HEADER_BYTES : length;
    if (available < size) return this.#keepPending();
    const raw = this.#buffer.subarray(this.#offset, this.#offset + size);
    this.#offset += size;
    return { kind: special ?? 'data', raw, payload: raw.subarray(HEADER_BYTES) };
  }

  /** Gives up the pending bytes, for a stream that stops being pkt-lines. */
  takePending(): Buffer {
    const { pending } = this;
    this.#offset = this.#buffer.length;
    return pending;
  }

  *decode(chunk: Buffer): Generator<Packet> {
    this.push(chunk);
    for (let packet = this.next(); packet; packet = this.next()) yield packet;
  }

  /** The chunk may be in a reused buffer, so what is left of it is copied. */
  #keepPending(): undefined {
    this.#buffer = this.#offset === this.#buffer.length ? NO_BYTES : Buffer.from(this.pending);
    this.#offset = 0;
    return undefined;
  }
}

export function badAnswer(problem: string): CacheError {
  return new CacheError('bad-git-answer', `the server's answer ${problem}`, { status: 502 });
}

/** The error for an `ERR` line, or for a message on the error band. */
export function serverError(words: string): CacheError {
  return new CacheError('git-server-error', `the server says: ${quotable(words)}`, { status: 502 });
}
