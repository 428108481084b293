/**
 * Where callers find each other's fills. A fill is in `asking` until its answer shows whether it can be shared, then in
 * `streaming` until its body is in the store, so at every moment a body is in one of these or in the store.
 *
 * Two fills for one key may overlap, when the first is too old to join. The newer takes the older's place, and each
 * removes only itself, so a slow old fill can neither hide a new one nor store over it.
 */
import { LRUCache } from 'lru-cache';
import { CacheError } from '../base/errors.ts';
import { hashParts } from '../base/hash.ts';
import type { Reply } from '../base/http.ts';
import type { Attempts } from '../origin/attempts.ts';
import type { Entry, EntryHead, EntryKey } from '../store/contract.ts';
import type { FillEvent, MissCause } from '../telemetry/events.ts';
import type { Waits } from '../telemetry/waits.ts';
import type { EntryWriter } from './entry-writer.ts';
import type { CachePlan } from './plan.ts';

/** A body that can be read now, from the store or from a fill. Whoever has one closes its `content`. */
export interface CachedBody {
  readonly head: EntryHead;
  readonly bodyId: string;
  /** Unknown while a body of no stated length is still coming. */
  readonly sizeBytes: number | undefined;
  readonly growing: boolean;
  readonly content: Omit<Entry, 'record'>;
  /** See `Outcome.lateFailure`. */
  readonly lateFailure?: () => string | undefined;
  /** Notes that the origin has confirmed this body. */
  renew(head: EntryHead): Promise<void>;
}

/** A shared fill or a recording. */
export interface ActiveFill {
  readonly plan: CachePlan;
  readonly startedAtMs: number;
  readonly writer: EntryWriter | undefined;
  /** Never rejects. */
  readonly done: Promise<void>;
  abort(reason: CacheError): void;
}

export type FillAnswer =
  | { readonly kind: 'shared'; readonly held: CachedBody; readonly cause: MissCause | undefined }
  /** The origin confirmed the body that the leader held. */
  | { readonly kind: 'renewed'; readonly head: EntryHead; readonly bodyId: string }
  /** Only the leader gets `reply`, and those for whom it is their own answer too. */
  | { readonly kind: 'declined'; readonly reason: string; readonly status: number; readonly reply?: Reply }
  | { readonly kind: 'failed'; readonly error: CacheError };

/** A shared fill that has no answer yet. */
export interface JoinableFill extends ActiveFill {
  readonly attempts: Attempts;
  readonly waits: Waits;
  /** `sameRequest` says that this caller would have sent the very same request, no sooner. */
  join(wanted: () => boolean, sameRequest?: boolean): Promise<FillAnswer>;
}

export interface FillProgress {
  readonly kind: FillEvent['kind'];
  readonly protocol: string;
  readonly repository: string | undefined;
  readonly startedAtMs: number;
  readonly bytes: number;
  readonly totalBytes: number | undefined;
  readonly readers: number;
}

/** A batch is for one credential, since the origin's answer to it is each caller's access check. */
export function askingId({ freshness, access }: CachePlan, key: EntryKey): string {
  return freshness?.batched && access ? hashParts([key.id, access.credential]) : key.id;
}

const MAX_REMEMBERED_ENDINGS = 10_000;

/** The fills under way on this replica, by key id. */
export class Fills {
  /** Waiting for an answer that can be shared, by `askingId`. */
  readonly asking = new Map<string, JoinableFill>();
  /** Readable from the start of the body, until that is in the store. */
  readonly streaming = new Map<string, EntryWriter>();
  readonly recording = new Map<string, ActiveFill>();
  readonly #active = new Set<ActiveFill>();
  readonly #endedAt = new LRUCache<string, number>({ max: MAX_REMEMBERED_ENDINGS });
  readonly #confirmed = new LRUCache<string, { bodyId: string; askedAt: number }>({ max: MAX_REMEMBERED_ENDINGS });
  #endings = 0;

  track(id: string, fill: ActiveFill): void {
    this.#active.add(fill);
    void fill.done.then(() => {
      this.#active.delete(fill);
      if (this.asking.get(id) === fill) this.asking.delete(id);
      if (this.recording.get(id) === fill) this.recording.delete(id);
    });
  }

  stopStreaming(id: string, writer: EntryWriter): void {
    if (this.streaming.get(id) !== writer) return;
    this.streaming.delete(id);
    this.#endedAt.set(id, ++this.#endings);
  }

  /** The origin gave or confirmed this body, in answer to a request that was sent at `askedAt`, by `performance.now()`. */
  noteConfirmed(id: string, bodyId: string, askedAt: number): void {
    if (askedAt > (this.#confirmed.get(id)?.askedAt ?? 0)) this.#confirmed.set(id, { bodyId, askedAt });
  }

  confirmedSince(id: string, bodyId: string, arrival: number): boolean {
    const confirmed = this.#confirmed.peek(id);
    return confirmed?.bodyId === bodyId && confirmed.askedAt > arrival;
  }

  async whenEnded(id: string): Promise<void> {
    const writer = this.streaming.get(id);
    if (writer) await [...this.#active].find((fill) => fill.writer === writer)?.done;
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
    return [...this.#active].map(({ plan, startedAtMs, writer }) => ({
      kind: plan.holds ?? 'body',
      protocol: plan.subject.protocol,
      repository: plan.subject.repository,
      startedAtMs,
      bytes: writer?.spool.sizeBytes ?? 0,
      totalBytes: writer?.sizeBytes,
      readers: writer?.spool.readers ?? 0,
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
    return Promise.all([this.#abort(reason, ({ writer }) => !writer?.spool.ended), ...done]);
  }

  async #abort(reason: CacheError, chosen: (fill: ActiveFill) => boolean): Promise<void> {
    const fills = [...this.#active].filter(chosen);
    for (const fill of fills) fill.abort(reason);
    await Promise.all(fills.map((fill) => fill.done));
  }
}
