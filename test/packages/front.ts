import { setTimeout as sleep } from 'node:timers/promises';
import { open, startServer } from '../support/http.ts';

/**
 * Stands before a real registry as its load balancer would, and notes each request. A test may set `outage` to a status,
 * and `damages` to a test of paths whose bodies get one wrong byte.
 */
export async function startFront(upstreamUrl, { host = undefined, delayMs = 0 } = {}) {
  const server = await startServer(async (incoming, response) => {
    if (delayMs) await sleep(delayMs);
    if (front.outage) return response.writeHead(front.outage, { 'retry-after': '1' }).end('not now\n');
    const headers = { ...incoming.headers, ...(host && { host, 'x-forwarded-proto': 'https' }) };
    const answer = await open(upstreamUrl, incoming.url, { method: incoming.method, headers, body: incoming });
    const body = Buffer.concat(await answer.toArray());
    if (answer.statusCode === 200 && body.length > 0 && front.damages?.(incoming.url)) {
      body[body.length >> 1] ^= 1;
      front.damaged++;
    }
    const { connection: _, ...kept } = answer.headers;
    return response.writeHead(answer.statusCode, kept).end(body);
  });
  const front = { ...server, outage: undefined, damages: undefined, damaged: 0 };
  return front;
}
