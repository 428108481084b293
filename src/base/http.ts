import { CacheError } from './errors.ts';
import { formatBytes, KIB } from './units.ts';

/**
 * Header names are in lower case, and values hold one character for each byte. Repeated lines are joined with a comma,
 * except for the fields that cannot be, which are joined with a line feed and split again on the way out.
 */
export type HeaderMap = Record<string, string>;

/**
 * A body that is read once. A chunk may be in a reused buffer: it may be overwritten as soon as the next is asked for.
 * A body that is not whole throws and never just ends. Whoever holds one closes it, read or not.
 */
export interface BodyStream extends AsyncIterable<Buffer> {
  close(): void;
}

export type Body = Buffer | BodyStream;

/** A request's body. Its chunks are in no reused buffer. One that is `repeatable` starts anew each time that it is read. */
export type OutgoingBody = Buffer | (AsyncIterable<Buffer> & { readonly repeatable?: true });

export interface ReplyHead {
  readonly status: number;
  readonly headers: HeaderMap;
}

export interface Reply extends ReplyHead {
  readonly body: Body;
}

/** From `start` up to, and not including, `end`. */
export interface ByteRange {
  readonly start: number;
  readonly end: number;
}

export const NO_BYTES: Buffer = Buffer.alloc(0);

/** The most that curl, and so git, takes of an answer's head. */
export const MAX_RESPONSE_HEAD_BYTES: number = 300 * KIB;
export const MAX_RESPONSE_HEADER_LINES = 5000;

const LINE_SEPARATORS: ReadonlyMap<string, string> = new Map([
  ['set-cookie', '\n'],
  ['www-authenticate', '\n'],
  ['cookie', '; '],
]);

export function addHeader(headers: HeaderMap, name: string, value: string): void {
  headers[name] = Object.hasOwn(headers, name) ? `${headers[name]}${LINE_SEPARATORS.get(name) ?? ', '}${value}` : value;
}

export function toHeaderMap(source: Readonly<Record<string, string | string[] | undefined>>): HeaderMap {
  const headers: HeaderMap = {};
  for (const [name, values] of Object.entries(source)) {
    for (const value of typeof values === 'string' ? [values] : (values ?? [])) addHeader(headers, name, value);
  }
  return headers;
}

export function filterHeaders(headers: HeaderMap, keep: (name: string) => boolean): HeaderMap {
  const kept: HeaderMap = {};
  for (const name in headers) if (keep(name)) kept[name] = headers[name] as string;
  return kept;
}

/** For the hot path: in Node 20, adding a key to an object that a spread made costs microseconds. */
export function copyHeaders(headers: HeaderMap): HeaderMap {
  return filterHeaders(headers, () => true);
}

const HOP_BY_HOP = /^(connection|keep-alive|proxy-.*|te|trailer|transfer-encoding|upgrade)$/;

/** Drops what describes one connection only (RFC 9110, 7.6.1). */
export function endToEndHeaders(headers: HeaderMap): HeaderMap {
  const named = splitList(headers.connection?.toLowerCase());
  return filterHeaders(headers, (name) => !HOP_BY_HOP.test(name) && !named.includes(name));
}

export function splitList(value: string | undefined): string[] {
  return value
    ? value
        .split(',')
        .map((item) => item.trim())
        .filter(Boolean)
    : [];
}

export function mediaType(headers: HeaderMap): string {
  return (headers['content-type'] ?? '').split(';', 1)[0]?.trim().toLowerCase() ?? '';
}

export function contentLength(headers: HeaderMap): number | undefined {
  const value = headers['content-length'];
  return value !== undefined && /^\d{1,15}$/.test(value) ? Number(value) : undefined;
}

export function isEncoded(headers: HeaderMap): boolean {
  return (headers['content-encoding'] ?? 'identity').toLowerCase() !== 'identity';
}

/** The origin is failing or throttling, which says nothing about the thing asked for. */
export function isOutage(status: number): boolean {
  return status >= 500 || status === 429;
}

export function textReply(status: number, text: string, headers: HeaderMap = {}): Reply {
  return {
    status,
    headers: { 'content-type': 'text/plain; charset=utf-8', 'x-content-type-options': 'nosniff', ...headers },
    body: Buffer.from(`${text}\n`),
  };
}

export function jsonReply(status: number, value: unknown, headers: HeaderMap = {}): Reply {
  return {
    status,
    headers: { 'content-type': 'application/json', 'x-content-type-options': 'nosniff', ...headers },
    body: Buffer.from(`${JSON.stringify(value)}\n`),
  };
}

export function bodyStream(chunks: AsyncIterable<Buffer>, close: () => void): BodyStream {
  return { [Symbol.asyncIterator]: () => chunks[Symbol.asyncIterator](), close };
}

export function chunksOf(body: Buffer | AsyncIterable<Buffer>): AsyncIterable<Buffer> | Buffer[] {
  return Buffer.isBuffer(body) ? [body] : body;
}

export function isRepeatable(body: OutgoingBody | undefined): boolean {
  return body === undefined || Buffer.isBuffer(body) || body.repeatable === true;
}

export function closeBody(body: Body): void {
  if (!Buffer.isBuffer(body)) body.close();
}

/** For work that is awaited while an answer is still unread. */
export function closingOnFailure<Result>(unread: Pick<Reply, 'body'>, work: Promise<Result>): Promise<Result> {
  return work.catch((error) => {
    closeBody(unread.body);
    throw error;
  });
}

/** Reads a whole body and closes it. Past the limit it throws a 502, since bodies read this way come from origins. */
export async function collectBody(body: Body, limitBytes: number): Promise<Buffer> {
  const chunks: Buffer[] = [];
  let size = 0;
  try {
    for await (const chunk of chunksOf(body)) {
      size += chunk.length;
      if (size > limitBytes) {
        throw new CacheError('answer-too-large', `the answer is larger than ${formatBytes(limitBytes)}`, {
          status: 502,
        });
      }
      chunks.push(Buffer.isBuffer(body) ? chunk : Buffer.from(chunk));
    }
  } finally {
    closeBody(body);
  }
  return chunks.length === 1 ? (chunks[0] as Buffer) : Buffer.concat(chunks, size);
}

export interface PeekedBody {
  /** At least the bytes asked for, unless the body is shorter. */
  readonly start: Buffer;
  /** The whole body again, from its first byte. It is a Buffer when the look reached the end. */
  readonly body: Body;
}

export async function peekBody(body: Body, wantedBytes: number): Promise<PeekedBody> {
  if (Buffer.isBuffer(body)) return { start: body, body };
  const iterator = body[Symbol.asyncIterator]();
  const chunks: Buffer[] = [];
  let size = 0;
  let ended = false;
  try {
    while (!ended && size < wantedBytes) {
      const next = await iterator.next();
      ended = next.done === true;
      if (!next.done) {
        chunks.push(Buffer.from(next.value));
        size += next.value.length;
      }
    }
  } catch (error) {
    body.close();
    throw error;
  }
  const start = Buffer.concat(chunks, size);
  if (ended) {
    body.close();
    return { start, body: start };
  }
  async function* rejoined(): AsyncGenerator<Buffer> {
    yield start;
    yield* { [Symbol.asyncIterator]: () => iterator };
  }
  return { start, body: bodyStream(rejoined(), () => body.close()) };
}
