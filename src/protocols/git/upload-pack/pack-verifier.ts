import { NO_BYTES } from '../../../base/http.ts';
import { SECOND_MS } from '../../../base/units.ts';
import type { Verifier } from '../../../engine/plan.ts';
import { PackChecksum } from '../../../git/checksum.ts';
import { type AnswerPart, BAND, cutPack, FetchAnswerDecoder } from '../../../git/fetch-answer.ts';
import { pktLine } from '../../../git/pkt-line.ts';
import type { FetchRequest } from '../../../git/upload-pack-request.ts';

const KEEPALIVE_INTERVAL_MS = SECOND_MS;

/**
 * Follows the answer to a fetch, where failures arrive as HTTP 200, and lets it be stored only if it ends in a whole pack.
 *
 * Progress is dropped, or a replay would show old counts. While nothing else flows, an empty packet stands in for it,
 * so that waiting clients and the proxies between do not time out.
 */
export class PackVerifier implements Verifier {
  shareable = false;
  readonly #decoder: FetchAnswerDecoder;
  readonly #checksum: PackChecksum;
  /** Once set, the rest is the origin's own answer, and passes untouched. */
  #declined: string | undefined;
  /** Git gives the cause of a failure as progress, just before the error. */
  #lastMessage = NO_BYTES;
  #lastOutputAtMs = Date.now();

  constructor(request: Pick<FetchRequest, 'version' | 'sideband' | 'objectFormat'>) {
    this.#decoder = new FetchAnswerDecoder(request);
    this.#checksum = new PackChecksum(request.objectFormat);
  }

  push(chunk: Buffer): Buffer[] {
    const output: Buffer[] = [];
    for (const part of this.#decoder.decode(chunk)) {
      const { state } = this.#decoder;
      if (state === 'pack' || state === 'raw-pack') this.shareable = true;
      if (state === 'no-pack') this.#declined = 'no-pack';
      const kept = this.#keep(part);
      if (kept) output.push(kept);
    }
    if (output.length > 0) this.#lastOutputAtMs = Date.now();
    return output;
  }

  end(): { tail: Buffer[]; declined: string | undefined } {
    const { state, pending } = this.#decoder;
    if (state === 'negotiation') this.#declined = 'no-pack';
    else if (state === 'ended' && pending.length > 0) this.#declined = 'unknown-answer';
    else if (state === 'raw-pack') this.#checksum.assertWhole();
    else if (state === 'pack') throw cutPack();
    return { tail: [pending], declined: this.#declined };
  }

  #keep({ kind, data, raw }: AnswerPart): Buffer | undefined {
    const { state } = this.#decoder;
    if (kind === 'pack') this.#checksum.update(data);
    else if (kind === 'marker' && state === 'ended') this.#checksum.assertWhole();
    else if (kind === 'unknown') this.#declined ??= 'unknown-answer';
    else if (kind === 'error') {
      this.#declined = 'origin-error';
      return Buffer.concat([this.#lastMessage, raw]);
    } else if (kind === 'progress') {
      // Before the pack, an empty data packet would be read as a line.
      if (state !== 'pack') return this.#keepalive(BAND.progress);
      this.#lastMessage = Buffer.from(raw);
      return this.#keepalive(BAND.data);
    }
    return raw;
  }

  #keepalive(band: number): Buffer | undefined {
    if (Date.now() - this.#lastOutputAtMs < KEEPALIVE_INTERVAL_MS) return undefined;
    this.#lastOutputAtMs = Date.now();
    return Buffer.from(pktLine(String.fromCharCode(band)));
  }
}
