import { CacheError } from '../base/errors.ts';
import { formatBytes, KIB } from '../base/units.ts';
import type { Spool } from '../store/spool.ts';
import type { Store } from '../store/store.ts';
import type { RequestBody } from './request.ts';

const MAX_IN_MEMORY_BYTES = 256 * KIB;
/** While the disk is short of room, a clone of very many refs still works, up to this. */
const MAX_IN_MEMORY_WITHOUT_DISK_BYTES = 8 * 1024 * KIB;

export function bodyTooLarge(limitBytes: number): CacheError {
  return new CacheError('body-too-large', `the request body is larger than ${formatBytes(limitBytes)}`, {
    status: 413,
  });
}

export function bodyInMemory(bytes: Buffer): RequestBody {
  return { sizeBytes: bytes.length, content: () => bytes };
}

async function* copiesFrom(spool: Spool): AsyncGenerator<Buffer> {
  const reader = spool.follow();
  try {
    for await (const chunk of reader.read()) yield Buffer.from(chunk);
  } finally {
    reader.close();
  }
}

/** Reads a client's whole body, into a spool if it is large. `onSpool` is given that spool to release. */
export async function receiveBody(
  source: AsyncIterable<Buffer> | undefined,
  limitBytes: number,
  store: Store,
  onSpool: (spool: Spool) => void,
): Promise<RequestBody> {
  const chunks: Buffer[] = [];
  let sizeBytes = 0;
  let spool: Spool | undefined;
  for await (const chunk of source ?? []) {
    const crossed = sizeBytes <= MAX_IN_MEMORY_BYTES && sizeBytes + chunk.length > MAX_IN_MEMORY_BYTES;
    sizeBytes += chunk.length;
    if (sizeBytes > limitBytes) throw bodyTooLarge(limitBytes);
    chunks.push(chunk);
    if (crossed) {
      spool = await store.createSpool('request');
      if (spool) onSpool(spool);
    }
    if (spool) await spool.append(Buffer.concat(chunks.splice(0)));
    else if (sizeBytes > MAX_IN_MEMORY_WITHOUT_DISK_BYTES) {
      throw new CacheError('no-room', 'the disk has no room for a request this large', { status: 507 });
    }
  }
  const file = spool;
  if (!file) return bodyInMemory(Buffer.concat(chunks));
  file.end();
  return { sizeBytes, content: () => ({ [Symbol.asyncIterator]: () => copiesFrom(file), repeatable: true }) };
}
