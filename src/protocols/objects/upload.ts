import type { ErrorCode } from '../../base/error-codes.ts';
import { CacheError } from '../../base/errors.ts';
import { contentLength, type HeaderMap, NO_BYTES, textReply } from '../../base/http.ts';
import { formatBytes, KIB, parseDurationMs, SECOND_MS } from '../../base/units.ts';
import type { Cache, EntryAddress, Plan } from '../../engine/plan.ts';
import type { CacheRequest } from '../../engine/request.ts';
import { uploadHeaders } from './names.ts';

const MAX_STORED_HEADER_BYTES = 16 * KIB;

function badUpload(code: ErrorCode, message: string, status = 400): CacheError {
  return new CacheError(code, message, { status });
}

/** A TTL that the cache would not keep to is refused, so that no job counts on an object that will be gone. */
function ttlMsOf(header: string | undefined, maxTtlMs: number): number {
  const ttlMs = header === undefined ? 0 : parseDurationMs(header);
  if (ttlMs === undefined) throw badUpload('bad-ttl', 'Time-To-Live must be a duration such as "10m" or "24h"');
  if (ttlMs > maxTtlMs) {
    const longest = `${maxTtlMs / SECOND_MS}s`;
    throw badUpload('ttl-too-long', `Time-To-Live ${header} is longer than this cache's max-ttl of ${longest}`);
  }
  return ttlMs || maxTtlMs;
}

function checkedHeaders(upload: HeaderMap): HeaderMap {
  const headers = uploadHeaders(upload);
  if (Object.entries(headers).flat().join('').length > MAX_STORED_HEADER_BYTES) {
    throw badUpload(
      'headers-too-large',
      `an object's headers must fit in ${formatBytes(MAX_STORED_HEADER_BYTES)}`,
      431,
    );
  }
  if (headers.etag !== undefined && !/^"[!#-~]*"$/.test(headers.etag)) {
    throw badUpload('bad-etag', 'an ETag must be ASCII text in double quotes');
  }
  // RFC 9110, 14.5: a part must not be taken for the whole.
  if ('content-range' in upload)
    throw badUpload('partial-upload', 'an object is uploaded whole, with no Content-Range');
  return { 'content-type': 'application/octet-stream', ...headers };
}

/** The object appears only once all of it has come. Until then, and after any failure, an older one stays. */
export function uploadPlan(cache: Cache, { headers: upload }: CacheRequest, address: EntryAddress): Plan {
  const ttlMs = ttlMsOf(upload['time-to-live'], cache.limits.maxTtlMs);
  const described = checkedHeaders(upload);
  return {
    kind: 'deferred',
    async next({ body }) {
      const nowMs = Date.now();
      const expiresAtMs = nowMs + ttlMs;
      const expires = new Date(expiresAtMs).toUTCString();
      const headers: HeaderMap = { ...described, 'last-modified': new Date(nowMs).toUTCString(), expires };
      const admission = { status: 200, headers, sizeBytes: contentLength(upload), expiresAtMs, uploaded: true };
      const { bodyId } = await cache.put(address, { ...admission, owner: 'objects' }, body ?? NO_BYTES);
      const reply = textReply(200, 'stored', { etag: headers.etag ?? `"${bodyId}"`, expires });
      return { kind: 'reply', reply, outcome: { result: 'reply', reason: 'uploaded', stored: true } };
    },
  };
}
