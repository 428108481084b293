import { mkdir, rm } from 'node:fs/promises';

export interface SpoolTerms {
  readonly directory: string;
  /** For all spools together. */
  readonly limitBytes: number;
  /** How long one reader of an overflowed spool may keep the others waiting. */
  readonly maxStallMs: number;
}

/** Room for spools, apart from any tier's: a body that may never be kept must not evict one that is. */
export interface SpoolSpace extends SpoolTerms {
  /** False when the room cannot be had. */
  reserve(bytes: number): boolean;
  unreserve(bytes: number): void;
}

/** Clears away the spools that an earlier process left. */
export async function openSpoolSpace(terms: SpoolTerms): Promise<SpoolSpace> {
  await rm(terms.directory, { recursive: true, force: true });
  await mkdir(terms.directory, { recursive: true, mode: 0o700 });
  return spoolSpace(terms);
}

export function spoolSpace(terms: SpoolTerms): SpoolSpace {
  let freeBytes = terms.limitBytes;
  return {
    ...terms,
    reserve(bytes: number): boolean {
      if (bytes > freeBytes) return false;
      freeBytes -= bytes;
      return true;
    },
    unreserve(bytes: number): void {
      freeBytes += bytes;
    },
  };
}
