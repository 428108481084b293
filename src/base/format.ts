import { HOUR_MS, MINUTE_MS, SECOND_MS } from './units.ts';

export function formatCount(count: number): string {
  return count.toLocaleString('en-US');
}

export function formatShare(share: number | null): string {
  return share === null ? '–' : `${(share * 100).toFixed(1)}%`;
}

export function formatDuration(ms: number): string {
  if (ms < SECOND_MS) return `${ms.toFixed(ms < 10 ? 1 : 0)} ms`;
  if (ms < 2 * MINUTE_MS) return `${(ms / SECOND_MS).toFixed(ms < 10 * SECOND_MS ? 1 : 0)} s`;
  if (ms < 2 * HOUR_MS) return `${Math.round(ms / MINUTE_MS)} min`;
  return ms < 48 * HOUR_MS ? `${Math.round(ms / HOUR_MS)} h` : `${Math.round(ms / (24 * HOUR_MS))} days`;
}
