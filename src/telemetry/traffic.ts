/** What a request counts as. The history and the metrics both go by these rules, so that they agree. */
import type { OriginSubject, RequestEvent, RequestKind, Result } from './events.ts';

const OWN_PROTOCOLS = new Set(['health', 'metrics', 'admin', 'webhook', 'api']);
/** The cache's own answers that stand for one of the origin's. */
const STAND_INS = new Set(['remembered', 'ping', 'token']);
/** Connections that the cache only joins. It sees no requests in them, and saves nothing. */
export const SPLICED: ReadonlySet<string> = new Set(['tunnel', 'websocket']);
/** A team's name is a metric label, so further ones share one. */
export const MAX_TEAMS = 100;
const MAX_NAME_CHARACTERS = 200;

/** Health checks, scrapes, the status page and webhooks: nobody would have sent them to an origin. */
export function isOwnTraffic({ protocol }: Pick<RequestEvent, 'protocol'>): boolean {
  return OWN_PROTOCOLS.has(protocol);
}

/** The body came from the cache, and cost the origin no body of its own. */
export function isHit(result: Result): boolean {
  return result === 'hit' || result === 'collapsed' || result === 'revalidated' || result === 'stale';
}

/** `failed` takes the place of what `Cache-Status` promised. The cache's own error stays a `reply`. */
export function countedResult({ result, failure }: RequestEvent): Result | 'failed' {
  return failure === undefined || result === 'reply' ? result : 'failed';
}

/** Why a body missed: what became of its entry, or else why it could not have one. */
export function missCauseOf({ kind, result, failure, cause, reason }: RequestEvent): string | undefined {
  return kind === 'body' && result === 'miss' && failure === undefined ? (cause ?? reason) : undefined;
}

/** The client got an answer for which it would otherwise have gone to an origin. */
export function standsForOriginRequest({ failure, origin, result, reason }: RequestEvent): boolean {
  if (failure !== undefined || SPLICED.has(reason)) return false;
  return result === 'reply' ? STAND_INS.has(reason) : origin !== undefined;
}

/** Not those of a failure, a refusal or the cache's own texts. */
export function deliveredBytesOf({ failure, status, result, reason, kind, bytes }: RequestEvent): number {
  if (failure !== undefined || status >= 400 || SPLICED.has(reason)) return 0;
  return result !== 'reply' || kind === 'listing' ? bytes : 0;
}

/** The start is copied, since a slice would keep the whole of a long text alive. */
export function shortened(text: string): string {
  return text.length > MAX_NAME_CHARACTERS ? `${Buffer.from(text.slice(0, MAX_NAME_CHARACTERS))}…` : text;
}

/** For the page, which unlike a metric may name an unlisted host. A registry's token service goes by the registry. */
export function hostOf({ origin, repository }: Pick<OriginSubject, 'origin' | 'repository'>): string {
  return (origin === 'unlisted' && repository?.split('/', 1)[0]) || origin;
}

/** Gives the first `MAX_TEAMS` teams their own names, and any other `other`. */
export function teamLimiter(): (team: string) => string {
  const known = new Set<string>();
  return (team) => (known.has(team) || (known.size < MAX_TEAMS && known.add(team)) ? team : 'other');
}

interface Answered {
  readonly result: Result;
  readonly reason: string;
  readonly status: number;
}

/** Git's rounds of negotiation, which bring no pack. */
const WITHOUT_BODY = new Set(['no-pack', 'shallow-list', 'no-wants', 'probe']);
export const CLIENT_LEFT = 'client-left';

/** A 404 or a 401 is the right answer to its request, and so no failure. `brokenBy` is why a body did not end well. */
export function failureOf({ result, reason, status }: Answered, brokenBy: string | undefined): string | undefined {
  if (status === 499) return CLIENT_LEFT;
  if (status === 429) return reason === 'origin-budget' ? reason : 'origin-throttled';
  // Either end may drop such a connection when it is done.
  if (SPLICED.has(reason) && status < 400) return undefined;
  if (result === 'reply' && ((status >= 500 && reason !== 'only-if-cached') || reason === 'bad-ticket')) return reason;
  if (result !== 'reply' && status >= 500) return 'origin-failed';
  return reason === 'origin-error' ? reason : brokenBy;
}

export function kindOf({ result, reason, status }: Answered, listing: boolean, write: boolean): RequestKind {
  // An object that nobody has uploaded is a miss, and has no origin to make it a 200.
  const refused = status >= 400 && reason !== 'not-held';
  if (refused || write || WITHOUT_BODY.has(reason)) return 'other';
  return listing ? 'listing' : result === 'reply' ? 'other' : 'body';
}

/** A failure that was not the client's own doing. */
export function isFault({ failure }: Pick<RequestEvent, 'failure'>): boolean {
  return failure !== undefined && failure !== CLIENT_LEFT;
}
