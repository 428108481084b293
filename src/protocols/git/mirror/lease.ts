import { mkdir, rm } from 'node:fs/promises';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { deferred, withDeadline } from '../../../base/async.ts';
import { CacheError, codeOf } from '../../../base/errors.ts';
import { SECOND_MS } from '../../../base/units.ts';
import type { ObjectFormat } from '../../../git/object-format.ts';
import { type Head, PACKED_REFS, type Ref } from '../../../git/refs.ts';
import { type BareRepository, REF_FILES } from './bare-repository.ts';
import { readRefs } from './packed-refs.ts';
import type { MirrorRecord } from './record.ts';

const MAX_COPY_TRIES = 20;
const COPY_PAUSE_MS = 100;
const REVOKE_PATIENCE_MS = 5 * SECOND_MS;

/** A repack may run meanwhile, so the copy counts only if the mirror has the same files after it as before. */
export async function linkRepository(repository: BareRepository, directory: string): Promise<void> {
  for (let tries = 0; tries < MAX_COPY_TRIES; tries++) {
    await rm(directory, { recursive: true, force: true });
    await mkdir(join(directory, 'refs'), { recursive: true });
    await mkdir(join(directory, 'objects', 'pack'), { recursive: true });
    const files = await repository.objectFiles();
    try {
      await repository.linkFiles([...REF_FILES, ...files], directory);
      if (String(files) === String(await repository.objectFiles())) return;
    } catch (error) {
      if (codeOf(error) !== 'ENOENT') throw error;
    }
    await sleep(COPY_PAUSE_MS);
  }
  throw new CacheError('mirror-busy', "the mirror's files keep changing; try again", { status: 503 });
}

/**
 * A mirror as it was at one moment: a bare repository of hard links, which no later fetch, repack or eviction changes.
 * Its holder may add files to it, must not write into those that are there, and must release it.
 */
export class MirrorLease {
  readonly directory: string;
  readonly objectFormat: ObjectFormat;
  readonly head: Head;
  /** When the origin was asked for these refs. */
  readonly updatedAtMs: number;
  readonly #revoked = new AbortController();
  readonly #released = deferred();

  constructor(directory: string, { objectFormat, head, updatedAtMs }: MirrorRecord) {
    this.directory = directory;
    this.objectFormat = objectFormat;
    this.head = { id: head.id, target: head.target && Buffer.from(head.target, 'latin1').toString('utf8') };
    this.updatedAtMs = updatedAtMs;
  }

  /** Aborts on a purge or a shutdown. The holder must then store nothing, and release the lease at once. */
  get signal(): AbortSignal {
    return this.#revoked.signal;
  }

  get released(): Promise<void> {
    return this.#released.promise;
  }

  /** Every ref, in the origin's order. */
  refs(): AsyncIterable<Ref> {
    return readRefs(join(this.directory, PACKED_REFS), 'utf8');
  }

  async release(): Promise<void> {
    await rm(this.directory, { recursive: true, force: true, maxRetries: 3 }).finally(this.#released.resolve);
  }

  async revoke(reason: CacheError): Promise<void> {
    this.#revoked.abort(reason);
    await withDeadline(this.released, REVOKE_PATIENCE_MS, () => {});
    await this.release();
  }
}
