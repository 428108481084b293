/**
 * A shared fill: one request to a source, made with its leader's credentials, whose body any number of callers read.
 *
 * Until the body has shown itself shareable the fill is "asking", and callers wait. An answer that never does (a
 * refusal, an error, anything uncacheable) goes to the leader alone, and the others are told to ask for themselves.
 * The fill runs to its end whoever leaves, unless nobody is left and another fill needs its place at the origin.
 */
import { CacheError, toCacheError } from '../base/errors.ts';
import { bodyStream, chunksOf, closeBody, filterHeaders, type Reply } from '../base/http.ts';
import { attachDemand } from '../origin/demand.ts';
import { type Held, heldInFill } from './cached-body.ts';
import { Intake } from './entry-writer.ts';
import type { ActiveFill } from './fills.ts';
import type { ResolvedKey } from './keys.ts';
import type { EngineParts } from './parts.ts';
import type { CachePlan, EntryHead, Source } from './plan.ts';

export type FillAnswer =
  | { readonly kind: 'shared'; readonly held: Held }
  /** The origin confirmed the body that the leader held. */
  | { readonly kind: 'renewed'; readonly head: EntryHead; readonly bodyId: string }
  /** Only the leader gets `reply`, and those for whom it is their own answer too. */
  | { readonly kind: 'declined'; readonly reason: string; readonly status: number; readonly reply?: Reply }
  | { readonly kind: 'failed'; readonly error: CacheError };

export interface FillOrder {
  readonly plan: CachePlan;
  readonly source: Source;
  readonly key: ResolvedKey;
  /** A body to revalidate. The fill does not read or close it. */
  readonly stale: Held | undefined;
  /** False when the leader is likely to be refused, and must not take the place of a fill that others can use. */
  readonly joinable: boolean;
  /** The leader's address. */
  readonly client: string;
  /** See `FillDemand.urgent`. */
  readonly urgent: boolean;
  /** Whether the leader still wants the answer. */
  readonly wanted: () => boolean;
}

interface Waiter {
  readonly wanted: () => boolean;
  /** This caller would have sent the very same request, no sooner. */
  readonly sameRequest: boolean;
  readonly resolve: (answer: FillAnswer) => void;
}

export class Fill implements ActiveFill {
  readonly plan: CachePlan;
  readonly startedAtMs: number = Date.now();
  /** The tick at which the request was sent. */
  readonly askedAt: number;
  readonly leaderAnswer: Promise<FillAnswer>;
  readonly done: Promise<void>;
  intake: Intake | undefined;
  readonly #parts: EngineParts;
  readonly #order: FillOrder;
  readonly #aborter = new AbortController();
  /** The first is the leader. Empty once they have been answered. */
  readonly #waiters: Waiter[] = [];
  /** The leader reads the origin's answer itself, which still holds this fill's place. */
  #relayed = false;

  constructor(parts: EngineParts, order: FillOrder) {
    this.#parts = parts;
    this.#order = order;
    this.plan = order.plan;
    this.askedAt = parts.fills.tick();
    this.leaderAnswer = this.join(order.wanted);
    attachDemand(this.#aborter.signal, {
      client: order.client,
      fill: { urgent: order.urgent, hasReader: () => this.#hasReader(), giveWay: () => this.#giveWay() },
    });
    if (order.joinable) parts.fills.asking.set(order.key.id, this);
    this.done = this.#run();
    parts.fills.track(order.key.id, this);
  }

  /** Only while the fill is in `Fills.asking`. */
  join(wanted: () => boolean, sameRequest = false): Promise<FillAnswer> {
    return new Promise((resolve) => this.#waiters.push({ wanted, sameRequest, resolve }));
  }

  abort(reason: CacheError): void {
    this.#aborter.abort(reason);
    this.intake?.spool.fail(reason);
  }

  get #transient(): boolean {
    return this.plan.address.lifetime === 'transient';
  }

  #hasReader(): boolean {
    if (this.#relayed) return this.#order.wanted();
    return this.#waiters.some(({ wanted }) => wanted()) || (this.intake?.spool.wanted ?? false);
  }

