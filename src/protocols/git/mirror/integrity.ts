import { open } from 'node:fs/promises';
import { SingleFlight } from '../../../base/async.ts';
import { codeOf, ignoreMissing } from '../../../base/errors.ts';
import { fileChunks } from '../../../base/file-chunks.ts';
import { verifiedTrailer } from '../../../git/checksum.ts';
import type { ObjectFormat } from '../../../git/object-format.ts';
import { GitFailure } from '../git-runner.ts';
import { type BareRepository, COMMIT_GRAPH } from './bare-repository.ts';
import { corrupt } from './faults.ts';

/**
 * Git copies stored objects into a pack that it sends without checking them, and gives that pack a checksum of its own.
 * A damaged mirror would thus fill the cache with packs that look whole. Each of git's files ends with the hash of the
 * rest, so a file is checked before its first use, and again whenever it changes.
 */
export class Integrity {
  readonly #repository: BareRepository;
  readonly #checks = new SingleFlight<void>();
  /** Each sound file's identity, size and time. */
  #sound = new Map<string, string>();

  constructor(repository: BareRepository) {
    this.#repository = repository;
  }

  /** Throws `mirror-corrupt` for a bad file. `all` also reads those that seem unchanged. */
  check(format: ObjectFormat, which: 'changed' | 'all'): Promise<void> {
    return this.#checks.run(which, async () => {
      const files = await this.#repository.objectFiles().catch((error) => {
        throw codeOf(error) === 'ENOENT' ? corrupt('its packs are missing') : error;
      });
      const sound = new Map<string, string>();
      for (const file of [...files, COMMIT_GRAPH]) {
        const stamp = await this.#checkFile(file, format, which === 'all' ? undefined : this.#sound.get(file));
        if (stamp !== undefined) sound.set(file, stamp);
      }
      this.#sound = sound;
    });
  }

  /** Throws `mirror-corrupt` unless everything that the refs reach is there. It walks the whole history. */
  async checkHistory(): Promise<void> {
    const options = { config: { 'core.commitGraph': 'false' }, background: true };
    await this.#repository.run(['rev-list', '--objects', '--all', '--quiet'], options).catch((error) => {
      throw error instanceof GitFailure ? corrupt(error.complaint) : error;
    });
  }

  /** `undefined` for a file that a repack has just removed. */
  async #checkFile(file: string, format: ObjectFormat, known: string | undefined): Promise<string | undefined> {
    const handle = await open(this.#repository.path(file)).catch(ignoreMissing);
    if (!handle) return undefined;
    try {
      const { ino, size, mtimeMs } = await handle.stat();
      const stamp = `${ino} ${size} ${mtimeMs}`;
      if (stamp === known) return stamp;
      const trailer = await verifiedTrailer(fileChunks(handle, this.#repository.signal), format);
      if (!trailer) throw corrupt(`${file} does not match its checksum`);
      return stamp;
    } finally {
      await handle.close();
    }
  }
}
