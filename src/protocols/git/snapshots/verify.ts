/**
 * An archive is made of files that have lain on the disk, and its own checksum would vouch for any damage to them. So they
 * are checked once they have been read, and before the archive ends.
 */
import { createHash } from 'node:crypto';
import { createReadStream, type PathLike } from 'node:fs';
import { lstat, readFile } from 'node:fs/promises';
import { join } from 'node:path';
import { CacheError, ignoreMissing } from '../../../base/errors.ts';
import { collectBody } from '../../../base/http.ts';
import { MIB } from '../../../base/units.ts';
import { verifiedTrailer } from '../../../git/checksum.ts';
import type { ObjectFormat } from '../../../git/object-format.ts';
import type { GitOptions, GitRunner } from '../git-runner.ts';

/** About half a million files that differ from their blobs. */
const MAX_NAMES_BYTES = 32 * MIB;

function assertIntact(intact: boolean): void {
  if (!intact) throw new CacheError('damaged-entry', 'a file was damaged while its archive was made', { status: 503 });
}

/** A link is never followed, since a repository can point one anywhere. */
async function sha256Of(path: PathLike, signal: AbortSignal | undefined): Promise<string> {
  assertIntact((await lstat(path).catch(ignoreMissing))?.isFile() === true);
  const hash = createHash('sha256');
  for await (const chunk of createReadStream(path, { signal })) hash.update(chunk);
  return hash.digest('hex');
}

export async function verifySha256(path: string, sha256: string, signal: AbortSignal): Promise<void> {
  assertIntact((await sha256Of(path, signal)) === sha256);
}

export async function verifyText(path: string, text: string): Promise<void> {
  assertIntact((await readFile(path, 'utf8').catch(ignoreMissing)) === text);
}

export async function verifyTrailer(path: string, format: ObjectFormat, signal: AbortSignal): Promise<void> {
  assertIntact((await verifiedTrailer(createReadStream(path, { signal }), format).catch(ignoreMissing)) !== undefined);
}

/** Compares the files of `options.cwd` with a commit. `scratch` is a path outside it that does not exist yet. */
export async function verifyWorkTree(
  git: GitRunner,
  commit: string,
  options: GitOptions,
  scratch: string,
): Promise<void> {
  // A new index has no sizes or times, so git reads every file.
  const afresh = { ...options, env: { ...options.env, GIT_INDEX_FILE: `${scratch}.index` } };
  await git.run(['read-tree', commit], afresh);
  await git.run(['update-index', '-q', '--refresh'], afresh);
  const output = await git.stream(['diff-files', '--name-only', '-z'], afresh);
  const differing = await collectBody(output, MAX_NAMES_BYTES);
  if (differing.length === 0) return;
  // A file that was committed against its own attributes differs in any checkout, so it is compared with another.
  await git.run(['checkout-index', `--prefix=${scratch}/`, '--stdin', '-z'], { ...afresh, input: differing });
  for (const name of differing.toString('latin1').split('\0').slice(0, -1)) {
    const hashIn = (folder: string): Promise<string> =>
      sha256Of(Buffer.concat([Buffer.from(join(folder, '/')), Buffer.from(name, 'latin1')]), options.signal);
    assertIntact((await hashIn(options.cwd)) === (await hashIn(scratch)));
  }
}