  /** The fill is out of reach at once, so that a caller who comes now starts another and is not given a broken one. */
  #giveWay(): void {
    const error = new CacheError('gave-way', 'nobody was reading this download, and another needed its place', {
      status: 503,
    });
    if (this.intake) this.#parts.fills.stopStreaming(this.#order.key.id, this.intake);
    this.abort(error);
    this.#answer(() => ({ kind: 'failed', error }));
  }

  async #run(): Promise<void> {
    const { fills, events, log } = this.#parts;
    const { protocol, repository } = this.plan.subject;
    let ending: 'stored' | 'unstored' | 'failed' = 'failed';
    try {
      ending = (await this.#fetch()) ? 'stored' : 'unstored';
    } catch (thrown) {
      const error = toCacheError(this.#aborter.signal.reason ?? thrown);
      if (this.#waiters.length === 0)
        log.warn({ protocol, repository, reason: error.code, error: error.message }, 'a fill failed');
      this.intake?.spool.fail(error);
      this.#answer(() => ({ kind: 'failed', error }));
    }
    if (this.intake) {
      fills.stopStreaming(this.#order.key.id, this.intake);
      if (!this.#transient) events.emit('fillEnded', { protocol, ending });
      await this.intake.spool.release();
    }
  }

  /** True if a body was stored. */
  async #fetch(): Promise<boolean> {
    const { source, stale, key } = this.#order;
    const revalidation = stale && this.plan.freshness?.revalidation;
    const validators = revalidation ? revalidation.validators(stale.head) : {};
    const reply = await source.open({ signal: this.#aborter.signal, validators });
    this.#parts.silences.noteAnswer(this.plan.subject);
    try {
      if (reply.status === 304 && revalidation && Object.keys(validators).length > 0) {
        const { headers, notes } = revalidation.renew(stale.head, reply);
        const head = { status: stale.head.status, headers, notes, checkedAtMs: this.startedAtMs };
        await Promise.all([this.#grantLeader(), stale.renew(head)]);
        this.#parts.fills.noteConfirmed(key.id, stale.bodyId, this.askedAt);
        this.#answer(() => ({ kind: 'renewed', head, bodyId: stale.bodyId }));
        return false;
      }
      const admission = source.admit(reply);
      const target = { ...this.#parts, address: this.plan.address, key, askedAtMs: this.startedAtMs };
      const intake = 'declined' in admission ? admission.declined : await Intake.begin(target, admission);
      if (intake instanceof Intake) return await this.#take(reply, intake);
      if (this.plan.access) await this.#parts.grants.dropIfRefused(this.plan.access, reply.status);
      this.#relayed = this.#waiters.length > 0;
      this.#decline(intake, reply);
      return false;
    } finally {
      if (!this.#relayed) closeBody(reply.body);
    }
  }

  async #take(reply: Reply, intake: Intake): Promise<boolean> {
    const { source, key } = this.#order;
    const { fills } = this.#parts;
    const { signal } = this.#aborter;
    this.intake = intake;
    signal.throwIfAborted();
    signal.addEventListener('abort', () => closeBody(reply.body));
    if (intake.shareable) await this.#share(intake);
    for await (const chunk of chunksOf(reply.body)) {
      await intake.write(chunk);
      if (intake.shareable && this.#waiters.length > 0) await this.#share(intake);
    }
    const declined = await intake.end();
    closeBody(reply.body);
    if (declined !== undefined) {
      if (this.#waiters.length === 0) return false;
      const content = intake.spool.follow();
      this.#decline(declined, { ...intake.head, body: bodyStream(content.read(), content.close) });
      return false;
    }
    if (this.#waiters.length > 0) await this.#share(intake);
    if (source.confirm && !(await source.confirm(signal))) return false;
    // A newer fill has taken this one's place, and this older body must not overwrite it.
    if (fills.streaming.get(key.id) !== intake || signal.aborted) return false;
    return intake.commit();
  }

  async #share(intake: Intake): Promise<void> {
    const { key } = this.#order;
    const { fills } = this.#parts;
    if (intake.head.status < 300) await this.#grantLeader();
    this.#aborter.signal.throwIfAborted();
    const rival = fills.streaming.get(key.id);
    const newest = !rival || rival.head.checkedAtMs <= this.startedAtMs;
    if (newest && !this.#transient) fills.streaming.set(key.id, intake);
    if (this.plan.freshness?.batched) fills.noteConfirmed(key.id, intake.bodyId, this.askedAt);
    this.#answer(({ wanted }) => ({ kind: 'shared', held: heldInFill(this.#parts, key, intake, wanted) }));
  }

  async #grantLeader(): Promise<void> {
    const { access } = this.plan;
    if (access && this.#order.source.checksAccess) await this.#parts.grants.grant(access, this.startedAtMs);
  }

  #decline(reason: string, reply: Reply): void {
    const { status, body } = reply;
    const copy = { status, headers: filterHeaders(reply.headers, (name) => name !== 'set-cookie'), body };
    this.#answer(({ sameRequest }, leader) => {
      // A redirect may have been rewritten for the address by which the leader came.
      const theirs = leader ? reply : sameRequest && status >= 400 && Buffer.isBuffer(body) && copy;
      return { kind: 'declined', reason, status, ...(theirs && { reply: theirs }) };
    });
  }

  #answer(answerFor: (waiter: Waiter, leader: boolean) => FillAnswer): void {
    const { asking } = this.#parts.fills;
    if (asking.get(this.#order.key.id) === this) asking.delete(this.#order.key.id);
    for (const [index, waiter] of this.#waiters.splice(0).entries()) waiter.resolve(answerFor(waiter, index === 0));
  }
}

/** For an answer that nobody will read. */
export function discardAnswer(answer: FillAnswer): void {
  if (answer.kind === 'shared') answer.held.content.close();
  if (answer.kind === 'declined' && answer.reply) closeBody(answer.reply.body);
}
