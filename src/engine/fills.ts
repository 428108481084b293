import { LRUCache } from 'lru-cache';
import { CacheError } from '../base/errors.ts';
import type { Intake } from './entry-writer.ts';
import type { Fill } from './fill.ts';
import type { CachePlan } from './plan.ts';

/** A shared fill or a recording. */
export interface ActiveFill {
  readonly plan: CachePlan;
  readonly startedAtMs: number;
  readonly intake: Intake | undefined;
  /** Never rejects. */
  readonly done: Promise<void>;
  abort(reason: CacheError): void;
}

export interface FillProgress {
  readonly protocol: string;
  readonly repository: string | undefined;
  readonly startedAtMs: number;
  readonly bytes: number;
  readonly totalBytes: number | undefined;
  readonly readers: number;
}

const MAX_REMEMBERED_ENDINGS = 10_000;

/** The fills under way on this replica. For each key id, each map holds only the newest. */
export class Fills {
  /** Waiting for an answer that can be shared. */
  readonly asking = new Map<string, Fill>();
  /** Readable from the start of the body, until that is in the store. */
  readonly streaming = new Map<string, Intake>();
  readonly recording = new Map<string, ActiveFill>();
  readonly #active = new Set<ActiveFill>();
  readonly #endedAt = new LRUCache<string, number>({ max: MAX_REMEMBERED_ENDINGS });
  readonly #confirmed = new LRUCache<string, { bodyId: string; askedAt: number }>({ max: MAX_REMEMBERED_ENDINGS });
  #endings = 0;
  #ticks = 0;

  track(id: string, fill: ActiveFill): void {
    this.#active.add(fill);
    void fill.done.then(() => {
      this.#active.delete(fill);
      if (this.asking.get(id) === fill) this.asking.delete(id);
      if (this.recording.get(id) === fill) this.recording.delete(id);
    });
  }

  stopStreaming(id: string, intake: Intake): void {
    if (this.streaming.get(id) !== intake) return;
    this.streaming.delete(id);
    this.#endedAt.set(id, ++this.#endings);
  }

  /** Orders arrivals and requests, which the clock is too coarse to do, and which another replica's cannot. */
  tick(): number {
    return ++this.#ticks;
  }

  /** The origin gave or confirmed this body, in answer to a request that was sent at the tick `askedAt`. */
  noteConfirmed(id: string, bodyId: string, askedAt: number): void {
    if (askedAt > (this.#confirmed.get(id)?.askedAt ?? 0)) this.#confirmed.set(id, { bodyId, askedAt });
  }

  confirmedSince(id: string, bodyId: string, tick: number): boolean {
    const confirmed = this.#confirmed.peek(id);
    return confirmed?.bodyId === bodyId && confirmed.askedAt > tick;
  }

  /** A moment to pass to `endedSince`. */
  mark(): number {
    return this.#endings;
  }

  /** A whole fill can come and go during one slow look-up in the store, which then misses what it stored. */
  endedSince(id: string, mark: number): boolean {
    return (this.#endedAt.peek(id) ?? 0) > mark;
  }

  progress(): FillProgress[] {
    return [...this.#active].map(({ plan, startedAtMs, intake }) => ({
      protocol: plan.subject.protocol,
      repository: plan.subject.repository,
      startedAtMs,
      bytes: intake?.spool.sizeBytes ?? 0,
      totalBytes: intake?.sizeBytes,
      readers: intake?.spool.readers ?? 0,
    }));
  }

  /** Resolves once none of the scope's fills can write to the store any more. */
  abortScope(scope: string): Promise<void> {
    const reason = new CacheError('purged', 'this was purged while it was being fetched; try again', { status: 503 });
    return this.#abort(reason, ({ plan }) => plan.address.scope === scope || plan.subject.repository === scope);
  }

  /** A fill whose body is whole is left to finish its commit. */
  close(): Promise<unknown> {
    const reason = new CacheError('shutting-down', 'the cache is shutting down', { status: 503 });
    const done = [...this.#active].map((fill) => fill.done);
    return Promise.all([this.#abort(reason, ({ intake }) => !intake?.spool.ended), ...done]);
  }

  async #abort(reason: CacheError, chosen: (fill: ActiveFill) => boolean): Promise<void> {
    const fills = [...this.#active].filter(chosen);
    for (const fill of fills) fill.abort(reason);
    await Promise.all(fills.map((fill) => fill.done));
  }
}
