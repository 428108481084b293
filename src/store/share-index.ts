/** What a local tier holds, by name, in each share's order of use. */
import { SECOND_MS } from '../base/units.ts';
import type { TierUsage } from './contract.ts';
import { RECORDS } from './owner.ts';
import { type Holding, type ShareOptions, Shares } from './shares.ts';

export interface Indexed {
  readonly sizeBytes: number;
  /** In whole seconds, which V8 keeps in the object itself. A time in ms would cost each entry a number on the heap. */
  usedAtS: number;
}

export interface IndexLimits extends ShareOptions {
  readonly limitBytes: number;
  readonly maxEntries?: number;
}

export function inSeconds(atMs: number): number {
  return Math.floor(atMs / SECOND_MS);
}

/**
 * A map that knows its oldest key. A new iterator would first step over every deleted slot, which at a million entries
 * is a millisecond for each eviction, so one is kept. To move a key to the end, delete it and set it.
 */
class Queue<Item> extends Map<string, Item> {
  #keys: Iterator<string, undefined> | undefined;
  #oldest: string | undefined;

  get oldest(): string | undefined {
    if (this.size === 0) return undefined;
    this.#keys ??= this.keys();
    this.#oldest ??= this.#keys.next().value;
    return this.#oldest;
  }

  override delete(name: string): boolean {
    if (name === this.#oldest) this.#oldest = undefined;
    return super.delete(name);
  }

  /** An iterator that is not used keeps alive every table that the map has since outgrown. */
  rest(): void {
    this.#keys = this.#oldest = undefined;
  }
}

class Share<Item> {
  readonly name: string;
  /** Found by a start-up scan and not used since, so older than anything in `used`. */
  readonly found = new Queue<Item>();
  readonly used = new Queue<Item>();
  sizeBytes = 0;

  constructor(name: string) {
    this.name = name;
  }

  get count(): number {
    return this.found.size + this.used.size;
  }

  get(name: string): Item | undefined {
    return this.used.get(name) ?? this.found.get(name);
  }
}

export class ShareIndex<Item extends Indexed> {
  readonly shares: Shares;
  readonly #limits: IndexLimits;
  /** There are few, so a look-up tries each, and no entry has to say which is its own. */
  readonly #held: Share<Item>[] = [];
  #sizeBytes = 0;
  #count = 0;

  constructor(limits: IndexLimits) {
    this.#limits = limits;
    this.shares = new Shares(limits.shares);
  }

  get(name: string): Item | undefined {
    return this.#holderOf(name)?.get(name);
  }

  /** Counts as a use. */
  touch(name: string): Item | undefined {
    const share = this.#holderOf(name);
    const item = share?.get(name);
    if (!share || !item) return undefined;
    if (!share.used.delete(name)) share.found.delete(name);
    item.usedAtS = inSeconds(Date.now());
    share.used.set(name, item);
    return item;
  }

  set(name: string, share: string, item: Item): void {
    this.remove(name);
    this.#count++;
    this.#grow(share, item.sizeBytes).used.set(name, item);
  }

  /** Call in order of last use. */
  addFound(name: string, share: string, item: Item): void {
    if (this.#holderOf(name)) return;
    this.#count++;
    this.#grow(share, item.sizeBytes).found.set(name, item);
  }

  remove(name: string): Item | undefined {
    const share = this.#holderOf(name);
    const item = share?.get(name);
    if (!share || !item) return undefined;
    if (!share.used.delete(name)) share.found.delete(name);
    this.#count--;
    this.#grow(share.name, -item.sizeBytes);
    return item;
  }

  hasRoom(share: string, sizeBytes: number): boolean {
    const holdings = this.#held.map((each) => ({ share: each.name, amount: each.sizeBytes }));
    return this.shares.hasRoom(holdings, this.#limits.limitBytes, { share, amount: sizeBytes });
  }

  /** Removes and yields entries until the rest are within the limits, or only `spared` is left. */
  *evict(spared?: string): Generator<[name: string, item: Item]> {
    const { limitBytes, maxEntries = Number.POSITIVE_INFINITY, onEvict } = this.#limits;
    while (this.#sizeBytes > limitBytes || this.#count > maxEntries) {
      const byBytes = this.#sizeBytes > limitBytes;
      const holdings = this.#held.map((share) => this.#holding(share, byBytes, spared));
      const { name, share } = this.shares.nextToEvict(holdings, byBytes ? limitBytes : maxEntries, Date.now()) ?? {};
      if (name === undefined || share === undefined) return;
      const item = this.remove(name) as Item;
      onEvict?.({ share, sizeBytes: item.sizeBytes, idleMs: Math.max(0, Date.now() - item.usedAtS * SECOND_MS) });
      yield [name, item];
    }
  }

  /** Call it regularly, which also frees memory. */
  namesWhere(wanted: (item: Item) => boolean): string[] {
    const names: string[] = [];
    for (const queue of this.#held.flatMap(({ found, used }) => [found, used])) {
      queue.rest();
      queue.forEach((item, name) => void (wanted(item) && names.push(name)));
    }
    return names;
  }

  usage(): TierUsage {
    const { limitBytes } = this.#limits;
    const held = this.#held.map(({ name, count, sizeBytes }) => ({ share: name, entries: count, sizeBytes }));
    const records = held.find(({ share }) => share === RECORDS)?.entries ?? 0;
    return {
      entries: this.#count - records,
      sizeBytes: this.#sizeBytes,
      capacityBytes: limitBytes,
      shares: this.shares.usage(held, limitBytes),
    };
  }

  #holderOf(name: string): Share<Item> | undefined {
    return this.#held.find((share) => share.get(name) !== undefined);
  }

  #grow(name: string, bytes: number): Share<Item> {
    let share = this.#held.find((each) => each.name === name);
    if (!share) {
      share = new Share(name);
      this.#held.push(share);
    }
    share.sizeBytes += bytes;
    this.#sizeBytes += bytes;
    return share;
  }

  #holding(share: Share<Item>, byBytes: boolean, spared: string | undefined): Holding & { name: string | undefined } {
    const name = share.found.oldest ?? share.used.oldest;
    const item = name === undefined || name === spared ? undefined : share.get(name);
    return {
      name,
      share: share.name,
      amount: byBytes ? share.sizeBytes : share.count,
      oldest: item && { amount: byBytes ? item.sizeBytes : 1, usedAtMs: item.usedAtS * SECOND_MS },
    };
  }
}
