/**
 * A clone is made in a hidden folder of its directory, and moved up when it is whole, `.git` last. So nothing is written
 * outside the directory, which may be a mount point, and even a kill leaves nothing that git would take for the clone.
 */
import { mkdirSync, mkdtempSync, readdirSync, renameSync, rmdirSync, rmSync } from 'node:fs';
import { basename, dirname, join, resolve } from 'node:path';
import { CacheError, codeOf } from '../../../base/errors.ts';

function requireEmpty(directory: string, except?: string): void {
  let names: string[];
  try {
    names = readdirSync(directory);
  } catch (error) {
    if (codeOf(error) === 'ENOENT') return;
    throw codeOf(error) === 'ENOTDIR' ? new CacheError('not-empty', `${directory} is not a directory`) : error;
  }
  const found = names.find((name) => name !== except);
  if (found) throw new CacheError('not-empty', `${directory} is not empty (it holds ${found}), so it was left alone`);
}

export class StagingDirectory {
  /** The work tree, for now. */
  readonly path: string;
  readonly #directory: string;
  /** The outermost folder that did not exist before. */
  readonly #created: string | undefined;

  constructor(directory: string) {
    if (directory === '') throw new CacheError('bad-directory', 'the directory needs a name');
    this.#directory = resolve(directory);
    requireEmpty(this.#directory);
    this.#created = mkdirSync(this.#directory, { recursive: true });
    this.path = mkdtempSync(join(this.#directory, '.cachew-restore-'));
  }

  clear(): void {
    rmSync(this.path, { recursive: true, force: true, maxRetries: 5 });
    mkdirSync(this.path);
  }

  /** Names are bytes, since git's need not be UTF-8. */
  finish(): void {
    requireEmpty(this.#directory, basename(this.path));
    const within = (folder: string, name: Buffer): Buffer => Buffer.concat([Buffer.from(`${folder}/`), name]);
    const git = Buffer.from('.git');
    const files = readdirSync(this.path, { encoding: 'buffer' }).filter((name) => !name.equals(git));
    for (const name of [...files, git]) renameSync(within(this.path, name), within(this.#directory, name));
    rmdirSync(this.path);
  }

  /** Removes only what this made. */
  discard(): void {
    rmSync(this.path, { recursive: true, force: true, maxRetries: 5 });
    try {
      for (let folder = this.#directory; this.#created && folder.startsWith(this.#created); folder = dirname(folder)) {
        rmdirSync(folder);
      }
    } catch {
      // Someone else has put a file there.
    }
  }
}
