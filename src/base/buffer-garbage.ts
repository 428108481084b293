/**
 * Node reads a socket into a new buffer each time, and only a garbage collection frees one. V8 times its cheap, minor
 * collections by the JavaScript objects that are made, of which a large body makes few. Its dead buffers then count
 * against the old generation, and bring on one full collection after another, which doubled the CPU time of a fill.
 */
import { setFlagsFromString } from 'node:v8';
import { runInNewContext } from 'node:vm';
import { MIB } from './units.ts';

const BYTES_BETWEEN_COLLECTIONS = 6 * MIB;

type Collect = (options: { readonly type: 'minor' }) => void;

let collect: Collect | undefined;
let bytesSinceCollection = 0;

/** V8 gives `gc` to each context that is made while the flag is on. Without it, fills are only slower. */
function findCollect(): Collect {
  setFlagsFromString('--expose-gc');
  const found: Collect | undefined = runInNewContext('globalThis.gc');
  setFlagsFromString('--no-expose-gc');
  return found ?? (() => {});
}

/** Call for bytes that passed through buffers which are now garbage, or soon will be. */
export function noteBufferGarbage(bytes: number): void {
  bytesSinceCollection += bytes;
  if (bytesSinceCollection < BYTES_BETWEEN_COLLECTIONS) return;
  bytesSinceCollection = 0;
  collect ??= findCollect();
  collect({ type: 'minor' });
}
