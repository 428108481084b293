import { LRUCache } from 'lru-cache';
import type { Dispatcher } from 'undici';
import { CacheError, codeOf, messageOf } from '../base/errors.ts';
import { hashParts } from '../base/hash.ts';
import {
  bodyStream,
  closeBody,
  endToEndHeaders,
  filterHeaders,
  type HeaderMap,
  type Reply,
  toHeaderMap,
} from '../base/http.ts';
import type { Events, OriginSubject } from '../telemetry/events.ts';
import { waitsOf } from '../telemetry/waits.ts';
import { inLargeChunks, READ_AHEAD_BYTES } from './batching.ts';
import { type Connections, type Reach, TRUST_NONE, type Trust } from './connections.ts';
import { FillPlaces } from './fill-places.ts';
import { credentialOf, headersAfterRedirect } from './forwarding.ts';
import { withResume } from './resume.ts';
import { Throttle } from './throttle.ts';

export interface OriginRequest {
  /** Its path is sent exactly as written. */
  readonly url: string;
  readonly method: string;
  readonly headers: HeaderMap;
  /** Chunks must not be in a reused buffer. */
  readonly body?: Buffer | AsyncIterable<Buffer> | undefined;
  readonly signal?: AbortSignal | undefined;
  /** Whose traffic this counts as. */
  readonly subject: { readonly protocol: string; readonly repository: string | undefined };
  /** For a GET or HEAD. No credential follows a redirect, even to the same host. A function may decline the first. */
  readonly followRedirects?: boolean | ((next: URL) => boolean);
  /** For a URL that an origin pointed at, such as a token realm or an LFS href: whether that origin is listed. */
  readonly referredByOrigin?: boolean | undefined;
  /** Narrows which listed origins may be reached at a private address, by redirects too. */
  readonly trusts?: Trust | undefined;
  /** Waits for one of the origin's places for fills, and holds it until the body of a success is closed. */
  readonly fill?: boolean;
  /** Goes on with a GET that is cut. `digest` says that the caller checks the whole, so no validator is needed. */
  readonly resume?: 'validator' | 'digest';
  /** Whom a 429 pauses for this method and URL. By default it is the credential in the headers. */
  readonly throttledAs?: string;
  /** For the answer's headers. The default is `idle-timeout`. */
  readonly timeoutMs?: number;
}

export interface OriginReply extends Reply {
  /** Each URL that a redirect led to. They may be signed, so never log or store one. */
  readonly redirects: readonly string[];
  /** The body states its length or comes in chunks. Any other ends with its connection, so a cut cannot be seen. */
  readonly framed: boolean;
}

const MAX_REDIRECTS = 10;
const MAX_ORIGINS_WITH_FILLS = 10_000;
const DROPPED_CONNECTION_CODES = ['UND_ERR_SOCKET', 'ECONNRESET', 'EPIPE'];
const REDIRECT_STATUSES = [301, 302, 303, 307, 308];

