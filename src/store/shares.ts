/**
 * Who loses an entry when a tier is full. Each share has a reserve, which the others' entries cannot take from it. Room
 * that it leaves empty is anyone's, and above the reserves the least recently used entry goes, whoever owns it.
 */
import { CacheError } from '../base/errors.ts';
import { HOUR_MS } from '../base/units.ts';
import type { EntryKey, EntryRecord, ShareUsage } from './contract.ts';
import { ownerOf } from './owner.ts';

/** What one share holds. Amounts are in the unit of the limit that they are measured against: bytes, or entries. */
export interface Holding {
  readonly share: string;
  readonly amount: number;
  /** Its least recently used entry, unless that must stay. */
  readonly oldest?: { readonly amount: number; readonly usedAtMs: number } | undefined;
}

export interface Eviction {
  readonly share: string;
  readonly sizeBytes: number;
  /** Since the entry was last used. */
  readonly idleMs: number;
}

export interface ShareOptions {
  /** In percent, by protocol or `objects/NAMESPACE`. */
  readonly shares?: Readonly<Record<string, number>>;
  readonly onEvict?: (eviction: Eviction) => void;
}

/** What a digest names never expires, so it could otherwise hold a reserve for ever. It outlasts a long weekend. */
const RESERVED_FOR_MS = 7 * 24 * HOUR_MS;
/** The cache's own records need room even when the named shares add up to 100. */
const MIN_DEFAULT_PERCENT = 5;

export function overShare(): CacheError {
  return new CacheError('no-room', "the body would fit only in room that is reserved for other protocols' entries");
}

/** The most that each may have of `pool`, when those that hold less leave the rest to the others. */
function fairLevel(amounts: readonly number[], pool: number): number {
  let [left, takers] = [pool, amounts.length];
  for (const amount of amounts.toSorted((a, b) => a - b)) {
    if (takers === 1 || amount * takers >= left) break;
    left -= amount;
    takers--;
  }
  return left / Math.max(1, takers);
}

export class Shares {
  /** The scope of each namespace that has a share of its own, and that share. */
  readonly namespaces: ReadonlyMap<string, string>;
  readonly #percents: ReadonlyMap<string, number>;
  /** Half of what the named shares leave. The others divide it. */
  readonly #defaultPercent: number;

  constructor(percents: Readonly<Record<string, number>> = {}) {
    this.namespaces = new Map(
      Object.keys(percents).flatMap((name) => (name.includes('/') ? [[`@${name}`, name]] : [])),
    );
    const named = Object.values(percents).reduce((sum, percent) => sum + percent, 0);
    const scale = Math.min(1, (100 - MIN_DEFAULT_PERCENT) / named);
    this.#percents = new Map(Object.entries(percents).map(([name, percent]) => [name, percent * scale]));
    this.#defaultPercent = Math.max(MIN_DEFAULT_PERCENT, (100 - named) / 2);
  }

  of(key: EntryKey, record: EntryRecord): string {
    return this.namespaces.get(key.scope) ?? ownerOf(key, record);
  }

  /** There is room for this much whatever is held. */
  isSmall(amount: number, limit: number): boolean {
    return amount <= (limit * this.#defaultPercent) / 100;
  }

  /** False for a body so large that it would take part of another's reserve. */
  hasRoom(holdings: readonly Holding[], limit: number, { share, amount }: Holding): boolean {
    if (this.isSmall(amount, limit)) return true;
    const others = holdings.filter((holding) => holding.share !== share);
    const reserveOf = this.#reserves([...others, { share, amount }], limit);
    return others.reduce((sum, other) => sum + Math.min(other.amount, reserveOf(other.share)), amount) <= limit;
  }

  /** The holding whose oldest entry goes next. */
  nextToEvict<Held extends Holding>(holdings: readonly Held[], limit: number, nowMs: number): Held | undefined {
    const reserveOf = this.#reserves(holdings, limit);
    const candidates = holdings.flatMap((holding) =>
      holding.oldest ? { holding, ...holding.oldest, excess: holding.amount - reserveOf(holding.share) } : [],
    );
    const unreserved = candidates.filter(
      ({ amount, excess, usedAtMs }) => amount <= excess || nowMs - usedAtMs > RESERVED_FOR_MS,
    );
    // With none, each oldest entry lies partly in its reserve.
    const [first] =
      unreserved.length > 0
        ? unreserved.sort((a, b) => a.usedAtMs - b.usedAtMs || b.excess - a.excess)
        : candidates.sort((a, b) => b.excess - a.excess);
    return first?.holding;
  }

  /** Largest first. A named share is there even while it is empty. */
  usage(held: readonly Omit<ShareUsage, 'reservedBytes'>[], limitBytes: number): ShareUsage[] {
    const reserveOf = this.#reserves(
      held.map(({ share, sizeBytes }) => ({ share, amount: sizeBytes })),
      limitBytes,
    );
    const empty = [...this.#percents.keys()]
      .filter((name) => !held.some(({ share }) => share === name))
      .map((share) => ({ share, entries: 0, sizeBytes: 0 }));
    return [...held, ...empty]
      .map((row) => ({ ...row, reservedBytes: Math.floor(reserveOf(row.share)) }))
      .sort((a, b) => b.sizeBytes - a.sizeBytes);
  }

  #reserves(holdings: readonly Holding[], limit: number): (share: string) => number {
    const unnamed = holdings.filter(({ share }) => !this.#percents.has(share)).map(({ amount }) => amount);
    const level = fairLevel(unnamed, (limit * this.#defaultPercent) / 100);
    return (share) => {
      const percent = this.#percents.get(share);
      return percent === undefined ? level : (limit * percent) / 100;
    };
  }
}
