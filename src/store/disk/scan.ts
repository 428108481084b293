/** Finds the files that a disk tier had before this start. */
import type { Stats } from 'node:fs';
import { open, stat } from 'node:fs/promises';
import { ignoreMissing } from '../../base/errors.ts';
import { ownerOf, UNKNOWN_OWNER } from '../owner.ts';
import { type Indexed, inSeconds, type ShareIndex } from '../share-index.ts';
import { readRecord } from './entry-file.ts';
import { occupiedBytes, pathsIn, scopeFolder, scopeFolders } from './layout.ts';
import { hintIn, ownerHint, stampedTime } from './stamp.ts';

/** One stored file, as the disk tier remembers it. Everything else about an entry is read from the file. */
export interface IndexedFile extends Indexed {
  expiresAtMs: number;
  /** The file's modification time when this process wrote it or checked all of it; 0 if it has done neither. */
  checkedMtimeMs: number;
}

const SCAN_BATCH = 256;

/** Reads the owner from the file, and leaves it in the file's time for the next start. The last use stays as it was. */
async function readOwner(path: string, { atime, mtimeMs }: Stats): Promise<string> {
  const file = await open(path);
  try {
    const stored = await readRecord(file, (await file.stat()).size);
    const owner = stored ? ownerOf(stored.key, stored.record) : UNKNOWN_OWNER;
    const hinted = hintIn(mtimeMs) === ownerHint(owner);
    await file.utimes(atime, hinted ? new Date(Math.round(mtimeMs)) : stampedTime(owner, mtimeMs)).catch(() => {});
    return owner;
  } finally {
    await file.close();
  }
}

/** Adds every file to the index, least recently used first. Its expiry is a guess, since few files are opened. */
export async function scanFiles(
  root: string,
  index: ShareIndex<IndexedFile>,
  maxTtlMs: number,
  stopped: () => boolean,
): Promise<void> {
  const namespaces = new Map([...index.shares.namespaces].map(([scope, share]) => [scopeFolder(scope), share]));
  /** Each is learnt from the first file that has it. */
  const ownersByHint = new Map<number, string>();
  // Columns, because an object more for each of a million files would double the peak.
  const paths: string[] = [];
  const shares: string[] = [];
  const files: IndexedFile[] = [];
  const lastUsesMs: number[] = [];

  async function learnOwner(path: string, stats: Stats): Promise<string> {
    // A file that cannot be read still takes room, and whoever opens it reports the fault.
    const owner = await readOwner(path, stats).catch(() => UNKNOWN_OWNER);
    if (!ownersByHint.has(ownerHint(owner))) ownersByHint.set(ownerHint(owner), owner);
    return ownersByHint.get(ownerHint(owner)) as string;
  }

  async function examine(path: string, namespace: string | undefined): Promise<void> {
    const stats = await stat(`${root}/${path}`).catch(ignoreMissing);
    if (!stats?.isFile()) return;
    const { size, mtimeMs, atimeMs } = stats;
    const share = namespace ?? ownersByHint.get(hintIn(mtimeMs)) ?? (await learnOwner(`${root}/${path}`, stats));
    paths.push(path);
    shares.push(share);
    files.push({
      sizeBytes: occupiedBytes(size),
      usedAtS: inSeconds(atimeMs),
      expiresAtMs: mtimeMs + maxTtlMs,
      checkedMtimeMs: 0,
    });
    lastUsesMs.push(atimeMs);
  }

  for await (const folder of scopeFolders(root)) {
    const inFolder = await pathsIn(root, folder);
    for (let start = 0; start < inFolder.length; start += SCAN_BATCH) {
      if (stopped()) return;
      await Promise.all(inFolder.slice(start, start + SCAN_BATCH).map((path) => examine(path, namespaces.get(folder))));
    }
  }
  for (const at of [...paths.keys()].sort((a, b) => (lastUsesMs[a] as number) - (lastUsesMs[b] as number)))
    index.addFound(paths[at] as string, shares[at] as string, files[at] as IndexedFile);
}
