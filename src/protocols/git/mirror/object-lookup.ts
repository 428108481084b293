import { createInterface } from 'node:readline';
import { LRUCache } from 'lru-cache';
import { KeyedLock } from '../../../base/async.ts';
import { CacheError } from '../../../base/errors.ts';
import { MINUTE_MS } from '../../../base/units.ts';
import type { GitProcess } from '../git-runner.ts';
import type { BareRepository } from './bare-repository.ts';

const MAX_OPEN_LOOKUPS = 32;
const IDLE_MS = 5 * MINUTE_MS;
const ANSWER_TIMEOUT_MS = MINUTE_MS;
/** Other callers get their turn between batches. */
const BATCH_IDS = 2048;

interface Session {
  readonly git: GitProcess;
  readonly lines: AsyncIterator<string>;
}

/** Asks which objects a mirror has, of one `git cat-file` that stays running, so that a question starts no process. */
export class ObjectLookup {
  static readonly #open = new LRUCache<ObjectLookup, true>({
    max: MAX_OPEN_LOOKUPS,
    ttl: IDLE_MS,
    ttlAutopurge: true,
    noDisposeOnSet: true,
    dispose: (_, lookup) => void lookup.reset(),
  });
  readonly #repository: BareRepository;
  readonly #turns = new KeyedLock();
  #session: Session | undefined;

  constructor(repository: BareRepository) {
    this.#repository = repository;
  }

  /** Each object's size, or `undefined` for one that is not here. `ids` must be whole, in hexadecimal. */
  async sizes(ids: readonly string[]): Promise<(number | undefined)[]> {
    const sizes: (number | undefined)[] = [];
    for (let start = 0; start < ids.length; start += BATCH_IDS) {
      sizes.push(...(await this.#turns.run('', () => this.#ask(ids.slice(start, start + BATCH_IDS)))));
    }
    return sizes;
  }

  async missing(ids: readonly string[]): Promise<string[]> {
    const sizes = await this.sizes(ids);
    return ids.filter((_, index) => sizes[index] === undefined);
  }

  /** Git finds new packs by itself, but goes on reading those that were deleted. The next question starts another. */
  reset(): Promise<void> {
    return this.#turns.run('', async () => {
      const git = this.#session?.git;
      this.#session = undefined;
      git?.stop(new CacheError('git-stopped', 'git cat-file was stopped'));
      await git?.ended;
    });
  }

  async #ask(ids: readonly string[]): Promise<(number | undefined)[]> {
    ObjectLookup.#open.set(this, true);
    this.#session ??= this.#start();
    const { git, lines } = this.#session;
    const late = (): void => git.stop(new CacheError('git-timeout', 'git cat-file gave no answer', { status: 504 }));
    const timer = setTimeout(late, ANSWER_TIMEOUT_MS);
    try {
      git.child.stdin.write(`${ids.map((id) => `info ${id}\n`).join('')}flush\n`);
      const sizes: (number | undefined)[] = [];
      for (const id of ids) {
        const line = await lines.next();
        if (line.done) throw (await git.ended) ?? new CacheError('git-stopped', 'git cat-file ended early');
        // Git takes a SHA-1 id for the start of a SHA-256 one, so the id that it found must be the same.
        const [found, size = ''] = line.value.split(' ');
        sizes.push(found === id && /^\d+$/.test(size) ? Number(size) : undefined);
      }
      return sizes;
    } finally {
      clearTimeout(timer);
    }
  }

  #start(): Session {
    const git = this.#repository.start(['cat-file', '--batch-command=%(objectname) %(objectsize)', '--buffer']);
    const reader = createInterface({ input: git.child.stdout });
    void git.ended.then(() => {
      reader.close();
      if (this.#session?.git === git) this.#session = undefined;
    });
    return { git, lines: reader[Symbol.asyncIterator]() };
  }
}
