/**
 * One rate limit that an origin has made known, and the requests that wait for it.
 *
 * It is "closed" until `untilMs`. Then it "reopens": one request goes, and each time a batch has been answered the next is
 * one larger, so a limit that still holds costs one refused request. A refusal closes it again. It is over once the origin
 * has answered and nobody is left waiting.
 *
 * Requests that were on their way when it closed say nothing new: their refusals can only lengthen it, and their
 * successes do not end it.
 */
import { deferred, unlessAborted } from '../base/async.ts';
import { HOUR_MS, MINUTE_MS, SECOND_MS } from '../base/units.ts';

/** A minute, and the second by which an origin may round it up. A longer pause is not waited out. */
const MAX_WAITED_PAUSE_MS = MINUTE_MS + SECOND_MS;
const MAX_PAUSE_MS = HOUR_MS;
/** After each refusal in a row, at the least. Together they outlast a limit that is counted by the minute. */
const BACK_OFF_MS = [1, 2, 4, 8, 16, 32].map((seconds) => seconds * SECOND_MS);
/** A batch that is slow to be answered holds up the next no longer. */
const MAX_BATCH_MS = SECOND_MS;
/** Refusals this far apart are not in a row. */
const FORGET_MS = 2 * MINUTE_MS;

/** On what terms a request waits. */
export interface Patience {
  /** It waits for nothing that ends later. */
  readonly untilMs: number;
  /** It waits for no pause, and does not queue behind those who did. */
  readonly urgent: boolean;
  /** Warming and upkeep. */
  readonly last: boolean;
  readonly signal: AbortSignal | undefined;
  /** False once nobody would read the answer, so that the limit is not spent on it. */
  wanted(): boolean;
}

export interface Refusal {
  /** By `performance.now()`. */
  readonly sentAt: number;
  readonly statedMs: number;
  /** The limit is known to last longer than anyone could wait. */
  readonly lasting: boolean;
}

/** Says that the request has had its answer, or will not be sent. */
export type EndTurn = () => void;

interface Waiter {
  readonly patience: Patience;
  readonly resolve: (end: EndTurn | undefined) => void;
}

export class Pause {
  untilMs = 0;
  #closedAt = 0;
  #refusalsInARow = 0;
  #waiters: Waiter[] = [];
  #batch = new Set<Waiter>();
  #batchSize = 0;
  #timer: NodeJS.Timeout | undefined;

  get closed(): boolean {
    return Date.now() < this.untilMs;
  }

  get over(): boolean {
    const passed = this.#refusalsInARow === 0 || Date.now() > this.untilMs + FORGET_MS;
    return passed && !this.closed && this.#waiters.length === 0;
  }

  noteRefusal({ sentAt, statedMs, lasting }: Refusal): void {
    if (sentAt > this.#closedAt) {
      this.#closedAt = performance.now();
      this.#refusalsInARow++;
      // Those who were only queueing are now paused, which their callers must learn. They find it closed, and come back.
      if (!this.closed) for (const { resolve } of this.#waiters.splice(0)) resolve(() => {});
    }
    if (lasting) this.#refusalsInARow = BACK_OFF_MS.length + 1;
    const backOffMs = BACK_OFF_MS[Math.min(this.#refusalsInARow, BACK_OFF_MS.length) - 1] ?? 0;
    this.untilMs = Math.max(this.untilMs, Date.now() + Math.min(Math.max(statedMs, backOffMs), MAX_PAUSE_MS));
    this.#batchSize = 0;
    this.#advance();
  }

  noteAnswer(sentAt: number): void {
    if (sentAt > this.#closedAt) this.#refusalsInARow = 0;
  }

  /** Whether the request may go now, or can wait until it may. */
  admits({ untilMs, urgent }: Patience): boolean {
    if (!this.closed) return true;
    const soon = this.untilMs <= Math.min(untilMs, Date.now() + MAX_WAITED_PAUSE_MS);
    return soon && !urgent && this.#refusalsInARow <= BACK_OFF_MS.length;
  }

  /** Gives `undefined` if the request cannot wait that long, or is no longer wanted. An abort rejects. */
  async turn(patience: Patience): Promise<EndTurn | undefined> {
    if (!this.admits(patience)) return undefined;
    if (patience.urgent) return () => {};
    const { promise, resolve } = deferred<EndTurn | undefined>();
    this.#waiters.push({ patience, resolve });
    if (!this.#timer) this.#advance();
    return patience.signal ? unlessAborted(promise, patience.signal) : promise;
  }

  #advance(): void {
    clearTimeout(this.#timer);
    this.#timer = undefined;
    this.#waiters = this.#waiters.filter(({ patience, resolve }) => {
      const stays = this.admits(patience) && patience.wanted();
      if (!stays) resolve(undefined);
      return stays;
    });
    this.#batch = new Set(this.closed ? [] : this.#nextBatch());
    if (this.#waiters.length + this.#batch.size === 0) return;
    this.#timer = setTimeout(() => this.#advance(), this.#batch.size > 0 ? MAX_BATCH_MS : this.untilMs - Date.now());
    this.#timer.unref();
    const batch = this.#batch;
    for (const waiter of batch) {
      waiter.resolve(() => {
        if (batch.delete(waiter) && batch.size === 0 && batch === this.#batch) this.#advance();
      });
    }
  }

  /** Those who have waited longest go first, so one who is refused again keeps its place. */
  #nextBatch(): Waiter[] {
    this.#waiters.sort(({ patience: a }, { patience: b }) => Number(a.last) - Number(b.last) || a.untilMs - b.untilMs);
    return this.#waiters.length > 0 ? this.#waiters.splice(0, ++this.#batchSize) : [];
  }
}
