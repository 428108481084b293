/** Evictions, and how long the entries had gone unused. A short time says that the tier is too small. */
import { HOUR_MS, MINUTE_MS } from '../base/units.ts';
import type { EvictionEvent } from './events.ts';

export const IDLE_BOUNDS_MS: readonly number[] = [
  MINUTE_MS,
  10 * MINUTE_MS,
  HOUR_MS,
  6 * HOUR_MS,
  24 * HOUR_MS,
  7 * 24 * HOUR_MS,
];

export interface EvictionCount {
  entries: number;
  bytes: number;
  /** Entries for each of `IDLE_BOUNDS_MS`, and then those above the last. Not cumulative. */
  readonly buckets: number[];
}

export type Evictions = EvictionCount & Pick<EvictionEvent, 'tier' | 'share'>;

export function noEvictions(): EvictionCount {
  return { entries: 0, bytes: 0, buckets: [...IDLE_BOUNDS_MS, 0].fill(0) };
}

export function countEviction(count: EvictionCount, { sizeBytes, idleMs }: EvictionEvent): void {
  count.entries++;
  count.bytes += sizeBytes;
  (count.buckets[IDLE_BOUNDS_MS.filter((boundMs) => idleMs > boundMs).length] as number)++;
}

export function sumEvictions(parts: readonly EvictionCount[]): EvictionCount {
  const sum = noEvictions();
  for (const { entries, bytes, buckets } of parts) {
    sum.entries += entries;
    sum.bytes += bytes;
    for (const [index, count] of buckets.entries()) (sum.buckets[index] as number) += count;
  }
  return sum;
}

/** How many had been used within `idleMs`, which is one of the bounds. */
export function evictedWithin({ buckets }: EvictionCount, idleMs: number): number {
  return buckets.slice(0, IDLE_BOUNDS_MS.indexOf(idleMs) + 1).reduce((sum, count) => sum + count, 0);
}

/** The bound that half of them were within. `undefined` if that is above the last. */
export function medianIdleMs(count: EvictionCount): number | undefined {
  return IDLE_BOUNDS_MS.find((boundMs) => 2 * evictedWithin(count, boundMs) >= count.entries);
}
