/** One timed request of a probe, read as pkt-lines and then thrown away. */
import type { IncomingMessage } from 'node:http';
import { CacheError, messageOf } from '../../../base/errors.ts';
import { mediaType, toHeaderMap } from '../../../base/http.ts';
import { lineOf, type Packet, PktLineDecoder } from '../../../git/pkt-line.ts';
import { printable } from '../../../operations/format.ts';
import type { GitHttp } from '../transport/http.ts';

/** Times are from the start of the request. Bytes are those of payloads, without each packet's length. */
export interface Timing {
  cacheStatus: string | null;
  headersMs: number;
  firstPacketMs: number | null;
  totalMs: number;
  packets: number;
  bytes: number;
  largestPacketBytes: number;
}

const MAX_QUOTED_CHARACTERS = 500;

export function probeFailure(message: string): CacheError {
  return new CacheError('probe-failed', printable(message));
}

async function refusal(response: IncomingMessage): Promise<CacheError> {
  const { statusCode, headers } = response;
  let words = '';
  if (headers['content-type']?.startsWith('text/plain')) {
    for await (const chunk of response) {
      words += chunk;
      if (words.length > MAX_QUOTED_CHARACTERS) break;
    }
  }
  response.destroy();
  if (statusCode === 200) return probeFailure("the answer is not git's smart protocol; is this a repository's URL?");
  const target = headers.location?.replace(/(\/info\/refs)?\?.*/, '');
  const detail = target ? `a redirect to ${target}; probe that URL` : words.slice(0, MAX_QUOTED_CHARACTERS);
  return probeFailure(`the server answered ${statusCode}${detail && `: ${detail.trim().replace(/\s+/g, ' ')}`}`);
}

/** With no `body` it asks for the advertisement. A packet is only lent to `onPacket`. */
export async function exchange(
  http: GitHttp,
  version: number,
  body: string | undefined,
  onPacket: (packet: Packet, atMs: number) => void,
): Promise<Timing> {
  const headers = { 'accept-encoding': 'identity', ...(version === 2 && { 'git-protocol': 'version=2' }) };
  const startedAt = performance.now();
  const elapsedMs = (): number => Math.round((performance.now() - startedAt) * 10) / 10;
  const response = await (body === undefined
    ? http.request('info/refs?service=git-upload-pack', { headers })
    : http.request('git-upload-pack', {
        method: 'POST',
        headers: { ...headers, 'content-type': 'application/x-git-upload-pack-request' },
        body,
      }));
  const answered = toHeaderMap(response.headers);
  const type = `application/x-git-upload-pack-${body === undefined ? 'advertisement' : 'result'}`;
  if (response.statusCode !== 200 || mediaType(answered) !== type) throw await refusal(response);
  const timing: Timing = {
    cacheStatus: answered['cache-status'] ?? null,
    headersMs: elapsedMs(),
    firstPacketMs: null,
    totalMs: 0,
    packets: 0,
    bytes: 0,
    largestPacketBytes: 0,
  };
  const decoder = new PktLineDecoder();
  let flushed = false;
  try {
    for await (const chunk of response) {
      const atMs = elapsedMs();
      for (const packet of decoder.decode(chunk)) {
        const { kind, payload } = packet;
        timing.firstPacketMs ??= atMs;
        timing.packets++;
        timing.bytes += payload.length;
        timing.largestPacketBytes = Math.max(timing.largestPacketBytes, payload.length);
        if (payload.toString('latin1', 0, 4) === 'ERR ')
          throw probeFailure(`the server says: ${lineOf(payload).slice(4, MAX_QUOTED_CHARACTERS)}`);
        flushed = kind === 'flush' || kind === 'response-end';
        onPacket(packet, atMs);
      }
    }
  } catch (error) {
    if (error instanceof CacheError) throw error;
    throw probeFailure(`the answer broke off after ${timing.bytes} bytes (${messageOf(error)})`);
  }
  if (!flushed || decoder.pending.length > 0) throw probeFailure(`the answer ended early, after ${timing.bytes} bytes`);
  return { ...timing, totalMs: elapsedMs() };
}
