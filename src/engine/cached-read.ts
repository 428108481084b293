/**
 * One caller's way through a `CachePlan`. It loops: look at what is held, decide, perhaps wait, and look again.
 *
 * The caller's access goes from `unchecked` to `granted`, `outage` or `unproven`, once. A caller who leads a fill with
 * their own login stays `unchecked`, since the origin's answer is the check.
 *
 * Any await lets other callers run. So nothing is awaited between finding that no fill can be joined and starting one,
 * and a fill that began or ended during a look-up in the store sends the caller round again.
 */
import { isOutage, type Reply } from '../base/http.ts';
import { type Demand, demandOf, isWanted } from '../origin/demand.ts';
import { waitsOf } from '../telemetry/waits.ts';
import { findCachedBody, forgetBody } from './cached-body.ts';
import { discardAnswer, Fill } from './fill.ts';
import type { CachedBody, FillAnswer, JoinableFill } from './fills.ts';
import { isRefusal, isTimeout } from './grants.ts';
import { Joining } from './joining.ts';
import type { ResolvedKey } from './keys.ts';
import type { EngineParts } from './parts.ts';
import type { CachePlan, Outcome, Plan, Source } from './plan.ts';

/** A body to present, or the plan that takes this one's place. */
export type ReadResult = { readonly kind: 'held'; readonly held: CachedBody; readonly outcome: Outcome } | Plan;

/** What a caller gets if the origin is out. */
type Fallback = { readonly kind: 'held'; readonly held: CachedBody } | Plan;

export class CachedRead {
  readonly #parts: EngineParts;
  readonly #plan: CachePlan;
  readonly #key: ResolvedKey;
  readonly #signal: AbortSignal;
  readonly #joining: Joining;
  readonly #sinceMs: number;
  /** `unproven` callers see nothing that is held and join nothing, so only the origin can answer them. */
  #access: 'unchecked' | 'granted' | 'outage' | 'unproven';
  #servedStale = false;
  readonly #wanted = (): boolean => !this.#servedStale && isWanted(this.#signal);

  /** Bodies that a shared tier listed and then could not deliver. */
  readonly #lost = new Set<string>();

  constructor(parts: EngineParts, plan: CachePlan, key: ResolvedKey, signal: AbortSignal) {
    this.#signal = signal;
    this.#parts = parts;
    this.#plan = plan;
    this.#key = key;
    this.#joining = new Joining(parts.fills, plan, key, this.#wanted);
    this.#sinceMs = demandOf(signal)?.sinceMs ?? Date.now();
    this.#access = plan.access ? 'unchecked' : 'granted';
  }

