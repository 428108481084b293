/** How each origin is answering this replica, judged by its latest answers. Nothing here sends it a request. */
import { STATUS_CODES } from 'node:http';
import { LRUCache } from 'lru-cache';
import { MINUTE_MS, SECOND_MS } from '../base/units.ts';
import type { Events, OriginRequestEvent, OriginSubject } from './events.ts';
import { hostOf, shortened } from './traffic.ts';

/** Worst first. An `idle` origin has not been asked of late. */
export const ORIGIN_STATES = ['down', 'throttling', 'failing', 'ok', 'idle'] as const;
export type OriginState = (typeof ORIGIN_STATES)[number];

export interface OriginHealth {
  readonly origin: string;
  readonly state: OriginState;
  readonly sinceMs: number | undefined;
  readonly lastError: { readonly text: string; readonly atMs: number } | undefined;
  readonly requestsPerMinute: number;
  /** When the longest pause that it has asked for ends, if that is still to come. */
  readonly pausedUntilMs: number | undefined;
  /** Requests that are held back for its rate limit, its budget or a place for a fill. */
  readonly waiting: number;
}

type Verdict = 'ok' | 'failed' | 'limited';

const JUDGED_ANSWERS = 20;
/** This many failures in a row are an outage, and among the judged answers they are a fault. */
const FAILURES = 3;
/** How long failures count while other answers succeed. */
const TROUBLE_LASTS_MS = MINUTE_MS;
const IDLE_AFTER_MS = 10 * MINUTE_MS;
const MAX_UNLISTED_ORIGINS = 50;

class OriginWatch {
  lastError: OriginHealth['lastError'];
  waiting = 0;
  pausedUntilMs = 0;
  /** Oldest first. */
  #answers: { readonly verdict: Verdict; readonly atMs: number }[] = [];
  #limitedUntilMs = 0;
  #state: OriginState = 'idle';
  #sinceMs: number | undefined;
  /** Requests in each of the last 60 seconds that had any. */
  readonly #bySecond = new Map<number, number>();

  countRequest(nowMs: number): void {
    const second = Math.floor(nowMs / SECOND_MS);
    if (!this.#bySecond.has(second)) this.#forgetSecondsBefore(second - 59);
    this.#bySecond.set(second, (this.#bySecond.get(second) ?? 0) + 1);
  }

  note(verdict: Verdict, nowMs: number, error?: string): void {
    this.#update(nowMs);
    if (this.#state === 'idle') this.#answers = [];
    if (this.#answers.push({ verdict, atMs: nowMs }) > JUDGED_ANSWERS) this.#answers.shift();
    if (error !== undefined) this.lastError = { text: shortened(error), atMs: nowMs };
    if (verdict === 'limited') this.#limitedUntilMs = nowMs + TROUBLE_LASTS_MS;
    this.#update(nowMs);
  }

  health(origin: string, nowMs: number): OriginHealth {
    this.#update(nowMs);
    this.#forgetSecondsBefore(Math.floor(nowMs / SECOND_MS) - 59);
    const requestsPerMinute = [...this.#bySecond.values()].reduce((sum, count) => sum + count, 0);
    return {
      origin,
      state: this.#state,
      sinceMs: this.#sinceMs,
      lastError: this.lastError,
      requestsPerMinute,
      waiting: this.waiting,
      pausedUntilMs: this.pausedUntilMs > nowMs ? this.pausedUntilMs : undefined,
    };
  }

  #forgetSecondsBefore(first: number): void {
    for (const second of this.#bySecond.keys()) if (second < first) this.#bySecond.delete(second);
  }

  #update(nowMs: number): void {
    const state = this.#judge(nowMs);
    if (state === this.#state) return;
    const lastAtMs = this.#answers.at(-1)?.atMs;
    // An outage began with the first failure of the run that showed it.
    const runStart = this.#answers[this.#answers.findLastIndex(({ verdict }) => verdict !== 'failed') + 1];
    this.#sinceMs = state === 'idle' ? lastAtMs : state === 'down' ? runStart?.atMs : nowMs;
    this.#state = state;
  }

  #judge(nowMs: number): OriginState {
    const last = this.#answers.at(-1);
    const paused = nowMs < this.pausedUntilMs;
    if (!last || (!paused && nowMs - last.atMs >= IDLE_AFTER_MS)) return 'idle';
    if (this.#answers.slice(-FAILURES).every(({ verdict }) => verdict === 'failed')) return 'down';
    if (paused || last.verdict === 'limited' || nowMs < this.#limitedUntilMs) return 'throttling';
    const failures = this.#answers.filter(
      ({ verdict, atMs }) => verdict === 'failed' && nowMs - atMs < TROUBLE_LASTS_MS,
    );
    return failures.length >= FAILURES ? 'failing' : 'ok';
  }
}

function statusText(status: number): string {
  return `${status} ${STATUS_CODES[status] ?? ''}`.trim();
}

function verdictOf({ status }: OriginRequestEvent): Verdict {
  if (status === 429) return 'limited';
  // A 501 says that the origin lacks a feature, and nothing of its health.
  return status === 0 || (status >= 500 && status !== 501) ? 'failed' : 'ok';
}

/** The `known` origins are always there. Any other appears once it has answered, so a mistyped host raises no alarm. */
export function watchOrigins(
  events: Events,
  known: () => readonly string[],
  now: () => number = Date.now,
): () => OriginHealth[] {
  const listed = new Map(known().map((name) => [name, new OriginWatch()]));
  const unlisted = new LRUCache<string, OriginWatch>({ max: MAX_UNLISTED_ORIGINS });

  function watchOf(subject: OriginSubject, answered: boolean): OriginWatch | undefined {
    const name = shortened(hostOf(subject));
    const watch = listed.get(name) ?? unlisted.get(name);
    return watch || !answered ? watch : unlisted.set(name, new OriginWatch()).get(name);
  }

  events.on('originRequest', (request) => {
    const { status, error } = request;
    const watch = watchOf(request, status !== 0);
    watch?.countRequest(now());
    // With neither, the client left before the origin had answered.
    if (status === 0 && error === undefined) return;
    const verdict = verdictOf(request);
    watch?.note(verdict, now(), verdict === 'ok' ? undefined : (error ?? statusText(status)));
  });
  events.on('originLimited', (subject, { untilMs, status }) => {
    const watch = watchOf(subject, true) as OriginWatch;
    watch.note('limited', now(), status === 200 ? "a rate limit in git's own error" : statusText(status));
    watch.pausedUntilMs = Math.max(watch.pausedUntilMs, untilMs);
  });
  events.on('originWait', (subject, change) => {
    const watch = watchOf(subject, false);
    // An unlisted origin may have come into the list during the wait.
    if (watch) watch.waiting = Math.max(0, watch.waiting + change);
  });
  events.on('originBodyEnded', (subject, _, error) => {
    if (error !== undefined) watchOf(subject, false)?.note('failed', now(), error);
  });
  events.on('configApplied', () => {
    const names = known();
    for (const name of listed.keys()) if (!names.includes(name)) listed.delete(name);
    for (const name of names) {
      listed.set(name, listed.get(name) ?? unlisted.get(name) ?? new OriginWatch());
      unlisted.delete(name);
    }
  });
  return () => [...listed, ...unlisted].map(([name, watch]) => watch.health(name, now()));
}
