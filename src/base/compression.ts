import { pipeline, Readable } from 'node:stream';
import { createGunzip } from 'node:zlib';
import { bodyStream, chunksOf, closeBody, filterHeaders, type HeaderMap, type Reply } from './http.ts';

export function isGzipped(headers: HeaderMap): boolean {
  return /^(x-)?gzip$/i.test(headers['content-encoding'] ?? '');
}

/** An origin's answer without its gzip, if it has any. A body that is cut short or damaged throws. */
export function gunzipped(reply: Reply): Reply {
  if (!isGzipped(reply.headers)) return reply;
  const plain = pipeline(Readable.from(chunksOf(reply.body)), createGunzip(), () => {});
  const close = (): void => {
    plain.destroy();
    closeBody(reply.body);
  };
  const headers = filterHeaders(reply.headers, (name) => name !== 'content-encoding' && name !== 'content-length');
  return { status: reply.status, headers, body: bodyStream(plain, close) };
}
