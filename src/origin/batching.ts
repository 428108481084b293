import { finished, type Readable } from 'node:stream';
import { Notifier } from '../base/async.ts';
import { noteBufferGarbage } from '../base/buffer-garbage.ts';
import { KIB } from '../base/units.ts';

/** How much of an answer is gathered for its reader. The connection holds at most as much again. */
export const READ_AHEAD_BYTES = 256 * KIB;
/** The longest that bytes wait for more. */
const GATHER_MS = 10;
/** A slow sender's pieces are tiny, and each can keep a larger buffer alive. */
const MAX_PIECES = 1024;

/**
 * A chunk costs a write to a file and one to each client, whatever its size, and git sends 8 KiB at a time. So once a
 * body has shown itself to be long, its pieces are gathered until they make a large chunk, or the body pauses or ends.
 */
export async function* inLargeChunks(stream: Readable): AsyncGenerator<Buffer> {
  const changes = new Notifier();
  const pieces: Buffer[] = [];
  let heldBytes = 0;
  let givenBytes = 0;
  let due = false;
  let timer: NodeJS.Timeout | undefined;
  let ending: { readonly error: unknown } | undefined;

  function release(): void {
    due = true;
    changes.notify();
  }

  stream.on('data', (piece: Buffer) => {
    heldBytes += piece.length;
    const full = pieces.push(piece) >= MAX_PIECES || heldBytes >= READ_AHEAD_BYTES;
    if (full) stream.pause();
    if (full || givenBytes <= READ_AHEAD_BYTES) release();
    else timer ??= setTimeout(release, GATHER_MS);
  });
  finished(stream, (error) => {
    ending = { error };
    changes.notify();
  });
  try {
    for (;;) {
      while (!due && !ending) await changes.changed();
      if (pieces.length === 0) break;
      const chunk = pieces.length === 1 ? (pieces[0] as Buffer) : Buffer.concat(pieces, heldBytes);
      clearTimeout(timer);
      [timer, due, heldBytes, pieces.length] = [undefined, false, 0, 0];
      givenBytes += chunk.length;
      stream.resume();
      yield chunk;
      noteBufferGarbage(chunk.length);
    }
    if (ending?.error) throw ending.error;
  } finally {
    clearTimeout(timer);
    stream.destroy();
  }
}
