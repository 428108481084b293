/**
 * A shared fill: one request to a source, made with its leader's credentials, whose body any number of callers read.
 *
 * Until the body has shown itself shareable the fill is "asking", and callers wait. An answer that never does (a
 * refusal, an error, anything uncacheable) goes to the leader alone, and the others are told to ask for themselves.
 * It is dated by when the origin got its request, which a rate limit may put off: see `Attempts`.
 * The fill runs to its end whoever leaves, unless nobody is left and another fill needs its place at the origin.
 */
import { CacheError, toCacheError } from '../base/errors.ts';
import { bodyStream, chunksOf, closeBody, filterHeaders, type Reply } from '../base/http.ts';
import { Attempts } from '../origin/attempts.ts';
import { type Demand, withDemand } from '../origin/demand.ts';
import { isOtherVersion } from '../origin/validators.ts';
import type { MissCause } from '../telemetry/events.ts';
import { type Waits, waitsOf } from '../telemetry/waits.ts';
import { bodyInFill, forgetBody } from './cached-body.ts';
import { EntryWriter } from './entry-writer.ts';
import { askingId, type CachedBody, type FillAnswer, type JoinableFill } from './fills.ts';
import type { ResolvedKey } from './keys.ts';
import type { EngineParts } from './parts.ts';
import type { CachePlan, Source } from './plan.ts';

export interface FillOptions {
  readonly plan: CachePlan;
  readonly source: Source;
  readonly key: ResolvedKey;
  /** A body to revalidate. The fill does not read or close it. */
  readonly stale: CachedBody | undefined;
  /** False when the leader is likely to be refused, and must not take the place of a fill that others can use. */
  readonly joinable: boolean;
  readonly leader: Pick<Demand, 'client' | 'sinceMs' | 'urgent'>;
  /** Whether the leader still wants the answer. */
  readonly wanted: () => boolean;
}

interface Waiter {
  readonly wanted: () => boolean;
  readonly sameRequest: boolean;
  readonly resolve: (answer: FillAnswer) => void;
}

