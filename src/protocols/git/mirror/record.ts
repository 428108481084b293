/** What is kept about a mirror beside git's files. It is written last, so a directory without one is half a mirror. */
import { readFile } from 'node:fs/promises';
import { join } from 'node:path';
import { z } from 'zod';
import { replaceFile } from '../../../base/replace-file.ts';

const RECORD_FILE = 'cachew.json';

const recordSchema = z.object({
  version: z.literal(1),
  origin: z.string(),
  url: z.string(),
  path: z.string(),
  name: z.string(),
  objectFormat: z.enum(['sha1', 'sha256']),
  head: z.object({ target: z.string().optional(), id: z.string().optional() }),
  refs: z.number(),
  builtAtMs: z.number(),
  usedAtMs: z.number(),
  /** When the origin was last asked for its refs, with success. */
  updatedAtMs: z.number(),
  /** When those refs last differed from the ones before. */
  changedAtMs: z.number(),
  /** The mirror holds nothing that the origin's refs had ceased to reach by this time. */
  prunedAsOfMs: z.number(),
  /** When the last repack began, or 0. */
  repackedAtMs: z.number(),
});

export type MirrorRecord = Readonly<z.output<typeof recordSchema>>;

export function recordPath(directory: string): string {
  return join(directory, RECORD_FILE);
}

/** `undefined` for a record that is missing, damaged or of another version. */
export async function readMirrorRecord(directory: string): Promise<MirrorRecord | undefined> {
  try {
    return recordSchema.parse(JSON.parse(await readFile(recordPath(directory), 'utf8')));
  } catch {
    return undefined;
  }
}

export async function writeMirrorRecord(directory: string, record: MirrorRecord): Promise<void> {
  await replaceFile(recordPath(directory), JSON.stringify(record));
}
