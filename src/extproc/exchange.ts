/**
 * The hook's side of one HTTP request. It never waits for an origin, and ends in one of four ways:
 *
 *   answer   the hook has the whole of a small reply
 *   stream   Envoy takes the request to the stream port, with a ticket
 *   forward  Envoy takes it to the origin, and the hook only labels the answer
 *   record   as forward, and the hook copies the answer into the store
 *
 * ext_proc cannot send a large body with back-pressure, which is why `stream` exists.
 */
import { withDeadline } from '../base/async.ts';
import { CacheError } from '../base/errors.ts';
import { contentLength, type HeaderMap, NO_BYTES } from '../base/http.ts';
import { KIB } from '../base/units.ts';
import { MAX_ANSWER_BYTES } from '../engine/engine.ts';
import type { Tap } from '../engine/observation.ts';
import type { Answer, BodyPlan, CachePlan, Outcome, Plan } from '../engine/plan.ts';
import { cacheStatus, headersWithStatus, wantsWholeBody } from '../engine/present.ts';
import { bodyInMemory, bodyTooLarge } from '../engine/request-body.ts';
import { answerHeaders, unrepeated } from '../listener/answer-headers.ts';
import { usableChallenges } from '../listener/connection-login.ts';
import {
  CLIENT_LEFT_STATUS,
  type Ending,
  type ListenerContext,
  mayBeLent,
  reportRequest,
  subjectDigest,
} from '../listener/context.ts';
import { HASH_HEADER, ROUTE_HEADER, STREAM_ROUTE, TICKET_HEADER } from '../listener/ticket.ts';
import { noteIrregularServer } from '../origin/irregular-servers.ts';
import { isRateLimit } from '../origin/rate-limits.ts';
import { errorPlan } from '../protocols/router.ts';
import { type AdmittedRequest, admit } from './admission.ts';
import { type EnvoyMessage, type HeadersMessage, type HookMessage, immediateResponse, proceed } from './messages.ts';

/** Envoy answers 413 above its buffer limit, which is this in Envoy Gateway. Larger bodies go to the stream port. */
const MAX_BUFFERED_BODY_BYTES = 32 * KIB;

/** A step that takes longer is left to the stream port. Past Envoy's 5 s, the request would fail or skip the cache. */
const MAX_STEP_MS = 1500;

function inTime<T>(step: T | Promise<T>): T | Promise<T | undefined> {
  return step instanceof Promise ? withDeadline<T | undefined>(step, MAX_STEP_MS, () => undefined) : step;
}

type RequestPhase = 'requestHeaders' | 'requestBody';

interface AtOrigin {
  readonly kind: 'at-origin';
  readonly tap: Tap | undefined;
  outcome: Outcome;
  status: number;
  headers: HeaderMap;
  bytes: number;
}

type State =
  { readonly kind: 'deciding' | 'over' } | { readonly kind: 'awaiting-body'; readonly plan: BodyPlan } | AtOrigin;

export class Exchange {
  readonly #context: ListenerContext;
  #state: State = { kind: 'deciding' };
  #admission: AdmittedRequest | undefined;
  #hasBody = false;

  constructor(context: ListenerContext) {
    this.#context = context;
  }

  /** The hook wants to hear no more of this request. */
  get over(): boolean {
    return this.#state.kind === 'over';
  }

  get path(): string | undefined {
    return this.#admission?.request.path;
  }

  /** Call with one message at a time. */
  async receive(message: EnvoyMessage): Promise<HookMessage> {
    const state = this.#state;
    if (message.kind === 'requestHeaders' && !this.#admission) {
      const admission = await admit(this.#context, message);
      this.#admission = admission;
      this.#hasBody = !message.endOfStream;
      if (admission.denial) return this.#answer(errorPlan(admission.match, admission.denial), admission.policyError);
      return this.#decide('requestHeaders', () => admission.match.plan());
    }
    if (message.kind === 'requestBody' && state.kind === 'awaiting-body') {
      const whole = message.body.length === contentLength(this.#admitted.request.headers);
      return whole
        ? this.#decide('requestBody', () => state.plan.next(bodyInMemory(message.body)))
        : this.#stream('requestBody');
    }
    if (message.kind === 'responseHeaders' && state.kind === 'at-origin')
      return this.#onResponseHeaders(state, message);
    if (message.kind === 'responseBody' && state.kind === 'at-origin') {
      state.bytes += message.body.length;
      await state.tap?.write(message.body);
      if (message.endOfStream) await this.#endAtOrigin(state);
      return proceed(message.kind);
    }
    if (message.kind === 'responseTrailers' && state.kind === 'at-origin') {
      await this.#endAtOrigin(state);
      return proceed(message.kind);
    }
    // Going on would let a request past the hook undecided.
    throw new Error(
      `Envoy sent ${message.kind} unasked; the filter needs allow_mode_override: true and request_header_mode: SEND`,
    );
  }

  /** Envoy has closed the stream, which it does after a success too. */
  close(): void {
    const state = this.#state;
    if (state.kind !== 'at-origin') return;
    state.tap?.abort();
    this.#finishAtOrigin(state, new CacheError('cut-short', 'the client or the origin left before the end'));
  }

  get #admitted(): AdmittedRequest {
    return this.#admission as AdmittedRequest;
  }

  get #mayRecord(): boolean {
    return this.#admitted.direct && this.#admitted.match.origin?.config?.fill === 'record';
  }

