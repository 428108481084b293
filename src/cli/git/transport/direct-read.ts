/**
 * Reads a long body straight from its socket.
 *
 * Node puts every 64 KiB that arrives in a new buffer, and its HTTP parser copies that into another. For a body of known
 * length neither is needed, and on a fast network they cost more than writing it to a file. So each chunk here is only
 * lent, until the function that takes it returns.
 */
import type { IncomingMessage } from 'node:http';
import type { OnReadOpts, Socket } from 'node:net';
import { KIB, MIB } from '../../../base/units.ts';

type ChunkTaker = (chunk: Buffer) => void;

const READ_BYTES = MIB;
/** TLS gives 16 KiB at a time, and copying those together costs less than writing each. */
const SMALL_CHUNK_BYTES = 16 * KIB;
const BATCH_BYTES = 256 * KIB;

/** Each chunk is used up before the next read, so all sockets share it. */
let readBuffer: Buffer | undefined;
/** Gives whether it took the chunk. */
const diversions = new WeakMap<Socket, (chunk: Buffer) => boolean>();

/** The socket is an ordinary one, until `takeBody` diverts it. */
export function divertibleSocket(connect: (onread: OnReadOpts) => Socket): Socket {
  readBuffer ??= Buffer.allocUnsafeSlow(READ_BYTES);
  const buffer = readBuffer;
  const socket = connect({
    buffer,
    callback(sizeBytes: number): boolean {
      const chunk = buffer.subarray(0, sizeBytes);
      return diversions.get(socket)?.(chunk) || socket.push(Buffer.from(chunk));
    },
  });
  return socket;
}

function batching(take: ChunkTaker): { add: ChunkTaker; flush: () => void } {
  const batch = Buffer.allocUnsafeSlow(BATCH_BYTES);
  let sizeBytes = 0;
  const flush = (): void => {
    if (sizeBytes > 0) take(batch.subarray(0, sizeBytes));
    sizeBytes = 0;
  };
  const add = (chunk: Buffer): void => {
    const small = chunk.length <= SMALL_CHUNK_BYTES;
    if (!small || sizeBytes + chunk.length > BATCH_BYTES) flush();
    if (small) sizeBytes += chunk.copy(batch, sizeBytes);
    else take(chunk);
  };
  return { add, flush };
}

/** Hands `take` the body, until it ends, breaks or `take` has had enough. The caller counts the bytes to tell which. */
export async function takeBody(response: IncomingMessage, take: (chunk: Buffer) => 'more' | 'enough'): Promise<void> {
  if (response.destroyed) return;
  const { socket, headers } = response;
  let wanted = true;
  const batches = batching((chunk) => {
    wanted &&= take(chunk) === 'more';
    if (!wanted) response.destroy();
  });
  let leftBytes = headers['transfer-encoding'] ? Number.NaN : Number(headers['content-length']);
  const pass = (chunk: Buffer): void => {
    leftBytes -= chunk.length;
    batches.add(chunk);
  };
  if (leftBytes > 0 && !response.complete) {
    diversions.set(socket, (chunk) => {
      // Earlier bytes may still be on their way through the parser.
      if (response.complete || socket.readableLength > 0 || response.readableLength > 0) return false;
      pass(chunk.subarray(0, leftBytes));
      // The parser would wait for ever for the bytes that it did not see.
      if (leftBytes === 0) response.destroy();
      return true;
    });
  }
  response.on('data', pass).on('error', () => {});
  await new Promise((resolve) => response.once('close', resolve));
  diversions.delete(socket);
  batches.flush();
}
