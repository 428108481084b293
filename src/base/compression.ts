import { pipeline, Readable } from 'node:stream';
import { createGunzip, createGzip } from 'node:zlib';
import {
  type Body,
  bodyStream,
  chunksOf,
  closeBody,
  filterHeaders,
  type HeaderMap,
  type Reply,
  splitList,
} from './http.ts';

/** Within a few percent of the default's size on an index, in half its time. */
const GZIP_LEVEL = 4;

export function isGzipped(headers: HeaderMap): boolean {
  return /^(x-)?gzip$/i.test(headers['content-encoding'] ?? '');
}

/** zlib reads a chunk after the next has been asked for, and a stored body reuses its buffer. */
export async function* copiesOf(body: Body): AsyncGenerator<Buffer> {
  for await (const chunk of chunksOf(body)) yield Buffer.isBuffer(body) ? chunk : Buffer.from(chunk);
}

/** An answer without its gzip, if it has any. A body that is cut short or damaged throws. */
export function gunzipped(reply: Reply): Reply {
  if (!isGzipped(reply.headers)) return reply;
  const plain = pipeline(Readable.from(copiesOf(reply.body)), createGunzip(), () => {});
  const close = (): void => {
    plain.destroy();
    closeBody(reply.body);
  };
  const headers = filterHeaders(reply.headers, (name) => name !== 'content-encoding' && name !== 'content-length');
  return { status: reply.status, headers, body: bodyStream(plain, close) };
}

/** A failure of the source fails the result. The chunks must not be in a reused buffer. */
export function gzipStream(chunks: AsyncIterable<Buffer | string>): AsyncIterable<Buffer> {
  return pipeline(Readable.from(chunks), createGzip({ level: GZIP_LEVEL }), () => {});
}

/** By a request's `Accept-Encoding`. */
export function acceptsGzip(headers: HeaderMap): boolean {
  return splitList(headers['accept-encoding']).some((each) => /^gzip\s*(?!.*q=0(\.0*)?$)(;.*)?$/i.test(each));
}
