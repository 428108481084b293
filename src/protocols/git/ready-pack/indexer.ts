/** Runs index-pack on the cache, in a scratch repository for each pack. */
import { randomUUID } from 'node:crypto';
import { createReadStream } from 'node:fs';
import { open, rm } from 'node:fs/promises';
import { join } from 'node:path';
import { Semaphore } from '../../../base/async.ts';
import { CacheError, messageOf } from '../../../base/errors.ts';
import { MIB, SECOND_MS } from '../../../base/units.ts';
import { HASH_BYTES, type ObjectFormat } from '../../../git/object-format.ts';
import type { PartFile, PartHeader } from '../../../git/ready-pack-format.ts';
import type { GitContext } from '../context.ts';
import { BareRepository, PACK_FOLDER } from '../mirror/bare-repository.ts';
import { SlowParts } from './slow-parts.ts';

/** It bounds the scratch space and index-pack's memory. */
const MAX_INDEXINGS = 4;
/** Past this the pack is left for a later caller to ask for. */
const INDEXING_WAIT_MS = 5 * SECOND_MS;
const PACK = join(PACK_FOLDER, 'pack-ready.pack');
const INDEX = join(PACK_FOLDER, 'pack-ready.idx');

const asLines = (ids: readonly string[]): string => ids.map((id) => `${id}\n`).join('');

interface IndexOptions {
  /** Indexing fails unless the pack holds every object that any object in it names. */
  readonly connected: boolean;
  readonly background: boolean;
}

export class ScratchRepository {
  readonly #repository: BareRepository;
  readonly #format: ObjectFormat;
  /** Removes the repository. It may be called more than once. */
  readonly close: () => void;

  constructor(repository: BareRepository, format: ObjectFormat, close: () => void) {
    this.#repository = repository;
    this.#format = format;
    this.close = close;
  }

  get packFile(): string {
    return this.#repository.path(PACK);
  }

  async index({ connected, background }: IndexOptions): Promise<Pick<PartHeader, 'pack' | 'index'>> {
    const check = connected ? ['--check-self-contained-and-connected'] : [];
    await this.#repository.run(['index-pack', '--index-version=2', '--no-rev-index', ...check, PACK], { background });
    return { pack: await this.#describe(PACK), index: await this.#describe(INDEX) };
  }

  async holds(ids: readonly string[]): Promise<boolean> {
    if (ids.length === 0) return true;
    const listing = await this.#repository.run(['cat-file', '--batch-check=%(objecttype)'], { input: asLines(ids) });
    return !listing.includes('missing');
  }

  /** Whether each of `ids` is the parent of a commit in the pack. */
  async hasChildrenOf(ids: readonly string[]): Promise<boolean> {
    if (ids.length === 0) return true;
    const listing = await this.#repository.run([
      'cat-file',
      '--batch-all-objects',
      '--batch-check=%(objecttype) %(objectname)',
    ]);
    const commits = [...listing.matchAll(/^commit (\w+)$/gm)].map(([, id = '']) => id);
    if (commits.length === 0) return false;
    const lines = await this.#repository.run(['rev-list', '--no-walk=unsorted', '--parents', '--stdin'], {
      input: asLines(commits),
    });
    const parents = new Set(lines.split('\n').flatMap((line) => line.split(' ').slice(1)));
    return ids.every((id) => parents.has(id));
  }

  async *contents(header: Buffer): AsyncGenerator<Buffer> {
    yield header;
    for (const name of [PACK, INDEX]) yield* createReadStream(this.#repository.path(name), { highWaterMark: MIB });
  }

  async #describe(name: string): Promise<PartFile> {
    const file = await open(this.#repository.path(name));
    try {
      const { size } = await file.stat();
      const trailer = Buffer.alloc(HASH_BYTES[this.#format]);
      await file.read(trailer, 0, trailer.length, size - trailer.length);
      return { sizeBytes: size, checksum: trailer.toString('hex') };
    } finally {
      await file.close();
    }
  }
}

export class Indexer {
  readonly slowParts: SlowParts = new SlowParts();
  readonly #context: GitContext;
  readonly #folder: string;
  readonly #places = new Semaphore(MAX_INDEXINGS);
  #swept: Promise<void> | undefined;

  constructor(context: GitContext) {
    this.#context = context;
    this.#folder = join(context.config.state, 'ready-packs');
  }

  /** Removes what an earlier process left. After a reload, the folder is in use. */
  sweep(): Promise<void> {
    this.#swept ??= rm(this.#folder, { recursive: true, force: true });
    return this.#swept;
  }

  /** `onQueued` is called if no place is free. */
  async open(format: ObjectFormat, signal: AbortSignal, onQueued: () => void): Promise<ScratchRepository> {
    const { mirrors, log } = this.#context;
    await mirrors.git.checkVersion();
    let release = await this.#places.acquire(0);
    if (!release) onQueued();
    release ??= await this.#places.acquire(INDEXING_WAIT_MS);
    if (!release) throw new CacheError('indexers-busy', `${MAX_INDEXINGS} packs are being indexed`, { status: 503 });
    const repository = new BareRepository(join(this.#folder, randomUUID()), mirrors.git, signal);
    const close = (): void =>
      void rm(repository.directory, { recursive: true, force: true })
        .catch((error) => log.warn({ error: messageOf(error) }, 'could not remove a scratch repository'))
        .finally(release);
    try {
      await repository.create(format);
    } catch (error) {
      close();
      throw error;
    }
    return new ScratchRepository(repository, format, close);
  }
}
