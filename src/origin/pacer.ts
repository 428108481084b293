/**
 * Decides when a request is sent, and sends it again after a rate limit. Each attempt waits for the pauses that cover it,
 * then for a place if it is a fill, and then for the origin's budget. It holds no place while it is paused.
 *
 * A pause may begin during any of those waits, so that is checked last, with nothing awaited between it and sending.
 */
import { LRUCache } from 'lru-cache';
import type { CallerPath, ReleasePlace } from '../base/fair-queue.ts';
import { hashParts } from '../base/hash.ts';
import { bodyStream, closeBody, type HeaderMap, isRepeatable, type Reply } from '../base/http.ts';
import { SECOND_MS } from '../base/units.ts';
import type { Events, OriginSubject } from '../telemetry/events.ts';
import { waitsOf } from '../telemetry/waits.ts';
import { Attempts } from './attempts.ts';
import { type Allowance, Budget } from './budget.ts';
import { demandOf, isWanted } from './demand.ts';
import { FillPlaces } from './fill-places.ts';
import { credentialOf } from './forwarding.ts';
import type { ListedOrigin } from './origins.ts';
import type { EndTurn, Patience } from './pause.ts';
import { isRateLimit, pausedReply } from './rate-limits.ts';
import type { OriginReply, OriginRequest } from './request.ts';
import { type PauseKeys, pauseKeys, Throttle } from './throttle.ts';

/** In all, for one request of a client's. It outlasts two limits of a minute each. */
const MAX_WAIT_MS = 150 * SECOND_MS;
const MAX_WAITING_REQUESTS = 10_000;
const MAX_ORIGINS_WITH_FILLS = 10_000;

/** A request whose address has been checked. */
export interface PacedRequest {
  readonly request: OriginRequest;
  readonly url: URL;
  readonly owner: ListedOrigin | undefined;
  /** Makes one attempt. It calls `beforeHop` before each further request that a redirect leads to. */
  send(headers: HeaderMap, beforeHop: (owner: ListedOrigin | undefined) => Promise<void>): Promise<OriginReply>;
}

interface Pending extends PacedRequest {
  readonly patience: Patience;
  readonly attempts: Attempts;
  readonly caller: CallerPath;
  /** What is only relayed is under no pause, and its answer is the client's to act on. */
  readonly keys: PauseKeys | undefined;
}

function subjectOf({ request, owner }: PacedRequest): OriginSubject {
  return { ...request.subject, origin: owner?.name ?? 'unlisted' };
}

/** Envoy ends a request that is silent for `idle-timeout`, and the origin must still have time to answer. */
export function longestWaitMs(idleTimeoutMs: number): number {
  return Math.min(MAX_WAIT_MS, idleTimeoutMs / 2);
}

function ownReply(reply: Reply): OriginReply {
  return { ...reply, redirects: [], framed: true };
}

/** A success holds its place until its body is closed. */
function holdingPlace(reply: OriginReply, release: ReleasePlace): OriginReply {
  const { body, status } = reply;
  // A caller may keep a refusal open while it asks again with a login, and must not wait for its own place.
  if (Buffer.isBuffer(body) || status >= 300) release();
  if (Buffer.isBuffer(body)) return reply;
  const close = (): void => {
    body.close();
    release();
  };
  return { ...reply, body: bodyStream(body, close) };
}

