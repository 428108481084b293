/** What is due for a mirror, from its record and the time. */
import { HOUR_MS, MINUTE_MS } from '../../../base/units.ts';
import type { GitConfig } from '../../../config/blocks/git.ts';
import type { Mirror } from './mirror.ts';
import type { MirrorRecord } from './record.ts';

/** Each fetch adds a pack, and git slows down with their number. */
const MAX_PACKS = 32;
const MAX_UNUSED_MS = 7 * 24 * HOUR_MS;
const SHORTEST_ROUND_MS = 100;
const LONGEST_ROUND_MS = MINUTE_MS;

export function roundIntervalMs({ settings, overrides }: GitConfig, maxTtlMs: number): number {
  const intervals = [settings, ...overrides.map((each) => each.settings)].flatMap((each) => each.repackInterval ?? []);
  return Math.max(SHORTEST_ROUND_MS, Math.min(LONGEST_ROUND_MS, maxTtlMs / 8, ...intervals));
}

/** It may hold objects that the origin dropped more than `max-ttl` ago, since nobody could ask the origin in time. */
export function isOverdue(record: MirrorRecord, maxTtlMs: number): boolean {
  return Date.now() - record.prunedAsOfMs >= maxTtlMs;
}

export function isAbandoned({ settings, usedAtMs }: Mirror): boolean {
  return settings.mirror === 'auto' && Date.now() - usedAtMs > MAX_UNUSED_MS;
}

/** Early enough that a prune with newer refs can follow well before the mirror is overdue. */
export function needsRefs(record: MirrorRecord, maxTtlMs: number): boolean {
  return Date.now() - record.updatedAtMs > maxTtlMs / 4;
}

export function needsPrune({ prunedAsOfMs, updatedAtMs }: MirrorRecord, maxTtlMs: number): boolean {
  return Date.now() - prunedAsOfMs > maxTtlMs / 2 && updatedAtMs > prunedAsOfMs;
}

export function needsRepack({ record, stats, settings }: Mirror): boolean {
  if (!record || record.changedAtMs < record.repackedAtMs) return false;
  return stats.packs > MAX_PACKS || Date.now() - record.repackedAtMs >= settings.repackInterval;
}
