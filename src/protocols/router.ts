import { CacheError, toCacheError } from '../base/errors.ts';
import { type HeaderMap, textReply } from '../base/http.ts';
import { KIB } from '../base/units.ts';
import { type ReplyPlan, replyPlan } from '../engine/plan.ts';
import type { CacheRequest } from '../engine/request.ts';
import type { ListedOrigin } from '../origin/origins.ts';
import type { ProxyTarget } from '../origin/proxy-route.ts';
import type { Match, Protocol } from './protocol.ts';
import { actionOf } from './relay.ts';

export interface RequestLine {
  readonly method: string;
  readonly authority: string;
  /** The path and query, as sent. */
  readonly target: string;
}

/** A request as either listener receives it. */
export interface Arrival {
  readonly line: RequestLine;
  readonly scheme: string;
  readonly headers: HeaderMap;
  readonly inPlace: ListedOrigin | undefined;
  /** Set if it came by way of the proxy, which then says what is in place. */
  readonly proxied?: ProxyTarget | undefined;
  /** Known only at the stream port, which alone meets an outage. */
  readonly allowedInOutage?: boolean | undefined;
}

export interface Routed {
  readonly request: CacheRequest;
  readonly match: Match;
  /** The request's path is not the one that was sent, which had a `.` segment or a doubled slash. */
  readonly respelt?: boolean;
}

interface Reading extends Routed {
  readonly refused?: true;
}

/** What the router needs of `strategy proxy`. */
export interface ProxyRouting {
  originOf(target: ProxyTarget, authority: string): ListedOrigin | undefined;
  match(request: CacheRequest, target: ProxyTarget, inPlaceMatch: () => Match | undefined): Match | undefined;
}

const MAX_TARGET_BYTES = 16 * KIB;
/** Servers disagree on what these mean, so the policy, the key and the origin might each see another path. */
const ODD_PATH = /\/\/|[;\\]|%(2f|5c|3b)/i;
const DOT_SEGMENT = /(^|[/\\])\.\.?([/\\;]|$)/;
const SINGLE_DOTS = /(?<=\/)(\.|%2e)(\/|$)/gi;
const NOT_PLAIN = /\/(\/|(\.|%2e)(\/|$))/i;

export function decodeSegment(sent: string): string {
  if (!/[%\x80-\xff]/.test(sent)) return sent;
  const segment = sent.replace(/[\x80-\xff]/g, (byte) => `%${byte.charCodeAt(0).toString(16)}`);
  try {
    return decodeURIComponent(segment);
  } catch {
    return segment.replace(/%([0-9a-f]{2})/gi, (_, hex: string) => String.fromCharCode(Number.parseInt(hex, 16)));
  }
}

/** No server would read it as another path than its decoded segments spell. */
export function isPlainPath(path: string): boolean {
  return !ODD_PATH.test(path) && !pathProblem(path, path.split('/').map(decodeSegment));
}

export function hasDotSegment(segments: readonly string[]): boolean {
  return segments.some((segment) => DOT_SEGMENT.test(segment));
}

function badPath(problem: string, status = 400): CacheError {
  return new CacheError('bad-path', `the path ${problem}`, { status });
}

function pathProblem(target: string, segments: readonly string[]): CacheError | undefined {
  if (target.length > MAX_TARGET_BYTES) return badPath(`and query are longer than ${MAX_TARGET_BYTES} bytes`, 414);
  if (!target.startsWith('/') || /[# ]/.test(target)) return badPath('is malformed');
  if (hasDotSegment(segments)) return badPath('has a "." or ".." segment');
  return segments.some((segment) => /\p{Cc}/u.test(segment)) ? badPath('has a control character') : undefined;
}

function refusing(match: Omit<Match, 'plan'>, error: CacheError): Match {
  return { ...match, plan: () => errorPlan(match, error) };
}

export function errorPlan(match: Pick<Match, 'explain'>, thrown: unknown): ReplyPlan {
  const error = toCacheError(thrown);
  // An unexpected error's own text may name paths on the server. It goes to the log alone.
  const shown =
    error === thrown ? error : new CacheError(error.code, 'internal error; the log of the cache has the cause');
  return replyPlan(error.code, match.explain?.(shown) ?? textReply(shown.status, `cachew: ${shown.message}`));
}

/** Gives each request to the first protocol that knows it. */
export class Router {
  readonly #protocols: readonly Protocol[];
  readonly #proxy: ProxyRouting;
  readonly #publicUrl: string | undefined;

  constructor(protocols: readonly Protocol[], proxy: ProxyRouting, publicUrl: string | undefined) {
    this.#proxy = proxy;
    this.#protocols = protocols;
    this.#publicUrl = publicUrl;
  }

  /** Never throws: a request that is malformed or unknown has a match whose plan says so. */
  route(arrival: Arrival): Routed {
    const { target } = arrival.line;
    const queryAt = target.indexOf('?');
    const path = queryAt < 0 ? target : target.slice(0, queryAt);
    const query = queryAt < 0 ? '' : target.slice(queryAt + 1);
    const routeAs = (spelling: string): Reading => this.#read(arrival, spelling, query);
    if (!NOT_PLAIN.test(path)) return routeAs(path);

    const dotless = path.replace(SINGLE_DOTS, '');
    const merged = routeAs(dotless.replace(/\/\/+/g, '/'));
    // The cache's own routes have one spelling, so that a rule on them in a proxy in front holds.
    if (!merged.match.origin && !merged.request.inPlace) return routeAs(path);
    if (merged.refused) return merged;
    // To a file server `a//b` may be another file than `a/b`. It stays, unless it would hide the file from the policy.
    const kept = routeAs(dotless);
    const alike = kept.match.protocol === merged.match.protocol && kept.match.repository === merged.match.repository;
    const chosen = alike && !kept.refused ? kept : merged;
    return { ...chosen, respelt: chosen.request.path !== path };
  }

  #read(arrival: Arrival, path: string, query: string): Reading {
    const { line, scheme, headers, proxied, allowedInOutage } = arrival;
    const { method, authority, target } = line;
    const inPlace = proxied ? this.#proxy.originOf(proxied, authority) : arrival.inPlace;
    const request: CacheRequest = {
      method,
      authority,
      path,
      segments: path.slice(1).split('/').map(decodeSegment),
      query,
      headers,
      baseUrl: (!inPlace && this.#publicUrl) || `${scheme}://${authority}`,
      inPlace,
      allowedInOutage,
    };
    const unknown = { protocol: 'none', origin: undefined, repository: undefined, action: actionOf(method) };
    try {
      const problem = proxied && method === 'CONNECT' ? undefined : pathProblem(target, request.segments);
      if (problem) throw problem;
      const match = proxied
        ? this.#proxy.match(request, proxied, () => this.#firstMatch(request))
        : this.#firstMatch(request);
      if (match?.takesOddPaths || (match && !ODD_PATH.test(path))) return { request, match };
      const error = ODD_PATH.test(path)
        ? badPath('has "//", ";", "\\" or an encoded slash')
        : new CacheError('unknown-path', 'nothing is served at this path; git URLs look like /git/{host}/{repo}', {
            status: 404,
          });
      return { request, match: refusing(match ?? unknown, error), refused: true };
    } catch (thrown) {
      return { request, match: refusing(unknown, toCacheError(thrown)), refused: true };
    }
  }

  #firstMatch(request: CacheRequest): Match | undefined {
    for (const protocol of this.#protocols) {
      const match = protocol.match(request);
      if (match) return match;
    }
    return undefined;
  }
}