  /** Off a route that leads to the origin, it is the stream port that observes. */
  get #observing(): boolean {
    const { direct, match, line } = this.#admitted;
    return direct && match.origin?.config?.mode === 'observe' && line.method !== 'CONNECT';
  }

  async #decide(phase: RequestPhase, makePlan: () => Plan | Promise<Plan>): Promise<HookMessage> {
    try {
      const plan = await inTime(makePlan());
      if (!plan) return this.#stream(phase);
      if (this.#observing && plan.kind !== 'read-body') return this.#observe(phase, plan);
      switch (plan.kind) {
        case 'reply':
          return plan.reply.status >= 400 || this.#fitsAnswer(plan) ? this.#answer(plan) : this.#stream(phase);
        case 'pass':
          return plan.forwardable && this.#admitted.direct && phase === 'requestHeaders'
            ? this.#toOrigin(phase, { result: 'pass', reason: plan.reason }, undefined)
            : this.#stream(phase);
        case 'read-body':
          return await this.#askForBody(plan);
        case 'cache':
          return await this.#lookUp(phase, plan);
        case 'deferred':
          return this.#stream(phase);
      }
    } catch (error) {
      return this.#observing ? this.#observe(phase) : this.#answer(errorPlan(this.#admitted.match, error), error);
    }
  }

  async #askForBody(plan: BodyPlan): Promise<HookMessage> {
    if (!this.#hasBody) return this.#decide('requestHeaders', () => plan.next(bodyInMemory(NO_BYTES)));
    const length = contentLength(this.#admitted.request.headers);
    if (length !== undefined && length > plan.limitBytes) throw bodyTooLarge(plan.limitBytes);
    if (!length || length > MAX_BUFFERED_BODY_BYTES) return this.#stream('requestHeaders');
    this.#state = { kind: 'awaiting-body', plan };
    // Envoy takes a new mode only in answer to headers, so a recording has to be provided for now.
    return proceed('requestHeaders', {
      interest: { requestBody: true, responseHeaders: this.#mayRecord || this.#observing },
    });
  }

  /** Forwards whatever the plan says, unless the cache itself refuses the request's very form. */
  #observe(phase: RequestPhase, plan?: Plan): HookMessage {
    if (plan?.kind === 'reply' && plan.outcome.reason === 'bad-path') return this.#answer(plan);
    const cacheable = plan?.kind === 'deferred' ? plan.estimate?.() : plan?.kind === 'cache' ? plan : undefined;
    const tap =
      cacheable && wantsWholeBody(this.#admitted.request) ? this.#context.engine.observer.tap(cacheable) : undefined;
    return this.#toOrigin(phase, { result: 'pass', reason: 'observed' }, tap);
  }

  async #lookUp(phase: RequestPhase, plan: CachePlan): Promise<HookMessage> {
    const { request } = this.#admitted;
    if (!wantsWholeBody(request)) return this.#stream(phase);
    const looking = this.#context.engine.lookup(plan, request, this.#mayRecord);
    const look = await inTime(looking);
    if (!look) {
      looking.then((late) => late.kind === 'record' && late.recording.abort()).catch(() => {});
      return this.#stream(phase);
    }
    if (look.kind === 'record') return this.#toOrigin(phase, { result: 'miss', reason: 'recorded' }, look.recording);
    return look.kind === 'answer' && this.#fitsAnswer(look.answer) ? this.#answer(look.answer) : this.#stream(phase);
  }

  /** Envoy takes the length and type off an immediate response that has no body, and knows only the usual statuses. */
  #fitsAnswer({ reply: { status, headers, body } }: Answer): boolean {
    const small = Buffer.isBuffer(body) && body.length > 0 && body.length <= MAX_ANSWER_BYTES;
    return small && status === 200 && 'content-type' in headers && this.#admitted.request.method !== 'HEAD';
  }

  #answer(answer: Answer, error?: unknown): HookMessage {
    const { status } = answer.reply;
    const body = answer.reply.body as Buffer;
    const headers = Object.assign(headersWithStatus(answer), answerHeaders(this.#admitted, answer.reply.headers));
    if (this.#admitted.request.method !== 'HEAD') headers['content-length'] = String(body.length);
    this.#finish({ via: 'answer', outcome: answer.outcome, status, bytes: body.length, error });
    return immediateResponse(status, headers, body, `cachew_${answer.outcome.reason}`);
  }

  #stream(phase: RequestPhase): HookMessage {
    if (this.#observing) return this.#observe(phase);
    const { line, claims, withheld } = this.#admitted;
    const judged = { subject: subjectDigest(this.#admitted), unlent: !mayBeLent(this.#context, this.#admitted) };
    this.#state = { kind: 'over' };
    const set = {
      [ROUTE_HEADER]: STREAM_ROUTE,
      [HASH_HEADER]: judged.subject,
      [TICKET_HEADER]: this.#context.tickets.issue(line, { ...claims, ...judged }),
    };
    return proceed(phase, { set, remove: withheld.filter((name) => !(name in set)), reroute: true });
  }

  #toOrigin(phase: RequestPhase, outcome: Outcome, tap: Tap | undefined): HookMessage {
    if (this.#admitted.line.method === 'CONNECT') {
      // It goes no further than Envoy, and each request inside it comes to the hook by itself.
      this.#finish({ via: 'forward', outcome: { ...outcome, result: 'reply' }, status: 200, bytes: 0 });
      return proceed(phase);
    }
    this.#state = { kind: 'at-origin', tap, outcome, status: CLIENT_LEFT_STATUS, headers: {}, bytes: 0 };
    const remove = [...this.#admitted.withheld, ...(tap ? ['accept-encoding'] : [])];
    return proceed(phase, { remove, interest: phase === 'requestHeaders' ? { responseHeaders: true } : undefined });
  }

  async #onResponseHeaders(state: AtOrigin, message: HeadersMessage): Promise<HookMessage> {
    const { pseudo, endOfStream } = message;
    const repaired = unrepeated(message.headers);
    const headers = { ...message.headers, ...repaired };
    state.status = Number(pseudo[':status']);
    state.headers = headers;
    const { origin } = this.#admitted.match;
    // Envoy times every answer that it could read, and its own 502 is for one that it could not.
    if (origin && state.status === 502 && !('x-envoy-upstream-service-time' in headers))
      noteIrregularServer(origin.url);
    const tapped = await state.tap?.begin({ status: state.status, headers });
    state.outcome = tapped?.outcome ?? state.outcome;
    const set = { 'cache-status': cacheStatus(state.outcome, headers['cache-status']), ...usableChallenges(headers) };
    Object.assign(set, repaired, answerHeaders(this.#admitted, headers));
    if (tapped?.wantsBody && !endOfStream) return proceed('responseHeaders', { set, interest: { responseBody: true } });
    state.bytes = endOfStream ? 0 : (contentLength(headers) ?? 0);
    await this.#endAtOrigin(state);
    return proceed('responseHeaders', { set });
  }

  async #endAtOrigin(state: AtOrigin): Promise<void> {
    await state.tap?.end();
    this.#finishAtOrigin(state, undefined);
  }

  /** Envoy's own requests to an origin count among the origin's traffic too. */
  #finishAtOrigin({ tap, outcome, status, headers, bytes }: AtOrigin, error: CacheError | undefined): void {
    const { protocol, repository, origin } = this.#admitted.match;
    const subject = { protocol, repository, origin: origin?.name ?? 'unlisted' };
    this.#context.events.emit('originRequest', {
      ...subject,
      status: status === CLIENT_LEFT_STATUS ? 0 : isRateLimit({ status, headers }) ? 429 : status,
      headers,
    });
    this.#context.events.emit('originBytes', subject, bytes);
    this.#context.events.emit('originBodyEnded', subject, bytes);
    this.#finish({ via: tap ? 'record' : 'forward', outcome, status, bytes, error });
  }

  #finish(ending: Ending): void {
    this.#state = { kind: 'over' };
    reportRequest(this.#context, this.#admitted, ending);
  }
}
