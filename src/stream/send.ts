import { type ServerResponse, validateHeaderValue } from 'node:http';
import { CacheError } from '../base/errors.ts';
import { type BodyStream, closeBody, type HeaderMap, NO_BYTES, type Reply } from '../base/http.ts';

function toOutgoing(headers: HeaderMap, length: string | undefined): Record<string, string | string[]> {
  const outgoing: Record<string, string | string[]> = {};
  for (const [name, value] of Object.entries(headers))
    if (name !== 'content-length') outgoing[name] = value.includes('\n') ? value.split('\n') : value;
  // Last, since Node reads a `Content-Disposition` that follows it as UTF-8, and then writes it as Latin-1.
  if (length !== undefined) outgoing['content-length'] = length;
  // Node would throw only as it writes the head, which may be in a timer.
  for (const [name, value] of Object.entries(outgoing)) validateHeaderValue(name, String(value));
  return outgoing;
}

export function clientLeft(): CacheError {
  return new CacheError('client-left', 'the client left before the end', { status: 499 });
}

/** How long the head waits for the first chunk, so that both go in one write and an early failure can still be told. */
const HEAD_DELAY_MS = 5;

async function sendChunks(
  response: ServerResponse,
  body: BodyStream,
  writeHead: () => void,
  onBytes: (bytes: number, writingMs: number) => void,
): Promise<void> {
  let wake = (): void => {};
  response.once('close', () => {
    body.close();
    wake();
  });
  const flush = setTimeout(() => {
    writeHead();
    // Not `flushHeaders`, which would encode each byte of the head as UTF-8.
    response.write(NO_BYTES);
  }, HEAD_DELAY_MS);
  try {
    for await (const chunk of body) {
      clearTimeout(flush);
      if (response.destroyed) throw clientLeft();
      writeHead();
      const startedAt = performance.now();
      // The chunk may be in a reused buffer, so it has to be written before the next is asked for.
      await new Promise<void>((resolve) => {
        wake = resolve;
        response.write(chunk, () => resolve());
      });
      onBytes(chunk.length, performance.now() - startedAt);
    }
  } finally {
    clearTimeout(flush);
  }
}

/**
 * Sends a reply at the client's pace, and closes its body. If the body breaks after the head has gone, so does the
 * connection: a clean end would pass a part off as the whole. If it breaks before, the response is still unused.
 */
export async function sendReply(
  response: ServerResponse,
  reply: Reply,
  onBytes: (bytes: number, writingMs: number) => void,
): Promise<void> {
  const { status, body } = reply;
  const bodiless = response.req.method === 'HEAD' || status === 204 || status === 304;
  try {
    if (response.destroyed) throw clientLeft();
    const whole = Buffer.isBuffer(body) && !bodiless ? body : undefined;
    const headers = toOutgoing(reply.headers, whole ? String(whole.length) : reply.headers['content-length']);
    const writeHead = (): void => {
      if (!response.headersSent) response.writeHead(status, headers);
    };
    if (!Buffer.isBuffer(body) && !bodiless) await sendChunks(response, body, writeHead, onBytes);
    writeHead();
    onBytes(whole?.length ?? 0, 0);
    response.end(whole);
  } catch (error) {
    if (response.destroyed) throw clientLeft();
    if (response.headersSent) response.destroy();
    throw error;
  } finally {
    closeBody(body);
  }
}
