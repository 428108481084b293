/**
 * Remembers which requests origins are limiting. A pause covers one login, and no more of its requests than the origin's
 * answers show to be limited: Docker Hub limits the GET of a manifest, and neither its HEAD nor a layer.
 */
import { LRUCache } from 'lru-cache';
import { hashParts } from '../base/hash.ts';
import type { Reply, ReplyHead } from '../base/http.ts';
import { MINUTE_MS } from '../base/units.ts';
import { Pause } from './pause.ts';
import { limitsLogin, outlastsBackOff, statedWaitMs } from './rate-limits.ts';

const MAX_PAUSES = 10_000;
const WIDENED_MS = 10 * MINUTE_MS;
/** An API counts apart what is under `/repos`, `/search` and `/graphql`, and its host may serve other things too. */
const API_SECTION = /^(\/api(\/v\d+)?)?\/[^/]*/;

/** What a protocol knows of its origins' rate limits. Each name stands for a set of requests to one host. */
export interface LimitRules {
  /** What any refusal covers. The default is the request's method and URL. */
  readonly narrow?: string;
  /** What a limit on the login covers. The default is the section of an API that the URL is in. */
  readonly wide?: string;
  /** Refusals in two `narrow` sets at once show that the limit is on the login, though neither says so. */
  readonly widens?: boolean;
  /** For a limit that comes with status 200. `read` gives the answer back, or a 429 in its place. */
  readonly inBody?: { readonly covers: string; read(reply: Reply): Promise<Reply> };
}

/** The keys of the pauses that a request would be under. */
export interface PauseKeys {
  readonly narrow: string;
  readonly wide: string;
  readonly inBody: string | undefined;
  readonly widens: boolean;
}

export interface LimitAnswer extends ReplyHead {
  readonly inBody: boolean;
  /** It came from where a redirect led, which says nothing of the login. */
  readonly redirected: boolean;
}

export function pauseKeys(method: string, url: URL, login: string, rules: LimitRules = {}): PauseKeys {
  const keyOf = (kind: string, name: string): string => hashParts([url.origin, login, kind, name]);
  return {
    narrow: keyOf('narrow', rules.narrow ?? `${method} ${url.href}`),
    wide: keyOf('wide', rules.wide ?? API_SECTION.exec(url.pathname)?.[0] ?? ''),
    inBody: rules.inBody && keyOf('body', rules.inBody.covers),
    widens: rules.widens ?? false,
  };
}

export class Throttle {
  readonly #pauses = new LRUCache<string, Pause>({ max: MAX_PAUSES });
  /** The narrow pause that was last closed within each wide set. */
  readonly #lastNarrow = new LRUCache<string, Pause>({ max: MAX_PAUSES });
  /** Wide sets whose limit has lately turned out to be on the login, which need not be found out each time. */
  readonly #widened = new LRUCache<string, true>({ max: MAX_PAUSES, ttl: WIDENED_MS });

  pausesOver({ narrow, wide, inBody }: PauseKeys): Pause[] {
    return [narrow, inBody, wide].flatMap((key) => (key && this.#current(key)) || []);
  }

  /** `sentAt` is by `performance.now()`. */
  noteLimit(keys: PauseKeys, answer: LimitAnswer, sentAt: number): void {
    const key = answer.inBody && keys.inBody ? keys.inBody : this.#isWide(keys, answer) ? keys.wide : keys.narrow;
    const pause = this.#current(key) ?? new Pause();
    this.#pauses.set(key, pause);
    if (keys.widens && key === keys.narrow) this.#lastNarrow.set(keys.wide, pause);
    const statedMs = statedWaitMs(answer);
    pause.noteRefusal({ sentAt, statedMs, lasting: statedMs === 0 && outlastsBackOff(answer) });
  }

  #isWide({ narrow, wide, widens }: PauseKeys, answer: LimitAnswer): boolean {
    if (answer.redirected) return false;
    if (limitsLogin(answer)) return true;
    const other = this.#lastNarrow.get(wide);
    if (widens && other?.closed && other !== this.#current(narrow)) this.#widened.set(wide, true);
    return this.#widened.has(wide);
  }

  #current(key: string): Pause | undefined {
    const pause = this.#pauses.get(key);
    if (!pause?.over) return pause;
    this.#pauses.delete(key);
    return undefined;
  }
}
