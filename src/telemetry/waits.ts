/**
 * Where a request's time goes. Every protocol already passes its abort signal down to the origin client, so the
 * stopwatches travel with that. A fill has a signal of its own, and its callers take over its time in queues.
 */

/** Runs while at least one wait is under way, so waits that overlap count once. */
class Stopwatch {
  #waits = 0;
  #startedAt = 0;
  #totalMs = 0;

  get elapsedMs(): number {
    return this.#totalMs + (this.#waits > 0 ? performance.now() - this.#startedAt : 0);
  }

  async time<T>(work: Promise<T>): Promise<T> {
    if (this.#waits++ === 0) this.#startedAt = performance.now();
    try {
      return await work;
    } finally {
      if (--this.#waits === 0) this.#totalMs += performance.now() - this.#startedAt;
    }
  }

  add(ms: number): void {
    this.#totalMs += ms;
  }
}

export class Waits {
  /** For an origin's answer, with any queue on the way to it. */
  readonly upstream = new Stopwatch();
  /** For a turn: a place for a fill, the next batch, or the end of a rate limit. */
  readonly queue = new Stopwatch();

  /** Waits for work that is shared with other callers, and whose own waits are `theirs`. */
  async share<T>(theirs: Waits, work: Promise<T>): Promise<T> {
    const queuedBeforeMs = theirs.queue.elapsedMs;
    try {
      return await this.upstream.time(work);
    } finally {
      this.queue.add(theirs.queue.elapsedMs - queuedBeforeMs);
    }
  }

  inQueue<T>(turn: Promise<T>): Promise<T> {
    return this.upstream.time(this.queue.time(turn));
  }
}

const waitsBySignal = new WeakMap<AbortSignal, Waits>();

export function waitsOf(signal: AbortSignal | undefined): Waits {
  const waits = (signal && waitsBySignal.get(signal)) ?? new Waits();
  if (signal) waitsBySignal.set(signal, waits);
  return waits;
}

/** What is left of a request's duration is the cache's own work, such as a look-up in a slow tier. */
export interface TimeSplit {
  readonly originMs: number;
  readonly queueMs: number;
  readonly sendingMs: number;
}

export interface Transfer {
  /** From the answer's head to its last byte. */
  readonly totalMs: number;
  /** The part of that in which the client was not ready for more. */
  readonly writingMs: number;
  /** The body was still arriving from the origin. */
  readonly relayed: boolean;
}

export function toTenths(ms: number): number {
  return Math.round(ms * 10) / 10;
}

export function splitTime({ upstream, queue }: Waits, { totalMs, writingMs, relayed }: Transfer): TimeSplit {
  const queueMs = Math.min(queue.elapsedMs, upstream.elapsedMs);
  const sendingMs = relayed ? Math.min(writingMs, totalMs) : totalMs;
  return {
    originMs: toTenths(upstream.elapsedMs - queueMs + totalMs - sendingMs),
    queueMs: toTenths(queueMs),
    sendingMs: toTenths(sendingMs),
  };
}
