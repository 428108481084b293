/** Remembers a repository's newest full ready packs, so that a later fetch can be one of them and a top-up. */
import { KeyedLock } from '../../../base/async.ts';
import { messageOf } from '../../../base/errors.ts';
import { collectBody } from '../../../base/http.ts';
import { MIB } from '../../../base/units.ts';
import type { Call, EntryAddress } from '../../../engine/plan.ts';
import type { PartHeader } from '../../../git/ready-pack-format.ts';
import type { GitContext } from '../remote.ts';
import type { Order } from './order.ts';
import { heldPlan } from './part.ts';

export interface Base {
  readonly address: EntryAddress;
  readonly tips: readonly string[];
  readonly packBytes: number;
}

const LIST_VERSION = '1';
/** Enough for a full clone, a mirror, and the single branches that are busiest. */
const MAX_BASES = 8;
const MAX_LIST_BYTES = 16 * MIB;

function listAddress({ plan, family }: Order): EntryAddress {
  return { scope: plan.address.scope, key: ['ready-pack-bases', LIST_VERSION, ...family], lifetime: 'fixed' };
}

export class Bases {
  readonly #context: GitContext;
  readonly #writers = new KeyedLock();

  constructor(context: GitContext) {
    this.#context = context;
  }

  /** The one whose tips differ least from the wants, and the newest of equals. */
  async nearest(order: Order, call: Call): Promise<Base | undefined> {
    if (!order.fetch.wants.items) return undefined;
    const wants = new Set(order.fetch.wants.items);
    const distance = ({ tips }: Base): number =>
      wants.size + tips.length - 2 * tips.filter((id) => wants.has(id)).length;
    return (await this.#read(order, call)).toSorted((left, right) => distance(left) - distance(right))[0];
  }

  /** A failure costs only a later top-up, so it is logged and not thrown. */
  async add(order: Order, address: EntryAddress, { tips, pack }: PartHeader): Promise<void> {
    if (tips.length === 0) return;
    const { cache, log } = this.#context;
    const write = async (): Promise<void> => {
      const older = await this.#read(order, { signal: new AbortController().signal });
      const others = older.filter((base) => base.address.key.join() !== address.key.join());
      const list: Base[] = [{ address, tips, packBytes: pack.sizeBytes }, ...others].slice(0, MAX_BASES);
      await cache.put(listAddress(order), { status: 200, headers: {} }, Buffer.from(JSON.stringify(list)));
    };
    await this.#writers
      .run(order.family.join(), write)
      .catch((error) => log.warn({ ...order.remote.subject, error: messageOf(error) }, 'could not note a ready pack'));
  }

  async #read(order: Order, call: Call): Promise<Base[]> {
    const { reply } = await this.#context.cache.load(heldPlan(order, listAddress(order)), call);
    const body = await collectBody(reply.body, MAX_LIST_BYTES);
    return reply.status === 200 ? JSON.parse(body.toString()) : [];
  }
}
