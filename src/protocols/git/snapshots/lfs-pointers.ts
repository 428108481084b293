import type { GitOptions, GitRunner } from '../git-runner.ts';
import { treeFiles } from './tree.ts';

export interface LfsPointer {
  readonly oid: string;
  readonly size: number;
}

/** The three lines that every pointer has take more than the first, and the specification sets the second. */
const [MIN_POINTER_BYTES, MAX_POINTER_BYTES] = [100, 1023];
const BLOBS_PER_READ = 5000;
const POINTER =
  /^version https:\/\/(?:git-lfs|hawser)\.github\.com\/spec\/v1\n(?:ext-.*\n)*oid sha256:([0-9a-f]{64})\nsize ([1-9]\d{0,14})\n$/;

async function pointersAmong(git: GitRunner, ids: readonly string[], options: GitOptions): Promise<LfsPointer[]> {
  const input = ids.map((id) => `${id}\n`).join('');
  const output = await git.run(['cat-file', '--batch=cachew-blob'], { ...options, input });
  // A text file that holds the separator can only add a pointer, which its author could have committed anyway.
  return `\n${output}`.split('\ncachew-blob\n').flatMap((blob, index, blobs) => {
    const [, oid, size] = POINTER.exec(index === blobs.length - 1 ? blob.slice(0, -1) : blob) ?? [];
    return oid ? { oid, size: Number(size) } : [];
  });
}

/** The LFS objects that the files of a commit point to, each once. */
export async function lfsPointersOf(git: GitRunner, commit: string, options: GitOptions): Promise<LfsPointer[]> {
  const small = new Set<string>();
  for await (const files of treeFiles(git, commit, options)) {
    for (const { id, sizeBytes } of files) {
      if (sizeBytes >= MIN_POINTER_BYTES && sizeBytes <= MAX_POINTER_BYTES) small.add(id);
    }
  }
  const ids = [...small];
  const pointers = new Map<string, LfsPointer>();
  for (let start = 0; start < ids.length; start += BLOBS_PER_READ) {
    const found = await pointersAmong(git, ids.slice(start, start + BLOBS_PER_READ), options);
    for (const pointer of found) pointers.set(pointer.oid, pointer);
  }
  return [...pointers.values()];
}
