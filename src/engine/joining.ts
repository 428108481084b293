/**
 * Which other caller's fill one caller may wait for.
 *
 * An answer is never stale for a caller who arrived before its request was sent. A fill that is waiting for a rate limit has
 * yet to send it, so anyone may join that. One whose request is on its way may be turned away and wait again, which is why
 * a caller who could not join it goes on watching it.
 */
import { withDeadline } from '../base/async.ts';
import { SECOND_MS } from '../base/units.ts';
import { discardAnswer } from './fill.ts';
import { askingId, type CachedBody, type FillAnswer, type Fills, type JoinableFill } from './fills.ts';
import type { CachePlan, EntryKey } from './plan.ts';

/** After waiting on this many fills that gave it nothing, a caller asks for itself. */
const MAX_JOINS = 3;
/** A request that has run this long holds up the next batch no longer. */
const MAX_BATCH_WAIT_MS = 2 * SECOND_MS;

export class Joining {
  readonly #fills: Fills;
  readonly #plan: CachePlan;
  readonly #askingId: string;
  readonly #wanted: () => boolean;
  readonly #arrival = performance.now();
  #joinsLeft = MAX_JOINS;
  #awaitedOlder = false;

  constructor(fills: Fills, plan: CachePlan, key: EntryKey, wanted: () => boolean) {
    this.#fills = fills;
    this.#plan = plan;
    this.#askingId = askingId(plan, key);
    this.#wanted = wanted;
  }

  /** The origin has given or confirmed this body to the caller's login since the caller arrived. */
  confirmedInBatch({ bodyId }: CachedBody): boolean {
    return this.#plan.freshness?.batched === true && this.#fills.confirmedSince(this.#askingId, bodyId, this.#arrival);
  }

  joinableFill(): JoinableFill | undefined {
    const fill = this.#fills.asking.get(this.#askingId);
    if (!fill || this.#joinsLeft === 0 || this.canOvertake(fill)) return undefined;
    const { batched, joinWindowMs = Number.POSITIVE_INFINITY } = this.#plan.freshness ?? {};
    const { unsent, askedAtMs } = fill.attempts;
    const inBatch = batched && this.#askedSinceArrival(fill);
    return unsent || inBatch || Date.now() - askedAtMs <= joinWindowMs ? fill : undefined;
  }

  join(fill: JoinableFill): Promise<FillAnswer> {
    this.#joinsLeft--;
    return fill.join(this.#wanted, this.asksForThisCaller(fill) && this.#askedSinceArrival(fill));
  }

  /** The limit that callers with no login share need not hold up one who has a login. */
  canOvertake({ attempts, plan }: JoinableFill): boolean {
    return attempts.paused && plan.access?.credential === '' && Boolean(this.#plan.access?.credential);
  }

  /** The fill is the very request that this caller would make, and no older than a grant, so its answer is the check. */
  asksForThisCaller(fill: JoinableFill): boolean {
    const { access } = this.#plan;
    const { access: theirs, source } = fill.plan;
    const sameLogin = theirs?.credential === access?.credential && theirs?.resource === access?.resource;
    const recent = this.#askedSinceArrival(fill) || Date.now() - fill.attempts.askedAtMs < (access?.ttlMs ?? 0);
    return sameLogin && recent && source.kind === 'source' && source.checksAccess;
  }

  /**
   * Settles when a fill that could not be joined has its answer, which may be fresh or cost only a revalidation, or when
   * it can be joined after all. `undefined` if there is none to wait for.
   */
  olderFill(holdsBody: boolean): Promise<undefined> | undefined {
    const fill = this.#fills.asking.get(this.#askingId);
    const { batched, awaitWindowMs = 0 } = this.#plan.freshness ?? {};
    const windowMs = Math.max(holdsBody ? 0 : awaitWindowMs, batched ? MAX_BATCH_WAIT_MS : 0);
    const leftMs = (fill?.attempts.askedAtMs ?? 0) + windowMs - Date.now();
    if (!fill || leftMs <= 0 || this.#awaitedOlder || this.#joinsLeft === 0) return undefined;
    this.#awaitedOlder = true;
    const answered = fill.join(this.#wanted).then((answer) => void discardAnswer(answer));
    const joinable = fill.attempts.until(() => this.joinableFill() === fill);
    return withDeadline(Promise.race([answered, joinable]), leftMs, () => undefined);
  }

  /**
   * A success that could not be shared will not be next time either, and waiting in turn would only be slow. The exception
   * is a whole body for this same login, which is shared with those who came before it was asked for.
   */
  noteUnshared(fill: JoinableFill): void {
    if (fill.writer?.declined === undefined || !this.asksForThisCaller(fill)) this.#joinsLeft = 0;
  }

  #askedSinceArrival({ attempts }: JoinableFill): boolean {
    return attempts.unsent || attempts.askedAt > this.#arrival;
  }
}
