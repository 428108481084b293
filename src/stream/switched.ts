/** A CONNECT or a WebSocket. Node hands over the bare socket, which after a success carries bytes both ways. */
import { type IncomingMessage, ServerResponse, STATUS_CODES } from 'node:http';
import type { Socket } from 'node:net';
import { chunksOf, closeBody, type Reply } from '../base/http.ts';
import { SECOND_MS } from '../base/units.ts';
import type { Activity } from '../listener/activity.ts';
import { clientLeft } from './send.ts';

/** Clients keep idle tunnels open, and a shutdown must not wait for those. */
const QUIET_TUNNEL_MS = 5 * SECOND_MS;

/** For any answer that does not switch. The connection ends with it. */
export function responseOn(incoming: IncomingMessage, socket: Socket): ServerResponse {
  const response = new ServerResponse(incoming);
  response.shouldKeepAlive = false;
  response.assignSocket(socket.on('error', () => {}));
  return response.once('finish', () => socket.resume().end());
}

export function switches({ method }: IncomingMessage, { status }: Reply): boolean {
  return status === 101 || (method === 'CONNECT' && status === 200);
}

/** What the client sends after its request. */
export async function* bytesFrom(socket: Socket, head: Buffer): AsyncGenerator<Buffer> {
  if (head.length > 0) yield head;
  yield* socket.iterator({ destroyOnReturn: false });
}

function closeWhenDrained(socket: Socket, activity: Activity): void {
  let movedBytes = -1;
  const timer = setInterval(() => {
    const nowBytes = socket.bytesRead + socket.bytesWritten;
    if (activity.draining && nowBytes === movedBytes && socket.writableLength === 0) socket.destroy();
    movedBytes = nowBytes;
  }, QUIET_TUNNEL_MS).unref();
  socket.once('close', () => clearInterval(timer));
}

/** Ends when the far end has no more to say. If that end breaks, so does the client's. */
export async function sendSwitched(
  socket: Socket,
  { status, headers, body }: Reply,
  activity: Activity,
  onBytes: (bytes: number) => void,
): Promise<void> {
  if (socket.destroyed) {
    closeBody(body);
    throw clientLeft();
  }
  socket.once('close', () => closeBody(body));
  closeWhenDrained(socket, activity);
  const lines = Object.entries(headers).flatMap(([name, value]) => value.split('\n').map((one) => `${name}: ${one}`));
  socket.write([`HTTP/1.1 ${status} ${STATUS_CODES[status]}`, ...lines, '', ''].join('\r\n'), 'latin1');
  try {
    for await (const chunk of chunksOf(body)) {
      await new Promise((resolve) => socket.write(chunk, resolve));
      onBytes(chunk.length);
    }
    socket.end();
  } catch {
    // Either end may leave at any time, and only they know whether that was a fault.
    socket.destroy();
  }
}
