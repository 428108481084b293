/** One timed request of a probe, whose answer is thrown away once it has been read. */
import { CacheError, messageOf } from '../../../base/errors.ts';
import { toHeaderMap } from '../../../base/http.ts';
import { printable } from '../../../base/text.ts';
import { PktLineDecoder } from '../../../git/pkt-line.ts';
import type { ServiceRequest } from '../../../git/smart-http.ts';
import type { RepositoryHttp } from '../transport/repository.ts';
import { askUploadPack } from '../transport/upload-pack.ts';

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

export function probeFailure(message: string): CacheError {
  return new CacheError('probe-failed', printable(message));
}

export function newTiming(): Timing {
  return {
    cacheStatus: null,
    headersMs: 0,
    firstPacketMs: null,
    totalMs: 0,
    packets: 0,
    bytes: 0,
    largestPacketBytes: 0,
  };
}

/** Yields the answer's chunks. While a chunk is out, `timing.totalMs` is when it came. */
export async function* timedAnswer(
  http: RepositoryHttp,
  request: ServiceRequest,
  timing: Timing,
): AsyncGenerator<Buffer> {
  const startedAt = performance.now();
  const elapsedMs = (): number => Math.round((performance.now() - startedAt) * 10) / 10;
  const response = await askUploadPack(http, request);
  timing.cacheStatus = toHeaderMap(response.headers)['cache-status'] ?? null;
  timing.headersMs = elapsedMs();
  const decoder = new PktLineDecoder();
  try {
    for await (const chunk of response) {
      timing.totalMs = elapsedMs();
      for (const { payload } of decoder.decode(chunk)) {
        timing.firstPacketMs ??= timing.totalMs;
        timing.packets++;
        timing.bytes += payload.length;
        timing.largestPacketBytes = Math.max(timing.largestPacketBytes, payload.length);
      }
      yield chunk;
    }
  } catch (error) {
    if (error instanceof CacheError) throw error;
    throw probeFailure(`the answer broke off after ${timing.bytes} bytes (${messageOf(error)})`);
  }
  timing.totalMs = elapsedMs();
}
