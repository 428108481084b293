/**
 * An index is stored, and held while it is worked on, as gzip. It is parsed as it is decompressed.
 *
 * Memory is bounded by places. A body takes one before it grows large, and work on any body takes one of another kind.
 * Whoever holds the second kind waits for nothing else.
 */
import { Semaphore } from '../../../base/async.ts';
import { gunzipped, isGzipped } from '../../../base/compression.ts';
import { CacheError, codeOf } from '../../../base/errors.ts';
import { chunksOf, closeBody, type HeaderMap } from '../../../base/http.ts';
import { MIB, MINUTE_MS } from '../../../base/units.ts';
import { indexSlices, indexTooLarge, MAX_INDEX_BYTES, malformedIndex } from './index-text.ts';

const LARGE_BYTES = 2 * MIB;
const PLACE_WAIT_MS = 2 * MINUTE_MS;

const largeBodies = new Semaphore(4);
const parsers = new Semaphore(8);

async function placeAmong(places: Semaphore): Promise<() => void> {
  const release = await places.acquire(PLACE_WAIT_MS);
  if (release) return release;
  throw new CacheError('index-busy', 'too many large indexes are being read; try again', { status: 503 });
}

/** Gives all the bytes to `work`, which must not wait for another index. */
export async function withWholeIndex<T>(
  body: Buffer | AsyncIterable<Buffer>,
  work: (bytes: Buffer) => Promise<T>,
): Promise<T> {
  const releases: (() => void)[] = [];
  try {
    const chunks: Buffer[] = [];
    let sizeBytes = 0;
    for await (const chunk of chunksOf(body)) {
      sizeBytes += chunk.length;
      if (sizeBytes > MAX_INDEX_BYTES) throw indexTooLarge();
      chunks.push(Buffer.from(chunk));
      if (sizeBytes > LARGE_BYTES && releases.length === 0) releases.push(await placeAmong(largeBodies));
    }
    releases.push(await placeAmong(parsers));
    return await work(Buffer.concat(chunks.splice(0)));
  } finally {
    for (const release of releases) release();
  }
}

export async function* plainBytes(body: Buffer, headers: HeaderMap): AsyncGenerator<Buffer> {
  const plain = isGzipped(headers) ? gunzipped({ status: 200, headers, body }).body : body;
  try {
    yield* indexSlices(chunksOf(plain));
  } catch (error) {
    throw codeOf(error)?.startsWith('Z_') ? malformedIndex('whole gzip') : error;
  } finally {
    closeBody(plain);
  }
}
