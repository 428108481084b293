import { CacheError } from '../../../base/errors.ts';
import { NO_BYTES } from '../../../base/http.ts';
import { SECOND_MS } from '../../../base/units.ts';
import type { Verifier } from '../../../engine/plan.ts';
import { PackChecksum } from '../../../git/checksum.ts';
import { lineOf, type Packet, PktLineDecoder } from '../../../git/pkt-line.ts';
import type { FetchRequest } from '../../../git/upload-pack-request.ts';

const BAND = { data: 1, progress: 2, error: 3 } as const;
const KEEPALIVE_INTERVAL_MS = SECOND_MS;
const PREAMBLE_LINE = /^(NAK|ready|acknowledgments|shallow-info|(ACK|shallow|unshallow) [0-9a-f]+( [a-z]+)?)$/;

/**
 * Follows the answer to a fetch, where failures arrive as HTTP 200, and lets it be stored only if it ends in a whole pack.
 *
 * Progress is dropped, or a replay would show old counts. While nothing else flows, an empty packet stands in for it,
 * so that waiting clients and the proxies between do not time out.
 */
export class PackVerifier implements Verifier {
  shareable = false;
  readonly #request: Pick<FetchRequest, 'version' | 'sideband'>;
  readonly #decoder = new PktLineDecoder();
  readonly #checksum: PackChecksum;
  #state: 'preamble' | 'banded-pack' | 'raw-pack' | 'ended' = 'preamble';
  /** Once set, the rest is the origin's own answer, and passes untouched. */
  #declined: string | undefined;
  /** Git gives the cause of a failure as progress, just before the error. */
  #lastMessage = NO_BYTES;
  #lastOutputAtMs = Date.now();

  constructor(request: Pick<FetchRequest, 'version' | 'sideband' | 'objectFormat'>) {
    this.#request = request;
    this.#checksum = new PackChecksum(request.objectFormat);
  }

  push(chunk: Buffer): Buffer[] {
    const output: Buffer[] = [];
    this.#decoder.push(chunk);
    while (!this.#declined && !this.#inRawPack()) {
      const packet = this.#nextPacket();
      if (!packet) break;
      const kept = this.#read(packet);
      if (kept) output.push(kept);
    }
    if (this.#declined || this.#state === 'raw-pack') {
      const rest = this.#decoder.takePending();
      if (!this.#declined) this.#checksum.update(rest);
      output.push(rest);
    }
    if (output.length > 0) this.#lastOutputAtMs = Date.now();
    return output;
  }

  end(): { tail: Buffer[]; declined: string | undefined } {
    const rest = this.#decoder.takePending();
    if (this.#state === 'preamble') this.#declined ??= 'no-pack';
    else if (this.#state === 'ended' && rest.length > 0) this.#declined ??= 'unknown-answer';
    else if (this.#state === 'raw-pack') this.#checksum.assertWhole();
    else if (this.#state === 'banded-pack' && !this.#declined) throw cutPack();
    return { tail: [rest], declined: this.#declined };
  }

  #inRawPack(): boolean {
    const expected = this.#state === 'preamble' && this.#request.sideband === 'none';
    if (expected && this.#decoder.pending.toString('latin1', 0, 4) === 'PACK') this.#enterPack('raw-pack');
    return this.#state === 'raw-pack';
  }

  #enterPack(state: 'banded-pack' | 'raw-pack'): void {
    this.#state = state;
    this.shareable = true;
  }

  #nextPacket(): Packet | undefined {
    try {
      return this.#decoder.next();
    } catch {
      if (this.#state === 'banded-pack') throw cutPack();
      this.#declined = 'unknown-answer';
      return undefined;
    }
  }

  /** Gives the bytes to keep for a packet. */
  #read(packet: Packet): Buffer | undefined {
    if (this.#state === 'banded-pack') return this.#readPack(packet);
    if (this.#state === 'ended') this.#declined = 'unknown-answer';
    else if (packet.kind === 'data') return this.#readPreamble(packet);
    else if (packet.kind === 'response-end') this.#declined = 'unknown-answer';
    else if (packet.kind === 'flush' && this.#request.version === 2) this.#declined = 'no-pack';
    return packet.raw;
  }

  #readPreamble(packet: Packet): Buffer | undefined {
    const { version, sideband } = this.#request;
    const band = packet.payload[0];
    if (version === 0 && sideband === 'pack' && (band === BAND.data || band === BAND.progress)) {
      this.#enterPack('banded-pack');
      return this.#readPack(packet);
    }
    // Before the pack, an empty data packet would be read as a line.
    if (sideband === 'all' && band === BAND.progress) return this.#keepalive(BAND.progress);
    const line = lineOf(sideband === 'all' && band === BAND.data ? packet.payload.subarray(1) : packet.payload);
    if (version === 2 && line === 'packfile') this.#enterPack('banded-pack');
    else if (band === BAND.error || line.startsWith('ERR ')) this.#declined = 'origin-error';
    else if (!PREAMBLE_LINE.test(line)) this.#declined = 'unknown-answer';
    return packet.raw;
  }

  #readPack(packet: Packet): Buffer | undefined {
    const band = packet.payload[0];
    if (packet.kind === 'flush') {
      this.#checksum.assertWhole();
      this.#state = 'ended';
    } else if (band === BAND.data) {
      this.#checksum.update(packet.payload.subarray(1));
    } else if (band === BAND.progress) {
      this.#lastMessage = Buffer.from(packet.raw);
      return this.#keepalive(BAND.data);
    } else {
      this.#declined = 'origin-error';
      return Buffer.concat([this.#lastMessage, packet.raw]);
    }
    return packet.raw;
  }

  #keepalive(band: number): Buffer | undefined {
    if (Date.now() - this.#lastOutputAtMs < KEEPALIVE_INTERVAL_MS) return undefined;
    this.#lastOutputAtMs = Date.now();
    return Buffer.from(`0005${String.fromCharCode(band)}`);
  }
}

function cutPack(): CacheError {
  return new CacheError('bad-pack', 'the pack from the origin is cut short', { status: 502 });
}