  /** `wholeBody` says that the caller will be sent all of the body, and not its head or a range. */
  async run(wholeBody: boolean): Promise<ReadResult> {
    for (;;) {
      const unseen = this.#access === 'unproven' || this.#plan.address.lifetime === 'transient';
      const held = unseen ? undefined : await findCachedBody(this.#parts, this.#key, this.#wanted);
      let result: ReadResult | undefined;
      try {
        result = await this.#attempt(held && this.#lost.has(held.bodyId) ? undefined : held);
        if (wholeBody && result?.kind === 'held' && (await result.held.content.copyToLocal?.()) === false) {
          this.#lost.add(result.held.bodyId);
          result = undefined;
        }
      } finally {
        if (result?.kind !== 'held' || result.held.content !== held?.content) held?.content.close();
      }
      if (result) return result;
    }
  }

  /** `undefined` means that things may have changed, so look again. */
  async #attempt(held: CachedBody | undefined): Promise<ReadResult | undefined> {
    const { source } = this.#plan;
    const verdict = held && this.#judge(held);
    if (held && verdict === 'fresh') {
      if (this.#asksAsCaller && this.#joining.confirmedInBatch(held)) this.#access = 'granted';
      const refusal = await this.#checkAccess();
      return refusal ?? (this.#access === 'unproven' ? undefined : this.#hit(held));
    }
    if (held && verdict === 'mismatch' && this.#plan.variant) return this.#plan.variant(held.head);
    const stale = verdict === 'stale' ? held : undefined;
    const fallback = await this.#fallback(stale);
    const asking = this.#access === 'unproven' ? undefined : this.#joining.joinableFill();
    const needsGrant = asking
      ? !this.#joining.asksForThisCaller(asking)
      : source.kind === 'source' && !source.checksAccess;
    if (this.#access === 'unchecked' && needsGrant) return this.#checkAccess();
    if (asking) {
      const joined = this.#joining.join(asking);
      return waitsOf(this.#signal).share(asking.waits, this.#await(asking, joined, stale, fallback));
    }
    if (source.kind !== 'source') return source;
    const older = this.#joining.olderFill(held !== undefined);
    if (older) return waitsOf(this.#signal).inQueue(older);
    // The look-up above yielded, and a fill may have begun to stream since.
    const streaming = this.#parts.fills.streaming.get(this.#key.id);
    const missed =
      streaming &&
      streaming.bodyId !== held?.bodyId &&
      !this.#lost.has(streaming.bodyId) &&
      !streaming.spool.overflowed;
    if (missed && this.#access !== 'unproven') return undefined;
    const fill = new Fill(this.#parts, {
      plan: this.#plan,
      source,
      key: this.#key,
      stale,
      joinable: this.#access !== 'unproven',
      leader: { ...this.#caller, urgent: fallback !== undefined || demandOf(this.#signal)?.urgent },
      wanted: this.#wanted,
    });
    return waitsOf(this.#signal).share(fill.waits, this.#await(fill, fill.leaderAnswer, stale, fallback, true));
  }

  get #caller(): Pick<Demand, 'client' | 'sinceMs'> {
    return { client: demandOf(this.#signal)?.client ?? '', sinceMs: this.#sinceMs };
  }

  get #asksAsCaller(): boolean {
    const { source } = this.#plan;
    return source.kind === 'source' && source.checksAccess;
  }

  #judge(held: CachedBody): 'fresh' | 'stale' | 'mismatch' {
    const verdict = this.#plan.freshness?.judge(held.head, Date.now(), held.growing) ?? 'fresh';
    return verdict === 'stale' && this.#joining.confirmedInBatch(held) ? 'fresh' : verdict;
  }

  #hit(held: CachedBody): ReadResult {
    if (this.#access === 'outage' || this.#plan.foundStale) {
      return { kind: 'held', held, outcome: { result: 'stale', reason: 'origin-outage' } };
    }
    const outcome: Outcome = held.growing
      ? { result: 'collapsed', reason: 'joined' }
      : { result: 'hit', reason: 'held' };
    return { kind: 'held', held, outcome };
  }

  /** Gives a refusal only when the caller's own request cannot be sent for the origin's exact answer. */
  async #checkAccess(): Promise<ReadResult | undefined> {
    const { access, source } = this.#plan;
    if (!access || this.#access !== 'unchecked') return undefined;
    const check = await this.#parts.grants.check(access, this.#plan.subject, this.#caller, waitsOf(this.#signal));
    this.#access = check.kind;
    if (check.kind !== 'unproven') return undefined;
    // Labelled as a miss is, since a stranger must not learn what is held.
    if (isOutage(check.reply.status)) return relay(check.reply, 'miss', 'origin-status');
    const refusal = relay(check.reply, 'pass', 'no-grant');
    return source.kind === 'pass' || this.#asksAsCaller ? undefined : (this.#plan.unproven ?? refusal);
  }

  async #await(
    fill: JoinableFill,
    pending: Promise<FillAnswer>,
    stale: CachedBody | undefined,
    fallback: Fallback | undefined,
    leading = false,
  ): Promise<ReadResult | undefined> {
    const { attempts } = fill;
    if (fallback) {
      const { subject, freshness } = this.#plan;
      const patience = { patienceMs: freshness?.patienceMs, attempts };
      // Another caller's fill may wait out a pause.
      const answer = await Promise.race([
        this.#parts.silences.wait(subject, pending, timedOut, patience),
        attempts.until(() => attempts.paused),
      ]);
      if (!answer || isOutage(statusOf(answer))) {
        this.#servedStale = true;
        void pending.then(discardAnswer);
        if (fallback.kind !== 'held') return fallback;
        const originStatus = answer?.kind === 'declined' ? answer.status : undefined;
        return { ...fallback, outcome: { result: 'stale', reason: 'origin-outage', originStatus } };
      }
    }
    if (leading) return this.#asLeader(await pending, stale);
    const answer = await Promise.race([pending, attempts.until(() => this.#joining.canOvertake(fill))]);
    if (answer) return this.#asFollower(answer, stale, fill);
    void pending.then(discardAnswer);
    return undefined;
  }

  async #fallback(stale: CachedBody | undefined): Promise<Fallback | undefined> {
    return stale && (await this.#mayServeStale(stale)) ? { kind: 'held', held: stale } : this.#plan.inOutage?.();
  }

  async #mayServeStale(stale: CachedBody): Promise<boolean> {
    const { access, freshness } = this.#plan;
    if (stale.growing || !freshness?.survivesOutage(stale.head, Date.now())) return false;
    return !access || this.#parts.grants.holdsInOutage(access);
  }

  async #asLeader(answer: FillAnswer, stale: CachedBody | undefined): Promise<ReadResult> {
    switch (answer.kind) {
      case 'shared': {
        const reason = (this.#plan.source as Source).madeBy?.() ?? (stale ? 'changed' : 'not-held');
        return {
          kind: 'held',
          held: answer.held,
          outcome: { result: 'miss', reason, stored: true, cause: answer.cause },
        };
      }
      case 'renewed':
        return revalidated(stale as CachedBody, answer);
      case 'declined': {
        // What the origin has withdrawn must not come back in an outage. An entry behind grants is safe already.
        const forThisCaller = !this.#plan.access || this.#plan.address.privateTo !== undefined;
        if (stale && forThisCaller && isRefusal(answer.status)) await forgetBody(this.#parts, this.#key, stale);
        return relay(answer.reply as Reply, 'miss', answer.reason);
      }
      case 'failed':
        if (answer.error.code === 'no-room') return relayWithoutRoom(this.#plan.source as Source);
        throw answer.error;
    }
  }

  #asFollower(answer: FillAnswer, stale: CachedBody | undefined, fill: JoinableFill): ReadResult | undefined {
    if (answer.kind === 'renewed' && stale?.bodyId === answer.bodyId) return revalidated(stale, answer);
    if (answer.kind === 'shared' && this.#judge(answer.held) !== 'mismatch') {
      return { kind: 'held', held: answer.held, outcome: { result: 'collapsed', reason: 'joined' } };
    }
    if (answer.kind === 'declined' && answer.reply) return relay(answer.reply, 'miss', answer.reason);
    // Any other failure was quick, and may have been that one connection's.
    if (answer.kind === 'failed' && isTimeout(answer.error)) throw answer.error;
    discardAnswer(answer);
    if (answer.kind === 'declined' && answer.status < 400) this.#joining.noteUnshared(fill);
    return undefined;
  }
}

function timedOut(answer: FillAnswer): boolean {
  return answer.kind === 'failed' && isTimeout(answer.error);
}

function statusOf(answer: FillAnswer): number {
  return answer.kind === 'declined' ? answer.status : answer.kind === 'failed' ? answer.error.status : 200;
}

function revalidated(stale: CachedBody, { head }: FillAnswer & { kind: 'renewed' }): ReadResult {
  return {
    kind: 'held',
    held: { ...stale, head },
    outcome: { result: 'revalidated', reason: 'unchanged', originStatus: 304 },
  };
}

function relay(reply: Reply, result: 'pass' | 'miss', reason: string): Plan {
  return { kind: 'reply', reply, outcome: { result, reason } };
}

function relayWithoutRoom(source: Source): Plan {
  return {
    kind: 'pass',
    reason: 'disk-short',
    forwardable: false,
    source: ({ signal }) => source.open({ signal, validators: {} }),
  };
}
