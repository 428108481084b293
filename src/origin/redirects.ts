/**
 * The requests that one request's redirects lead to.
 *
 * A login follows only for as long as each stays at the first one's scheme, host and port. Once it has been left behind,
 * it does not come back, since another host would then choose where it goes.
 *
 * A cookie that a redirect sets is for that scheme, host and port too. Many servers set one that nothing needs, and what
 * is fetched with a cookie cannot be shared. So the way is first tried without, and again with them if that falls short.
 */
import { CookieJar } from 'tough-cookie';
import { CacheError } from '../base/errors.ts';
import { type HeaderMap, isOutage, mediaType, type ReplyHead } from '../base/http.ts';
import { isRedirect, resolveReference } from '../base/location.ts';
import { credentialOf, headersAfterRedirect } from './forwarding.ts';
import type { Origins } from './origins.ts';
import type { OriginRequest } from './request.ts';

/** As many as curl follows. */
const MAX_REDIRECTS = 30;
const MAX_COOKIES_OF_A_REDIRECT = 50;
/** S3 and its like refuse a request that has both this and `Authorization`. */
const PRESIGNED = /[?&]x-(amz|goog)-signature=/i;

const plainUrl = (url: URL): string => url.origin + url.pathname + url.search;

function loginIn({ username, password }: URL): HeaderMap {
  if (!username && !password) return {};
  const bytes = `${username}:${password}`.replace(/%([0-9a-f]{2})/gi, (_, hex) =>
    String.fromCharCode(Number(`0x${hex}`)),
  );
  return { authorization: `Basic ${btoa(bytes)}` };
}

/** The cookies of `newer` replace those of the same name. */
function joinedCookies(older: string | undefined, newer: string): string {
  const pairs = `${older ?? ''};${newer}`.split(';').map((pair) => pair.trim());
  return [...new Map(pairs.filter(Boolean).map((pair) => [pair.split('=', 1)[0], pair])).values()].join('; ');
}

export class RedirectChain {
  /** Each URL that a redirect has led to. */
  readonly urls: string[] = [];
  readonly #first: OriginRequest;
  readonly #origins: Pick<Origins, 'addressOf'>;
  readonly #sendsCookies: boolean;
  readonly #jars = new Map<string, CookieJar>();
  #hasLogin = true;
  /** A request has had a cookie to send. */
  #metCookie = false;

  constructor(first: OriginRequest, origins: Pick<Origins, 'addressOf'>, sendsCookies: boolean) {
    this.#first = first;
    this.#origins = origins;
    this.#sendsCookies = sendsCookies;
  }

  get sentCookie(): boolean {
    return this.#metCookie && this.#sendsCookies;
  }

  /** Whether the last answer may be other than a client with cookies would get. A plain file is taken to be the same. */
  missedCookie({ status, headers }: ReplyHead): boolean {
    if (!this.#metCookie || this.#sendsCookies || isOutage(status)) return false;
    const file = [200, 206].includes(status) && Boolean(headers.etag ?? headers['last-modified']);
    return !(file || status === 304) || mediaType(headers) === 'text/html' || /cookie/i.test(headers.vary ?? '');
  }

  /** Where an answer redirects to, if it does. */
  targetOf(reply: ReplyHead): URL | undefined {
    const target = isRedirect(reply) ? resolveReference(reply.headers.location, this.#current) : undefined;
    const atAddress = target && resolveReference(this.#origins.addressOf(target), this.#current);
    // A server that sends a request for its address on to its name means what it says.
    return atAddress && !this.#hasAsked(atAddress) ? atAddress : target;
  }

  /** The request that follows `reply`, unless that is the answer. */
  next(reply: ReplyHead): OriginRequest | undefined {
    const { followRedirects = false, loginFollows = false, url, headers: sent } = this.#first;
    if (!followRedirects || !isRedirect(reply)) return undefined;
    const target = this.targetOf(reply);
    if (!target || this.urls.length === MAX_REDIRECTS) {
      const message = `${new URL(url).host} redirects to no URL, or more than ${MAX_REDIRECTS} times`;
      throw new CacheError('bad-redirect', message, { status: 502 });
    }
    if (followRedirects !== true && !followRedirects(target, reply, this.#hasLogin)) return undefined;

    const { origin } = new URL(url);
    if (this.#first.takesCookies) this.#keepCookies(reply);
    const stays = target.origin === origin && !PRESIGNED.test(target.search);
    if (this.#hasLogin && !(stays && (typeof loginFollows === 'boolean' ? loginFollows : loginFollows(target)))) {
      this.#hasLogin = false;
      // A cookie that answered a login may be its session.
      if (credentialOf(sent)) this.#jars.delete(origin);
    }
    const cookies = this.#jars.get(target.origin)?.getCookieStringSync(plainUrl(target));
    this.#metCookie ||= Boolean(cookies);
    if (cookies && !this.#sendsCookies && this.#hasAsked(target)) return undefined;
    const headers = { ...(this.#hasLogin ? sent : headersAfterRedirect(sent)), ...loginIn(target) };
    if (cookies && this.#sendsCookies) headers.cookie = joinedCookies(headers.cookie, cookies);
    this.urls.push(plainUrl(target));
    return { ...this.#first, url: this.#current, headers };
  }

  get #current(): string {
    return this.urls.at(-1) ?? this.#first.url;
  }

  #hasAsked(url: URL): boolean {
    return [this.#first.url, ...this.urls].includes(plainUrl(url));
  }

  #keepCookies({ headers }: ReplyHead): void {
    const { origin } = new URL(this.#current);
    for (const line of headers['set-cookie']?.split('\n', MAX_COOKIES_OF_A_REDIRECT) ?? []) {
      const jar = this.#jars.get(origin) ?? new CookieJar(undefined, { prefixSecurity: 'unsafe-disabled' });
      // The jar is this server's alone, which may know itself by another name and scheme than its address has.
      jar.setCookieSync(line.replace(/;\s*(domain|secure)\b[^;]*/gi, ''), this.#current, { ignoreError: true });
      this.#jars.set(origin, jar);
    }
  }
}
