import type { FileHandle } from 'node:fs/promises';
import { MIB } from './units.ts';

/** A whole file in two reused buffers: the next chunk is read while the caller works on this one. */
export async function* fileChunks(file: FileHandle, signal: AbortSignal): AsyncGenerator<Buffer> {
  const sizeBytes = Math.min(MIB, (await file.stat()).size + 1);
  let spare = Buffer.allocUnsafe(sizeBytes);
  let reading = file.read(Buffer.allocUnsafe(sizeBytes), 0, sizeBytes, 0);
  for (let position = 0; ; ) {
    const { buffer, bytesRead } = await reading;
    signal.throwIfAborted();
    if (bytesRead === 0) return;
    position += bytesRead;
    reading = file.read(spare, 0, sizeBytes, position);
    // A caller who stops early never awaits it.
    reading.catch(() => {});
    spare = buffer;
    yield buffer.subarray(0, bytesRead);
  }
}
