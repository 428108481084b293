import { CacheError } from '../base/errors.ts';
import { type CallerPath, FairQueue } from '../base/fair-queue.ts';
import { MINUTE_MS, SECOND_MS } from '../base/units.ts';
import type { Patience } from './pause.ts';

/** A second longer than the minute, since the origin counts a request when it arrives. */
const WINDOW_MS = MINUTE_MS + SECOND_MS;

/** A request that the budget has room for. One of the two must be called. */
export interface Allowance {
  spend(): void;
  cancel(): void;
}

/**
 * An origin's `requests-per-minute`. Each request holds a place for the minute after it is sent, so no minute has more,
 * and the next place goes to the caller who has sent the fewest in the last one.
 */
export class Budget {
  readonly #origin: string;
  readonly #perMinute: number;
  readonly #places: FairQueue;

  constructor(origin: string, perMinute: number) {
    this.#origin = origin;
    this.#perMinute = perMinute;
    this.#places = new FairQueue(perMinute);
  }

  /** Throws a 429 if no room comes in time, or if nobody wants the answer by then. */
  async take(caller: CallerPath, { untilMs, last, signal, wanted }: Patience): Promise<Allowance> {
    const timeoutMs = untilMs - Date.now();
    const queued = this.#places.full;
    const release = await (last
      ? this.#places.acquireLast(timeoutMs, signal)
      : this.#places.acquire(caller, timeoutMs, signal));
    if (release && (!queued || wanted()))
      return { spend: () => setTimeout(release, WINDOW_MS).unref(), cancel: release };
    release?.();
    const message = `the budget of ${this.#perMinute} requests a minute for ${this.#origin} is spent; try again`;
    throw new CacheError('origin-budget', message, { status: 429 });
  }
}
