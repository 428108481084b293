import type { Dispatcher } from 'undici';
import type { ErrorCode } from '../base/error-codes.ts';
import { CacheError, codeOf, messageOf } from '../base/errors.ts';
import {
  bodyStream,
  closeBody,
  endToEndHeaders,
  filterHeaders,
  isRepeatable,
  type Reply,
  toHeaderMap,
} from '../base/http.ts';
import type { Events, OriginSubject } from '../telemetry/events.ts';
import { waitsOf } from '../telemetry/waits.ts';
import { inLargeChunks, READ_AHEAD_BYTES } from './batching.ts';
import { type Connections, type Reach, TRUST_NONE } from './connections.ts';
import { type PacedRequest, Pacer } from './pacer.ts';
import { isRateLimit } from './rate-limits.ts';
import { RedirectChain } from './redirects.ts';
import type { OriginReply, OriginRequest } from './request.ts';
import { withResume } from './resume.ts';

export type { OriginReply, OriginRequest };

export type Dialing = Pick<Connections, 'reach' | 'dispatcherFor' | 'addressOf'>;

const DROPPED_CONNECTION_CODES = ['UND_ERR_SOCKET', 'ECONNRESET', 'EPIPE'];

/** The one place that makes outbound requests. Any status is an answer; it throws only when none came. */
export class OriginClient {
  readonly #connections: Dialing;
  readonly #events: Events;
  readonly #idleTimeoutMs: number;
  readonly #pacer: Pacer;

  constructor(connections: Dialing, events: Events, idleTimeoutMs: number) {
    this.#connections = connections;
    this.#events = events;
    this.#idleTimeoutMs = idleTimeoutMs;
    this.#pacer = new Pacer(idleTimeoutMs, events);
  }

  async fetch(request: OriginRequest): Promise<OriginReply> {
    const first = await this.#paced(request);
    if (!request.resume || request.method !== 'GET') return first;
    const unconditional = filterHeaders(request.headers, (name) => !name.startsWith('if-'));
    const { body } = withResume(first, request.resume === 'digest', (range) =>
      this.#paced({ ...request, headers: { ...unconditional, ...range } }),
    );
    return { ...first, body };
  }

  async #paced(request: OriginRequest): Promise<OriginReply> {
    const url = parseUrl(request.url);
    const trusts = request.referredByOrigin === false ? TRUST_NONE : request.trusts;
    const reach = this.#connections.reach(url, request.referredByOrigin ?? false, trusts);
    const send: PacedRequest['send'] = (headers, beforeHop) =>
      waitsOf(request.signal).upstream.time(this.#follow({ ...request, headers, trusts }, reach, beforeHop));
    try {
      return await this.#pacer.run({ request, url, owner: reach.owner, send });
    } catch (error) {
      throw error === request.signal?.reason
        ? originFailure(error, request.signal, 'origin-unreachable', `gave up waiting for ${url.host}`)
        : error;
    }
  }

  async #follow(
    request: OriginRequest,
    firstReach: Reach,
    beforeHop: (owner: Reach['owner']) => Promise<void>,
    sendsCookies = false,
  ): Promise<OriginReply> {
    let { trusts } = request;
    let reach = firstReach;
    const referredByOrigin = request.referredByOrigin === true || reach.named;
    const { protocol, repository } = request.subject;
    const subject = { protocol, repository, origin: reach.owner?.name ?? 'unlisted' };
    const chain = new RedirectChain(request, this.#connections, sendsCookies);
    for (let hop = request; ; ) {
      const send = (): Promise<Omit<OriginReply, 'redirects'>> => this.#send(hop, reach, subject);
      const reply = await send().catch((error) => (mayRepeat(hop, error) ? send() : Promise.reject(error)));
      const next = nextOrClose(chain, reply);
      if (!next && !chain.missedCookie(reply)) {
        return { ...reply, redirects: chain.urls, next: chain.targetOf(reply), sentCookie: chain.sentCookie };
      }
      closeBody(reply.body);
      if (!next) break;
      // A stranger's redirect must not open a private origin.
      if (!reach.named) trusts = TRUST_NONE;
      reach = this.#connections.reach(new URL(next.url), referredByOrigin, trusts);
      hop = next;
      await beforeHop(reach.owner);
    }
    await beforeHop(firstReach.owner);
    return this.#follow(request, firstReach, beforeHop, true);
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
        // A GitHub App that turns out not to be installed gives an empty login.
        headers: filterHeaders(request.headers, (name) => name !== 'authorization' || request.headers[name] !== ''),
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
    this.#events.emit('originRequest', { ...subject, ...head, ...(isRateLimit(head) && { status: 429 }) });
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

/** An origin may close an idle connection just as a request enters it. Only a POST that is a read has a whole body. */
function mayRepeat({ method, body }: OriginRequest, error: CacheError): boolean {
  const read = body === undefined ? method === 'GET' || method === 'HEAD' : isRepeatable(body);
  return read && DROPPED_CONNECTION_CODES.includes(codeOf(error.cause) ?? '');
}

function nextOrClose(chain: RedirectChain, reply: Reply): OriginRequest | undefined {
  try {
    return chain.next(reply);
  } catch (error) {
    closeBody(reply.body);
    throw error;
  }
}

function parseUrl(text: string): URL {
  if (URL.canParse(text)) return new URL(text);
  throw new CacheError('bad-origin-url', 'the address of the origin is not a URL', { status: 502 });
}

function originFailure(error: unknown, signal: AbortSignal | undefined, code: ErrorCode, what: string): CacheError {
  if (error instanceof CacheError) return error;
  if (signal?.reason instanceof CacheError) return signal.reason;
  const silent = /TIME_?D?OUT/.test(codeOf(error) ?? '') || signal?.reason?.name === 'TimeoutError';
  return new CacheError(silent ? 'origin-silent' : code, `${what}: ${messageOf(error) || codeOf(error)}`, {
    status: silent ? 504 : 502,
    cause: error,
  });
}
