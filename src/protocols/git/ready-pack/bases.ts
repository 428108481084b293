/** Remembers a repository's newest full ready packs, so that a later fetch can be one of them and a top-up. */
import { KeyedLock } from '../../../base/async.ts';
import { messageOf } from '../../../base/errors.ts';
import { MIB } from '../../../base/units.ts';
import type { EntryAddress } from '../../../engine/plan.ts';
import type { PartHeader } from '../../../git/ready-pack-format.ts';
import { readEntry } from '../../stored-entry.ts';
import type { GitContext } from '../context.ts';
import { packFamily } from '../upload-pack/fetch.ts';
import type { CacheableFetch } from '../upload-pack/fetch-access.ts';

export interface Base {
  readonly address: EntryAddress;
  readonly tips: readonly string[];
  readonly packBytes: number;
}

const LIST_VERSION = '1';
/** Enough for a full clone, a mirror, and the single branches that are busiest. */
const MAX_BASES = 8;
const MAX_LIST_BYTES = 16 * MIB;

function listAddress(request: CacheableFetch): EntryAddress {
  const key = ['ready-pack-bases', LIST_VERSION, request.fetch.objectFormat, ...packFamily(request)];
  return { scope: request.remote.location.name, key, lifetime: 'fixed' };
}

export class Bases {
  readonly #context: GitContext;
  readonly #writers = new KeyedLock();

  constructor(context: GitContext) {
    this.#context = context;
  }

  /** The one whose tips differ least from the wants, and the newest of equals. */
  async nearest(request: CacheableFetch): Promise<Base | undefined> {
    if (!request.fetch.wants.items) return undefined;
    const wants = new Set(request.fetch.wants.items);
    const distance = ({ tips }: Base): number =>
      wants.size + tips.length - 2 * tips.filter((id) => wants.has(id)).length;
    return (await this.#read(request)).toSorted((left, right) => distance(left) - distance(right))[0];
  }

  /** A failure costs only a later top-up, so it is logged and not thrown. */
  async add(request: CacheableFetch, address: EntryAddress, { tips, pack }: PartHeader): Promise<void> {
    if (tips.length === 0) return;
    const { cache, log } = this.#context;
    const write = async (): Promise<void> => {
      const older = await this.#read(request);
      const others = older.filter((base) => base.address.key.join() !== address.key.join());
      const list: Base[] = [{ address, tips, packBytes: pack.sizeBytes }, ...others].slice(0, MAX_BASES);
      await cache.put(listAddress(request), { status: 200, headers: {} }, Buffer.from(JSON.stringify(list)));
    };
    await this.#writers
      .run(packFamily(request).join(), write)
      .catch((error) =>
        log.warn({ ...request.remote.subject, error: messageOf(error) }, 'could not note a ready pack'),
      );
  }

  async #read(request: CacheableFetch): Promise<Base[]> {
    const entry = await readEntry(this.#context.cache, listAddress(request), request.remote.subject, MAX_LIST_BYTES);
    return entry ? JSON.parse(entry.body.toString()) : [];
  }
}
