import { Readable } from 'node:stream';
import { createGunzip } from 'node:zlib';
import { isGzipped } from '../../../base/compression.ts';
import { CacheError } from '../../../base/errors.ts';
import { chunksOf, type HeaderMap, isEncoded, NO_BYTES } from '../../../base/http.ts';
import { MIB } from '../../../base/units.ts';
import type { RequestBody } from '../../../engine/request.ts';
import { bodyTooLarge } from '../../../engine/request-body.ts';
import { lineOf, PktLineDecoder } from '../../../git/pkt-line.ts';
import type { ProtocolVersion } from '../../../git/smart-http.ts';
import { UploadPackParser, type UploadPackRequest } from '../../../git/upload-pack-request.ts';

/** A clone of a million refs posts about 50 MB, or twice that where git repeats its wants. */
export const MAX_REQUEST_BYTES = 256 * MIB;
const MAX_INFLATED_BYTES = 64 * MIB;
/** Object ids shrink by half. Up to the first figure any ratio is allowed, since git may repeat one want many times. */
const ALWAYS_INFLATED_BYTES = 4 * MIB;
const MAX_INFLATION_RATIO = 20;

/** The body as the origin's git would read it. Throws a 400 for gzip that is broken, or that readers could disagree on. */
export async function* decodedBody(body: RequestBody, headers: HeaderMap): AsyncGenerator<Buffer> {
  if (!isGzipped(headers)) {
    yield* chunksOf(body.content());
    return;
  }
  const gunzip = createGunzip();
  let lastBytes = NO_BYTES;
  const compressed = Readable.from(chunksOf(body.content()), { objectMode: false })
    .on('data', (chunk: Buffer) => {
      lastBytes = Buffer.concat([lastBytes, chunk.subarray(-4)]).subarray(-4);
    })
    .on('error', (error) => gunzip.destroy(error));
  const limitBytes = Math.min(
    MAX_INFLATED_BYTES,
    Math.max(ALWAYS_INFLATED_BYTES, MAX_INFLATION_RATIO * body.sizeBytes),
  );
  let inflatedBytes = 0;
  try {
    for await (const chunk of compressed.pipe(gunzip)) {
      inflatedBytes += chunk.length;
      if (inflatedBytes > limitBytes) throw bodyTooLarge(limitBytes);
      yield chunk;
    }
    // Node joins gzip members, and git stops after the first. The last member's stated size shows whether it was alone.
    if (gunzip.bytesWritten !== body.sizeBytes || lastBytes.readUInt32LE() !== inflatedBytes)
      throw new Error('extra bytes');
  } catch (error) {
    if (error instanceof CacheError) throw error;
    throw new CacheError('bad-gzip', 'the request body is not one whole gzip stream', { status: 400, cause: error });
  } finally {
    compressed.destroy();
  }
}

export async function parseUploadPackBody(
  body: RequestBody,
  headers: HeaderMap,
  version: ProtocolVersion,
): Promise<UploadPackRequest> {
  const parser = new UploadPackParser(version);
  const content = body.content();
  if (!isEncoded(headers) && Buffer.isBuffer(content)) {
    parser.push(content);
    return parser.end();
  }
  for await (const chunk of decodedBody(body, headers)) {
    parser.push(chunk);
    // A body that is not understood goes to the origin, which should not be the one to find that it is a bomb.
    if (parser.bypassed && !isGzipped(headers)) break;
  }
  return parser.end();
}

/** The ids on lines such as `want`, some at a time. A request may name more than its parser keeps. */
export async function* idsInBody(
  body: RequestBody,
  headers: HeaderMap,
  names: readonly string[],
): AsyncGenerator<string[]> {
  const decoder = new PktLineDecoder();
  for await (const chunk of decodedBody(body, headers)) {
    const ids = new Set<string>();
    for (const { payload } of decoder.decode(chunk)) {
      const [name = '', id = ''] = lineOf(payload).split(' ', 2);
      if (names.includes(name)) ids.add(id);
    }
    yield [...ids];
  }
}
