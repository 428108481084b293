import { HOUR_MS } from '../../base/units.ts';
import type { Journal } from '../common/journal.ts';

/** Far longer than the hour that Redis, by default, lets pass between two snapshots. */
export const RETIRED_KEEP_MS: number = 24 * HOUR_MS;

/**
 * Values that the keys of one kind have had and lost. Epochs and versions are random and never return, so one that is seen
 * again shows that Redis has gone back in time: to an old snapshot, or to a standby that missed the last writes.
 */
export class RetiredValues {
  readonly #journal: Journal;

  constructor(journal: Journal) {
    this.#journal = journal;
  }

  add(name: string, value: string): Promise<void> {
    return this.#journal.set(`${name}=${value}`, 'retired');
  }

  has(name: string, value: string): boolean {
    return this.#journal.get(`${name}=${value}`) !== undefined;
  }

  /** Newest first. */
  all(): [name: string, value: string][] {
    return this.#journal.names().map((pair) => pair.split('=') as [string, string]);
  }
}