export class Pacer {
  readonly #idleTimeoutMs: number;
  readonly #events: Events;
  readonly #throttle = new Throttle();
  readonly #budgets = new Map<ListedOrigin, Budget>();
  readonly #fillPlaces = new LRUCache<string, FillPlaces>({
    max: MAX_ORIGINS_WITH_FILLS,
    memoMethod: (host) => new FillPlaces(host),
  });
  #waiting = 0;

  constructor(idleTimeoutMs: number, events: Events) {
    this.#events = events;
    this.#idleTimeoutMs = idleTimeoutMs;
  }

  /** A limit that is not waited out comes back as a 429, whatever form it had. */
  async run(paced: PacedRequest): Promise<OriginReply> {
    const pending = this.#pendingOf(paced);
    for (;;) {
      const turns: EndTurn[] = [];
      try {
        const reply = (await this.#waitOutPauses(pending, turns)) ?? (await this.#attempt(pending));
        if (reply) return reply;
      } finally {
        for (const end of turns) end();
      }
    }
  }

  #pendingOf(paced: PacedRequest): Pending {
    const { method, headers, signal, subject, throttledAs, limits, waits } = paced.request;
    const demand = demandOf(signal);
    const login = throttledAs ?? credentialOf(headers);
    const relayed = throttledAs === undefined && !subject.repository;
    const longestMs = this.#waiting < MAX_WAITING_REQUESTS ? longestWaitMs(this.#idleTimeoutMs) : 0;
    return {
      ...paced,
      patience: {
        untilMs: (demand?.sinceMs ?? Date.now()) + longestMs,
        urgent: demand?.urgent === true || waits === 'never' || (!demand && !waits),
        last: waits === 'last',
        signal,
        wanted: () => !signal?.aborted && (!signal || demand?.sinceMs === undefined || isWanted(signal)),
      },
      attempts: demand?.attempts ?? paced.request.attempts ?? new Attempts(),
      caller: [demand?.client ?? '', hashParts([login])],
      keys: relayed ? undefined : pauseKeys(method, paced.url, login, limits),
    };
  }

  async #wait<T>(pending: Pending, wait: Promise<T>, cause: 'pause' | 'queue'): Promise<T> {
    const { attempts, request } = pending;
    this.#waiting++;
    this.#events.emit('originWait', subjectOf(pending), 1);
    try {
      return await waitsOf(request.signal).inQueue(attempts.during(wait, cause));
    } finally {
      this.#waiting--;
      this.#events.emit('originWait', subjectOf(pending), -1);
    }
  }

  /** Gives the answer for a request that cannot wait. */
  async #waitOutPauses(pending: Pending, turns: EndTurn[]): Promise<OriginReply | undefined> {
    const { keys, patience, url } = pending;
    const pauses = keys ? this.#throttle.pausesOver(keys) : [];
    const refusal = (): OriginReply =>
      ownReply(pausedReply(url.host, Math.max(...pauses.map(({ untilMs }) => untilMs)) - Date.now()));
    if (!pauses.every((pause) => pause.admits(patience))) return refusal();
    for (const pause of pauses) {
      const end = await this.#wait(pending, pause.turn(patience), pause.closed ? 'pause' : 'queue');
      if (!end) return refusal();
      turns.push(end);
    }
    return undefined;
  }

  /** `undefined` means that the request must wait for a pause, and then be tried again. */
  async #attempt(pending: Pending): Promise<OriginReply | undefined> {
    const { request, url } = pending;
    if (this.#isPaused(pending)) return undefined;
    const signedIn = await request.signIn?.();
    if (signedIn?.refusal) return ownReply(signedIn.refusal);
    const headers = { ...request.headers, ...signedIn?.headers };
    const takePlace = (): Promise<ReleasePlace> =>
      this.#fillPlaces.memo(url.host).take(pending.caller, this.#idleTimeoutMs, request.signal);
    const release = request.fill ? await this.#wait(pending, takePlace(), 'queue') : undefined;
    let reply: OriginReply | undefined;
    try {
      const allowance = await this.#allowance(pending, pending.owner);
      if (this.#isPaused(pending)) {
        allowance?.cancel();
        return undefined;
      }
      allowance?.spend();
      reply = await this.#send(pending, headers);
      return reply && release ? holdingPlace(reply, release) : reply;
    } finally {
      if (!reply) release?.();
    }
  }

  #isPaused({ keys }: Pending): boolean {
    return keys !== undefined && this.#throttle.pausesOver(keys).some(({ closed }) => closed);
  }

  async #allowance(pending: Pending, owner: ListedOrigin | undefined): Promise<Allowance | undefined> {
    const perMinute = owner?.config.requestsPerMinute;
    if (!owner || perMinute === undefined) return undefined;
    const budget = this.#budgets.get(owner) ?? new Budget(owner.name, perMinute);
    this.#budgets.set(owner, budget);
    return this.#wait(pending, budget.take(pending.caller, pending.patience), 'queue');
  }

  async #send(pending: Pending, headers: HeaderMap): Promise<OriginReply | undefined> {
    const { request, keys, attempts, patience } = pending;
    const sentAt = performance.now();
    attempts.noteSent();
    const answer = await pending.send(headers, async (owner) => (await this.#allowance(pending, owner))?.spend());
    if (!keys) return answer;
    const inBody = answer.status === 200 ? request.limits?.inBody : undefined;
    const reply = inBody ? { ...answer, ...(await inBody.read(answer)) } : answer;
    if (!isRateLimit(reply)) {
      for (const pause of this.#throttle.pausesOver(keys)) pause.noteAnswer(sentAt);
      return reply;
    }
    attempts.noteTurnedAway();
    const found = { ...reply, inBody: inBody !== undefined, redirected: reply.redirects.length > 0 };
    this.#throttle.noteLimit(keys, found, sentAt);
    const untilMs = Math.max(...this.#throttle.pausesOver(keys).map((pause) => pause.untilMs));
    this.#events.emit('originLimited', subjectOf(pending), { untilMs, status: answer.status });
    const waits = this.#throttle.pausesOver(keys).every((pause) => pause.admits(patience));
    if (!waits || !isRepeatable(request.body)) return { ...reply, status: 429 };
    closeBody(reply.body);
    return undefined;
  }
}
