/**
 * When the origin was really asked, for one piece of work such as a fill or a probe.
 *
 * A request may wait before it is sent, and be sent again after a rate limit has turned it away. An attempt "stands" from
 * when it is sent, unless it is turned away. The work is dated by the first attempt that stands, since its result may be
 * made of that answer whatever else it asks later. While none stands, whoever comes is earlier than any answer it will get.
 */
import { Notifier, withDeadline } from '../base/async.ts';

export class Attempts {
  /** On the clock of `performance.now()`, which is fine enough to order it among callers' arrivals. */
  askedAt: number = performance.now();
  askedAtMs: number = Date.now();
  readonly #changes = new Notifier();
  #standing = 0;
  #waits = 0;
  #pauses = 0;
  #waitingSince = 0;
  #waitedMs = 0;

  /** It is waiting, and the origin has yet to get the request whose answer will count. */
  get unsent(): boolean {
    return this.#waits > 0 && this.#standing === 0;
  }

  /** It has sent nothing that stands, or is waiting to send more. */
  get queued(): boolean {
    return this.#waits > 0 || this.#standing === 0;
  }

  /** The origin has told it to wait. */
  get paused(): boolean {
    return this.#pauses > 0;
  }

  /** Settles once `condition` holds. That is tested now, and whenever a wait begins or an attempt is sent. */
  async until(condition: () => boolean): Promise<undefined> {
    while (!condition()) await this.#changes.changed();
  }

  noteSent(): void {
    if (this.#standing++ === 0) [this.askedAt, this.askedAtMs] = [performance.now(), Date.now()];
    this.#changes.notify();
  }

  noteTurnedAway(): void {
    this.#standing--;
  }

  async during<T>(wait: Promise<T>, cause: 'pause' | 'queue'): Promise<T> {
    const pauses = cause === 'pause' ? 1 : 0;
    if (this.#waits++ === 0) this.#waitingSince = performance.now();
    this.#pauses += pauses;
    this.#changes.notify();
    try {
      return await wait;
    } finally {
      this.#pauses -= pauses;
      if (--this.#waits === 0) this.#waitedMs += performance.now() - this.#waitingSince;
    }
  }

  /** Gives `undefined` once the origin has had `timeoutMs` for `work`. Time spent waiting here is not the origin's. */
  async within<T>(work: Promise<T>, timeoutMs: number): Promise<T | undefined> {
    const settled = work.then((value) => ({ value }));
    const start = this.#originClock();
    for (let leftMs = timeoutMs; leftMs >= 1; leftMs = start + timeoutMs - this.#originClock()) {
      const result = await withDeadline(settled, leftMs, () => undefined);
      if (result) return result.value;
    }
    return undefined;
  }

  /** Stands still during a wait. */
  #originClock(): number {
    return (this.#waits > 0 ? this.#waitingSince : performance.now()) - this.#waitedMs;
  }
}