export class Fill implements JoinableFill {
  readonly plan: CachePlan;
  readonly startedAtMs: number = Date.now();
  readonly attempts: Attempts = new Attempts();
  readonly leaderAnswer: Promise<FillAnswer>;
  readonly done: Promise<void>;
  writer: EntryWriter | undefined;
  readonly #parts: EngineParts;
  readonly #options: FillOptions;
  readonly #askingId: string;
  readonly #aborter = new AbortController();
  readonly waits: Waits = waitsOf(this.#aborter.signal);
  readonly #cause: MissCause | undefined;
  /** The first is the leader. Empty once they have been answered. */
  readonly #waiters: Waiter[] = [];
  /** The leader reads the origin's answer itself, which still holds this fill's place. */
  #relayed = false;

  constructor(parts: EngineParts, options: FillOptions) {
    this.#parts = parts;
    this.#options = options;
    this.plan = options.plan;
    this.#cause = parts.causes.explain(options.plan, options.stale !== undefined);
    this.#askingId = askingId(options.plan, options.key);
    this.leaderAnswer = this.join(options.wanted);
    const waiters = this.#waiters;
    withDemand(this.#aborter.signal, {
      ...options.leader,
      // Once its callers have their answer, what it still asks for is the rest of the body, or a last check.
      get sinceMs() {
        return waiters.length > 0 ? options.leader.sinceMs : undefined;
      },
      attempts: this.attempts,
      fill: { hasReader: () => this.#hasReader(), giveWay: () => this.#giveWay() },
    });
    if (options.joinable) parts.fills.asking.set(this.#askingId, this);
    this.done = this.#run();
    parts.fills.track(this.#askingId, this);
  }

  /** Only while the fill is in `Fills.asking`. */
  join(wanted: () => boolean, sameRequest = false): Promise<FillAnswer> {
    if (this.#parts.background && this.#waiters.length > 0) void this.#giveWayIfQueued();
    return new Promise((resolve) => this.#waiters.push({ wanted, sameRequest, resolve }));
  }

  abort(reason: CacheError): void {
    this.#aborter.abort(reason);
    this.writer?.spool.fail(reason);
  }

  get #transient(): boolean {
    return this.plan.address.lifetime === 'transient';
  }

  #hasReader(): boolean {
    if (this.#relayed) return this.#options.wanted();
    return this.#waiters.some(({ wanted }) => wanted()) || (this.writer?.spool.wanted ?? false);
  }

  /** The fill is out of reach at once, so that a caller who comes now starts another and is not given a broken one. */
  #giveWay(): void {
    const error = new CacheError('gave-way', 'nobody was reading this download, and another needed its place', {
      status: 503,
    });
    if (this.writer) this.#parts.fills.stopStreaming(this.#options.key.id, this.writer);
    this.abort(error);
    this.#answer(() => ({ kind: 'failed', error }));
  }

  /** A client must not wait behind all others because background work asked first. It then starts a fill of its own. */
  async #giveWayIfQueued(): Promise<void> {
    await this.attempts.until(() => this.attempts.queued);
    if (this.#waiters.length > 0) this.#giveWay();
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
      const { stale } = this.#options;
      if (stale && this.writer && isOtherVersion(stale.head.headers, this.writer.head.headers))
        await this.#forgetStale().catch(({ message }) => log.warn({ error: message }, 'an old body was not deleted'));
      this.writer?.spool.fail(error);
      this.#answer(() => ({ kind: 'failed', error }));
    }
    if (this.writer) {
      fills.stopStreaming(this.#options.key.id, this.writer);
      if (ending === 'stored') this.#parts.causes.noteStored(this.plan, this.writer.record());
      if (!this.#transient) events.emit('fillEnded', { protocol, kind: this.plan.holds ?? 'body', ending });
      await this.writer.spool.release();
    }
  }

  /** True if a body was stored. */
  async #fetch(): Promise<boolean> {
    const { source, stale, key } = this.#options;
    const revalidation = stale && this.plan.freshness?.revalidation;
    const validators = revalidation ? revalidation.validators(stale.head) : {};
    const reply = await source.open({ signal: this.#aborter.signal, validators });
    const { askedAt, askedAtMs } = this.attempts;
    this.#parts.silences.noteAnswer(this.plan.subject);
    try {
      if (reply.status === 304 && revalidation && Object.keys(validators).length > 0) {
        const { headers, notes } = revalidation.renew(stale.head, reply);
        const head = { status: stale.head.status, headers, notes, checkedAtMs: askedAtMs };
        await Promise.all([this.#grantLeader(), stale.renew(head)]);
        this.#parts.fills.noteConfirmed(this.#askingId, stale.bodyId, askedAt);
        this.#answer(() => ({ kind: 'renewed', head, bodyId: stale.bodyId }));
        return false;
      }
      const admission = source.admit(reply, askedAtMs);
      const target = { ...this.#parts, plan: this.plan, address: this.plan.address, key, askedAtMs };
      const writer = 'declined' in admission ? admission.declined : await EntryWriter.begin(target, admission);
      if (writer instanceof EntryWriter) return await this.#take(reply, writer);
      if (!('declined' in admission)) await this.#forgetStale();
      if (this.plan.access) await this.#parts.grants.dropIfRefused(this.plan.access, reply.status);
      this.#relayed = this.#waiters.length > 0;
      this.#decline(writer, reply);
      return false;
    } finally {
      if (!this.#relayed) closeBody(reply.body);
    }
  }

  async #take(reply: Reply, writer: EntryWriter): Promise<boolean> {
    const { source, key } = this.#options;
    const { fills } = this.#parts;
    const { signal } = this.#aborter;
    this.writer = writer;
    signal.throwIfAborted();
    signal.addEventListener('abort', () => closeBody(reply.body));
    if (writer.shareable) await this.#share(writer);
    for await (const chunk of chunksOf(reply.body)) {
      const hadRoom = !writer.spool.overflowed;
      await writer.write(chunk).finally(() => hadRoom && writer.spool.overflowed && this.#forgetStale());
      if (writer.shareable && this.#waiters.length > 0) await this.#share(writer);
    }
    const declined = await writer.end();
    closeBody(reply.body);
    if (declined !== undefined) {
      if (this.#waiters.length === 0) return false;
      this.#declineBody(declined, writer);
      return false;
    }
    if (this.#waiters.length > 0) await this.#share(writer);
    if (source.confirm && !(await source.confirm(signal))) return false;
    // A newer fill has taken this one's place, and this older body must not overwrite it.
    const isCurrent = (): boolean => fills.streaming.get(key.id) === writer && !signal.aborted;
    const stored = isCurrent() && (await writer.commit(isCurrent));
    if (!stored && isCurrent()) await this.#forgetStale();
    return stored;
  }

  /** The newer body will not be stored, and the one that it would have replaced must not come back in an outage. */
  async #forgetStale(): Promise<void> {
    const { stale, key } = this.#options;
    if (!stale || !this.plan.freshness?.survivesOutage(stale.head, Date.now())) return;
    await forgetBody(this.#parts, key, stale);
  }

  async #share(writer: EntryWriter): Promise<void> {
    const { key } = this.#options;
    const { fills } = this.#parts;
    if (writer.head.status < 300) await this.#grantLeader();
    this.#aborter.signal.throwIfAborted();
    const rival = fills.streaming.get(key.id);
    const newest = !rival || rival.head.checkedAtMs <= writer.head.checkedAtMs;
    if (newest && !this.#transient) fills.streaming.set(key.id, writer);
    if (this.plan.freshness?.batched) fills.noteConfirmed(this.#askingId, writer.bodyId, this.attempts.askedAt);
    this.#answer(({ wanted }) => ({
      kind: 'shared',
      cause: this.#cause,
      held: bodyInFill(this.#parts, key, writer, wanted),
    }));
  }

  async #grantLeader(): Promise<void> {
    const { access } = this.plan;
    if (access && this.#options.source.checksAccess) await this.#parts.grants.grant(access, this.attempts.askedAtMs);
  }

  #decline(reason: string, reply: Reply): void {
    const { status, body } = reply;
    // A redirect may be rewritten for the leader's address, and so may the refusal of an entry that is not one login's.
    // A 429 says only that the leader could wait no longer.
    const repeatable =
      status >= 400 && status !== 429 && Buffer.isBuffer(body) && this.plan.address.privateTo !== undefined;
    const copy = { status, headers: filterHeaders(reply.headers, (name) => name !== 'set-cookie'), body };
    this.#answer(({ sameRequest }, leader) => {
      const theirs = leader ? reply : sameRequest && repeatable && copy;
      return { kind: 'declined', reason, status, ...(theirs && { reply: theirs }) };
    });
  }

  /** A whole body that is not to be stored, such as a round of git's negotiation. */
  #declineBody(reason: string, { head, spool, declined }: EntryWriter): void {
    this.#answer(({ sameRequest }, leader) => {
      const content =
        leader || (sameRequest && declined !== undefined && !spool.overflowed) ? spool.follow() : undefined;
      const reply = content && { ...head, body: bodyStream(content.read(), content.close) };
      return { kind: 'declined', reason, status: head.status, ...(reply && { reply }) };
    });
  }

  #answer(answerFor: (waiter: Waiter, leader: boolean) => FillAnswer): void {
    const { asking } = this.#parts.fills;
    if (asking.get(this.#askingId) === this) asking.delete(this.#askingId);
    for (const [index, waiter] of this.#waiters.splice(0).entries()) waiter.resolve(answerFor(waiter, index === 0));
  }
}

/** For an answer that nobody will read. */
export function discardAnswer(answer: FillAnswer): void {
  if (answer.kind === 'shared') answer.held.content.close();
  if (answer.kind === 'declined' && answer.reply) closeBody(answer.reply.body);
}
