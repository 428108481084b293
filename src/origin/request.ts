import type { HeaderMap, OutgoingBody, Reply, ReplyHead } from '../base/http.ts';
import type { Attempts } from './attempts.ts';
import type { Trust } from './connections.ts';
import type { LimitRules } from './throttle.ts';

export interface OriginRequest {
  /** Its path is sent exactly as written. */
  readonly url: string;
  readonly method: string;
  readonly headers: HeaderMap;
  readonly body?: OutgoingBody | undefined;
  readonly signal?: AbortSignal | undefined;
  /** Whose traffic this counts as. */
  readonly subject: { readonly protocol: string; readonly repository: string | undefined };
  /**
   * With the same method and body. A function may decline any, which is then the answer. `hasLogin` is false once an
   * earlier redirect has left the login behind.
   */
  readonly followRedirects?: boolean | ((next: URL, redirect: ReplyHead, hasLogin: boolean) => boolean);
  /** Whether credentials follow a redirect within one scheme, host and port. They follow no other. */
  readonly loginFollows?: boolean | ((next: URL) => boolean) | undefined;
  /** Sends the cookies that redirects set, where they are needed. The caller must then heed `sentCookie`. */
  readonly takesCookies?: boolean;
  /** For a URL that an origin pointed at, such as a token realm or an LFS href: whether that origin is listed. */
  readonly referredByOrigin?: boolean | undefined;
  /** Narrows which listed origins may be reached at a private address, by redirects too. */
  readonly trusts?: Trust | undefined;
  /** Waits for one of the origin's places for fills, and holds it until the body of a success is closed. */
  readonly fill?: boolean;
  /** Goes on with a GET that is cut. `digest` says that the caller checks the whole, so no validator is needed. */
  readonly resume?: 'validator' | 'digest';
  /** Whom the origin's rate limits count this for. By default it is the credential in the headers. */
  readonly throttledAs?: string | undefined;
  readonly limits?: LimitRules | undefined;
  /**
   * Whether it waits out a rate limit, and `last` if behind all others. By default it does if its signal has a `Demand`.
   * Any other signal is a time limit of its own, which a wait would only run out.
   */
  readonly waits?: 'never' | 'in-turn' | 'last' | undefined;
  /** Where its waits are noted, if its signal has no `Demand`. */
  readonly attempts?: Attempts | undefined;
  /** Gives the headers of a login that would not outlast a wait, just before each attempt. A refusal is the answer. */
  readonly signIn?: () => Promise<{ readonly headers?: HeaderMap; readonly refusal?: Reply }>;
  /** For the answer's headers. The default is `idle-timeout`. */
  readonly timeoutMs?: number;
}

export interface OriginReply extends Reply {
  /** Each URL that a redirect led to. They may be signed, so never log or store one. */
  readonly redirects: readonly string[];
  /** Where this answer leads, if it is a redirect. */
  readonly next?: URL | undefined;
  /** It took a cookie that a redirect had set, so it is for this caller alone, and only now. */
  readonly sentCookie?: boolean | undefined;
  /** The body states its length or comes in chunks. Any other ends with its connection, so a cut cannot be seen. */
  readonly framed: boolean;
}
