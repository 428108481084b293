/** Where an entry's file is, `<2 hex digits>/<scope's hash>/<id>`, and how the files are found again. */
import { readdir } from 'node:fs/promises';
import { join } from 'node:path';
import { codeOf, ignoreMissing } from '../../base/errors.ts';
import { sha256Hex } from '../../base/hash.ts';
import { KIB } from '../../base/units.ts';
import type { EntryKey } from '../contract.ts';

const FILE_SYSTEM_BLOCK_BYTES = 4 * KIB;

export function occupiedBytes(fileBytes: number): number {
  return Math.ceil(fileBytes / FILE_SYSTEM_BLOCK_BYTES) * FILE_SYSTEM_BLOCK_BYTES;
}

/** The index keeps each path. V8 keeps a concatenation as its pieces and their parents, but makes a join one string. */
function below(folder: string, name: string): string {
  return folder ? [folder, name].join('/') : name;
}

export function scopeFolder(scope: string): string {
  const hash = sha256Hex(scope);
  return `${hash.slice(0, 2)}/${hash.slice(2, 32)}`;
}

export function pathOf(key: EntryKey): string {
  return below(scopeFolder(key.scope), key.id);
}

export async function pathsIn(root: string, folder: string): Promise<string[]> {
  const names = await readdir(join(root, folder)).catch((error) =>
    codeOf(error) === 'ENOTDIR' ? [] : ignoreMissing(error),
  );
  return (names ?? []).map((name) => below(folder, name));
}

export async function* scopeFolders(root: string): AsyncGenerator<string> {
  for (const shard of await pathsIn(root, '')) yield* await pathsIn(root, shard);
}
