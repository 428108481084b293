import { CacheError } from '../../../base/errors.ts';
import type { GitOptions, GitRunner } from '../git-runner.ts';

export interface TreeFile {
  readonly id: string;
  readonly sizeBytes: number;
}

/** A few small trees can name each other into billions of files. The largest real repositories have a few million. */
const MAX_FILES = 10_000_000;
const MAX_ENTRY_CHARACTERS = 65_536;

export function tooLargeForSnapshot(problem: string): CacheError {
  return new CacheError('snapshot-too-large', `the repository gets no snapshot, since ${problem}`, { status: 404 });
}

/** Every file and link of a commit, some at a time. */
export async function* treeFiles(git: GitRunner, commit: string, options: GitOptions): AsyncGenerator<TreeFile[]> {
  const output = await git.stream(['ls-tree', '-r', '-t', '-l', '-z', commit], options);
  let rest = '';
  let count = 0;
  try {
    for await (const chunk of output) {
      const entries = (rest + chunk.toString('latin1')).split('\0');
      rest = entries.pop() ?? '';
      count += entries.length;
      if (count > MAX_FILES) throw tooLargeForSnapshot(`it has over ${MAX_FILES} files`);
      if (rest.length > MAX_ENTRY_CHARACTERS) throw tooLargeForSnapshot('a path in it is too long');
      yield entries.flatMap((entry) => {
        const [, id, size] = /^\d+ blob (\w+) +(\d+)\t/.exec(entry) ?? [];
        return id ? { id, sizeBytes: Number(size) } : [];
      });
    }
  } finally {
    output.close();
  }
}