/** The one place that makes outbound requests. Any status is an answer; it throws only when none came. */
export class OriginClient {
  readonly #connections: Connections;
  readonly #events: Events;
  readonly #idleTimeoutMs: number;
  readonly #throttle = new Throttle();
  readonly #fillPlaces = new LRUCache<string, FillPlaces>({
    max: MAX_ORIGINS_WITH_FILLS,
    memoMethod: (host) => new FillPlaces(host),
  });

  constructor(connections: Connections, events: Events, idleTimeoutMs: number) {
    this.#connections = connections;
    this.#events = events;
    this.#idleTimeoutMs = idleTimeoutMs;
  }

  async fetch(request: OriginRequest): Promise<OriginReply> {
    const waits = waitsOf(request.signal);
    const release = request.fill ? await waits.inQueue(this.#takeFillPlace(request)) : undefined;
    try {
      const first = await waits.upstream.time(this.#follow(request));
      const unconditional = filterHeaders(request.headers, (name) => !name.startsWith('if-'));
      const reply =
        request.resume && request.method === 'GET'
          ? withResume(first, request.resume === 'digest', (range) =>
              this.#follow({ ...request, headers: { ...unconditional, ...range } }),
            )
          : first;
      const { body } = reply;
      // A caller may keep a refusal open while it asks again with a login, and must not wait for its own place.
      if (Buffer.isBuffer(body) || first.status >= 300) release?.();
      if (Buffer.isBuffer(body) || !release) return { ...first, body };
      const close = (): void => {
        body.close();
        release();
      };
      return { ...first, body: bodyStream(body, close) };
    } catch (error) {
      release?.();
      throw error;
    }
  }

  /** The 429 that a request would get at once, for a caller who would first have to ask elsewhere for a token. */
  pause(request: OriginRequest): Reply | undefined {
    const key = throttleKeyOf(request);
    return key === undefined ? undefined : this.#throttle.refusal(key, parseUrl(request.url).host);
  }

  #takeFillPlace({ url, headers, signal }: OriginRequest): Promise<() => void> {
    return this.#fillPlaces.memo(parseUrl(url).host).take(credentialOf(headers), this.#idleTimeoutMs, signal);
  }

  async #follow(request: OriginRequest): Promise<OriginReply> {
    const firstUrl = parseUrl(request.url);
    const throttleKey = throttleKeyOf(request);
    const paused = throttleKey && this.#throttle.refusal(throttleKey, firstUrl.host);
    if (paused) return { ...paused, redirects: [], framed: true };

    let trusts = request.referredByOrigin === false ? TRUST_NONE : request.trusts;
    let reach = this.#connections.reach(firstUrl, request.referredByOrigin ?? false, trusts);
    const referredByOrigin = request.referredByOrigin === true || reach.named;
    const { protocol, repository } = request.subject;
    const subject = { protocol, repository, origin: reach.owner?.name ?? 'unlisted' };
    const redirects: string[] = [];
    for (let hop = request; ; ) {
      const send = (): Promise<Omit<OriginReply, 'redirects'>> => this.#send(hop, reach, subject);
      const reply = await send().catch((error) => (mayRepeat(hop, error) ? send() : Promise.reject(error)));
      const { location } = reply.headers;
      if (!REDIRECT_STATUSES.includes(reply.status) || location === undefined || !follows(hop, location)) {
        if (throttleKey) this.#throttle.learn(throttleKey, reply);
        return { ...reply, redirects };
      }
      closeBody(reply.body);
      if (redirects.length === MAX_REDIRECTS || !URL.canParse(location, hop.url)) {
        throw new CacheError(
          'bad-redirect',
          `${firstUrl.host} redirects to no URL, or more than ${MAX_REDIRECTS} times`,
          {
            status: 502,
          },
        );
      }
      const next = new URL(location, hop.url);
      // A stranger's redirect must not open a private origin.
      if (!reach.named) trusts = TRUST_NONE;
      reach = this.#connections.reach(next, referredByOrigin, trusts);
      const url = next.origin + next.pathname + next.search;
      hop = { ...hop, url, headers: headersAfterRedirect(hop.headers), followRedirects: true };
      redirects.push(hop.url);
    }
  }

  async #send(request: OriginRequest, reach: Reach, subject: OriginSubject): Promise<Omit<OriginReply, 'redirects'>> {
    const url = parseUrl(request.url);
    let response: Dispatcher.ResponseData;
    try {
      const dispatcher = await this.#connections.dispatcherFor(url, reach);
      response = await dispatcher.request({
        origin: url.origin,
        path: request.url.replace(/^[a-z]+:\/\/[^/?#]*\/?/i, '/').replace(/#.*/, ''),
        method: request.method,
        headers: request.headers,
        // undici takes any async iterable, though its types name only streams.
        body: request.body as Buffer | undefined,
        signal: request.signal,
        headersTimeout: request.timeoutMs ?? this.#idleTimeoutMs,
        bodyTimeout: this.#idleTimeoutMs,
        highWaterMark: READ_AHEAD_BYTES,
      });
    } catch (error) {
      const failure = originFailure(error, request.signal, 'origin-unreachable', `cannot reach ${url.host}`);
      if (!(error instanceof CacheError))
        this.#events.emit('originRequest', { ...subject, status: 0, headers: {}, error: failure.message });
      throw failure;
    }
    const head = { status: response.statusCode, headers: endToEndHeaders(toHeaderMap(response.headers)) };
    this.#events.emit('originRequest', { ...subject, ...head });
    const events = this.#events;
    const stream = response.body.on('error', () => {});
    let bytes = 0;
    let ended = false;
    const end = (error?: string): void => {
      if (!ended) events.emit('originBodyEnded', subject, bytes, error);
      ended = true;
      stream.destroy();
    };
    async function* chunks(): AsyncGenerator<Buffer> {
      try {
        for await (const chunk of inLargeChunks(stream)) {
          events.emit('originBytes', subject, chunk.length);
          bytes += chunk.length;
          yield chunk;
        }
        end();
      } catch (error) {
        const failure = originFailure(error, request.signal, 'origin-cut', `the answer from ${url.host} was cut short`);
        end(request.signal?.aborted ? undefined : failure.message);
        throw failure;
      }
    }
    const framed = 'content-length' in response.headers || /chunked$/i.test(`${response.headers['transfer-encoding']}`);
    return { ...head, framed, body: bodyStream(chunks(), () => end()) };
  }
}

/**
 * A pause covers only the request that was refused, since the origin may well answer others: Docker Hub limits the GET of
 * a manifest, and neither its HEAD nor a layer. What is only relayed has no pause.
 */
function throttleKeyOf({ method, url, throttledAs, subject, headers }: OriginRequest): string | undefined {
  if (throttledAs === undefined && !subject.repository) return undefined;
  return hashParts([method, url, throttledAs ?? credentialOf(headers)]);
}

/** An origin may close an idle connection just as a request enters it. Only a POST that is a read has a whole body. */
function mayRepeat({ method, body }: OriginRequest, error: CacheError): boolean {
  const read = body === undefined ? method === 'GET' || method === 'HEAD' : Buffer.isBuffer(body);
  return read && DROPPED_CONNECTION_CODES.includes(codeOf(error.cause) ?? '');
}

function follows({ followRedirects = false, url }: OriginRequest, location: string): boolean {
  if (typeof followRedirects === 'boolean') return followRedirects;
  return !URL.canParse(location, url) || followRedirects(new URL(location, url));
}

function parseUrl(text: string): URL {
  if (URL.canParse(text)) return new URL(text);
  throw new CacheError('bad-origin-url', 'the address of the origin is not a URL', { status: 502 });
}

function originFailure(error: unknown, signal: AbortSignal | undefined, code: string, what: string): CacheError {
  if (error instanceof CacheError) return error;
  if (signal?.reason instanceof CacheError) return signal.reason;
  const silent = /TIME_?D?OUT/.test(codeOf(error) ?? '') || signal?.reason?.name === 'TimeoutError';
  return new CacheError(silent ? 'origin-silent' : code, `${what}: ${messageOf(error) || codeOf(error)}`, {
    status: silent ? 504 : 502,
    cause: error,
  });
}
