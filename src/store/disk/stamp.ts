/**
 * A file's modification time. It lies in the past, so no later write can give the file the same one. Its milliseconds are
 * a hash of the entry's owner, which the start-up scan thus learns without opening a million files. They are only a hint:
 * the record decides, and a file whose time has none, or has lost it in a copy, is read once and stamped anew.
 */
import type { FileHandle } from 'node:fs/promises';
import { crc32 } from 'node:zlib';
import { SECOND_MS } from '../../base/units.ts';
import { OWNER_VERSION } from '../owner.ts';

/** Times pass through a double and lose up to a microsecond. */
const ROUNDING_MS = 0.002;

/** From 1 to 999. A test holds the owners to different ones. */
export function ownerHint(owner: string): number {
  return 1 + (crc32(`${OWNER_VERSION} ${owner}`) % (SECOND_MS - 1));
}

/** 0 if the time holds none. */
export function hintIn(mtimeMs: number): number {
  const whole = Math.round(mtimeMs);
  return Math.abs(mtimeMs - whole) < ROUNDING_MS ? whole % SECOND_MS : 0;
}

export function stampedTime(owner: string, writtenAtMs: number): Date {
  return new Date((Math.floor(writtenAtMs / SECOND_MS) - 2) * SECOND_MS + ownerHint(owner));
}

/** Gives the time as the file system has kept it, which may be in whole seconds. */
export async function stamp(file: FileHandle, owner: string): Promise<number> {
  await file.utimes(new Date(), stampedTime(owner, Date.now()));
  return Math.round((await file.stat()).mtimeMs);
}
