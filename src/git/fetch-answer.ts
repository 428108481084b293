/** The answer to a fetch: lines of negotiation, and then a pack, which side-bands may mix with messages. */

import { CacheError } from '../base/errors.ts';
import { NO_BYTES } from '../base/http.ts';
import { badAnswer, lineOf, type Packet, PktLineDecoder, serverError } from './pkt-line.ts';
import type { ProtocolVersion } from './smart-http.ts';

/** With `all`, the lines before the pack are on a band too. */
export type Sideband = 'none' | 'pack' | 'all';

export interface AnswerShape {
  readonly version: ProtocolVersion;
  readonly sideband: Sideband;
}

/** Its buffers are only good until the decoder is next called. */
export interface AnswerPart {
  /** `marker` is a flush or a delimiter. An `error` ends the answer, and so does whatever is `unknown`. */
  readonly kind: 'line' | 'marker' | 'pack' | 'progress' | 'error' | 'unknown';
  /** Without its framing, its band, and the word `ERR`. */
  readonly data: Buffer;
  /** As it was sent. */
  readonly raw: Buffer;
}

export const BAND = { data: 1, progress: 2, error: 3 } as const;

const NEGOTIATION_LINE = /^(NAK|ready|acknowledgments|shallow-info|(ACK|shallow|unshallow) [0-9a-f]+( [a-z]+)?)$/;

/** Takes an answer in any pieces. After an error or anything unknown, the rest comes out as `unknown`, unread. */
export class FetchAnswerDecoder {
  /** `no-pack` is a version 2 answer that has ended without one. A `raw-pack` has no framing, and so no end. */
  state: 'negotiation' | 'pack' | 'raw-pack' | 'ended' | 'no-pack' | 'failed' = 'negotiation';
  readonly #shape: AnswerShape;
  readonly #decoder = new PktLineDecoder();

  constructor(shape: AnswerShape) {
    this.#shape = shape;
  }

  /** The start of a packet that has not all come. */
  get pending(): Buffer {
    return this.#decoder.pending;
  }

  /** Throws if the framing breaks inside a pack. */
  *decode(chunk: Buffer): Generator<AnswerPart> {
    const lacking = this.state === 'pack' ? this.#decoder.lackingBytes : 0;
    const pieces =
      lacking > 0 && lacking < chunk.length ? [chunk.subarray(0, lacking), chunk.subarray(lacking)] : [chunk];
    for (const piece of pieces) {
      this.#decoder.push(piece);
      for (let packet = this.#nextPacket(); packet; packet = this.#nextPacket()) yield this.#read(packet);
    }
    if (this.state !== 'raw-pack' && this.state !== 'failed') return;
    const rest = this.#decoder.takePending();
    if (rest.length > 0) yield { kind: this.state === 'failed' ? 'unknown' : 'pack', data: rest, raw: rest };
  }

  #nextPacket(): Packet | undefined {
    const mayBeRaw = this.state === 'negotiation' && this.#shape.sideband === 'none';
    if (mayBeRaw && this.pending.toString('latin1', 0, 4) === 'PACK') this.state = 'raw-pack';
    if (this.state === 'raw-pack' || this.state === 'failed') return undefined;
    try {
      return this.#decoder.next();
    } catch {
      if (this.state === 'pack') throw cutPack();
      this.state = 'failed';
      return undefined;
    }
  }

  #read(packet: Packet): AnswerPart {
    const { kind, raw } = packet;
    if (this.state === 'pack') return this.#readBanded(packet);
    if (this.state !== 'negotiation' || kind === 'response-end') return this.#fail('unknown', raw, raw);
    if (kind === 'data') return this.#readNegotiation(packet);
    if (kind === 'flush' && this.#shape.version === 2) this.state = 'no-pack';
    return { kind: 'marker', data: NO_BYTES, raw };
  }

  #readNegotiation(packet: Packet): AnswerPart {
    const { version, sideband } = this.#shape;
    const { payload, raw } = packet;
    const band = payload[0];
    if (version === 0 && sideband === 'pack' && (band === BAND.data || band === BAND.progress)) {
      this.state = 'pack';
      return this.#readBanded(packet);
    }
    if (band === BAND.error || (sideband === 'all' && band === BAND.progress)) return this.#readBanded(packet);
    const data = sideband === 'all' && band === BAND.data ? payload.subarray(1) : payload;
    const line = lineOf(data);
    if (line.startsWith('ERR ')) return this.#fail('error', data.subarray('ERR '.length), raw);
    if (version === 2 && line === 'packfile') this.state = 'pack';
    else if (!NEGOTIATION_LINE.test(line)) return this.#fail('unknown', data, raw);
    return { kind: 'line', data, raw };
  }

  #readBanded({ kind, payload, raw }: Packet): AnswerPart {
    const data = payload.subarray(1);
    if (payload[0] === BAND.data) return { kind: 'pack', data, raw };
    if (payload[0] === BAND.progress) return { kind: 'progress', data, raw };
    if (kind !== 'flush') return this.#fail('error', payload[0] === BAND.error ? data : payload, raw);
    this.state = 'ended';
    return { kind: 'marker', data, raw };
  }

  #fail(kind: 'error' | 'unknown', data: Buffer, raw: Buffer): AnswerPart {
    this.state = 'failed';
    return { kind, data, raw };
  }
}

export function cutPack(): CacheError {
  return new CacheError('bad-pack', 'the pack from the origin is cut short', { status: 502 });
}

/** For whoever only wants the pack: the parts of each chunk. It throws unless the answer ends in a pack. */
export async function* readFetchAnswer(
  answer: AsyncIterable<Buffer> | Iterable<Buffer>,
  shape: AnswerShape,
): AsyncGenerator<AnswerPart[]> {
  const decoder = new FetchAnswerDecoder(shape);
  for await (const chunk of answer) {
    const parts = [...decoder.decode(chunk)];
    const failure = parts.find(({ kind }) => kind === 'error' || kind === 'unknown');
    if (failure) throw failure.kind === 'error' ? serverError(failure.data.toString()) : badAnswer('is not understood');
    yield parts;
  }
  if (decoder.state !== 'raw-pack' && (decoder.state !== 'ended' || decoder.pending.length > 0)) {
    throw badAnswer('is cut short');
  }
}

export function packBytesOf(parts: readonly AnswerPart[]): Buffer {
  return Buffer.concat(parts.flatMap(({ kind, data }) => (kind === 'pack' ? data : [])));
}

export function linesAmong(parts: readonly AnswerPart[]): string[] {
  return parts.flatMap(({ kind, data }) => (kind === 'line' ? lineOf(data) : []));
}
