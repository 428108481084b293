/**
 * Reads through the protocols as a job would, so that what is stored is what a job will ask for. The protocols are
 * warming's own, on an engine that makes no grant and a client that goes last, so no token or proof reaches a caller either.
 */
import { CacheError } from '../../base/errors.ts';
import { chunksOf, closeBody, contentLength, type HeaderMap, type Reply } from '../../base/http.ts';
import { parseJson } from '../../base/json.ts';
import type { Keep } from '../../base/kept.ts';
import { quotable, quotedStart } from '../../base/text.ts';
import type { Engine } from '../../engine/engine.ts';
import type { Answer, EntryAddress } from '../../engine/plan.ts';
import type { OriginClient } from '../../origin/client.ts';
import type { ListedOrigin } from '../../origin/origins.ts';
import { downloadProtocols } from '../../protocols/downloads/downloads.ts';
import { gomodInPlace } from '../../protocols/downloads/gomod/in-place.ts';
import { ociProtocols } from '../../protocols/oci/oci.ts';
import type { Match } from '../../protocols/protocol.ts';
import { ForwardProxy } from '../../protocols/proxy/proxy.ts';
import { Router } from '../../protocols/router.ts';
import type { OperationsContext } from '../context.ts';

export interface OwnRequest {
  /** The path and query. */
  readonly target: string;
  readonly inPlace?: ListedOrigin | undefined;
  readonly headers?: HeaderMap;
}

export interface OwnAnswer extends Answer {
  /** Where the body is kept, unless its protocol has seen to that itself. */
  readonly address: EntryAddress | undefined;
}

/** A fill gives way to a job that wants the same body, and the next try then shares the job's. */
const MAX_TRIES = 3;

export function warmingFailure(message: string): CacheError {
  return new CacheError('not-warmed', message);
}

/** Takes the reply's body. Of an origin's own words only a registry's are quoted, since a page may repeat a signed URL. */
export async function refusalIn({ status, body }: Reply): Promise<string> {
  const text = await quotedStart(chunksOf(body)).finally(() => closeBody(body));
  const words = Object(parseJson(text)).errors?.[0]?.message ?? /^cachew: (.*)/.exec(text)?.[1];
  return `the answer was ${status}${typeof words === 'string' ? ` (${quotable(words)})` : ''}`;
}

export class OwnReader {
  readonly context: OperationsContext;
  readonly engine: Engine;
  readonly #router: Router;

  constructor(context: OperationsContext) {
    this.context = context;
    this.engine = context.engine.inBackground();
    const client = { fetch: (request) => context.client.fetch({ ...request, waits: 'last' }) } as OriginClient;
    const keep: Keep = (_name, given, make) => make(given);
    const own = { ...context, client, keep, cache: this.engine };
    const protocols = [...ociProtocols(own), ...downloadProtocols(own), ...gomodInPlace(own)];
    this.#router = new Router(protocols, new ForwardProxy(own), undefined);
  }

  match({ target, inPlace, headers }: OwnRequest): Match {
    return this.#router.route({
      line: { method: 'GET', authority: inPlace?.name ?? 'localhost', target },
      scheme: 'http',
      headers: { 'user-agent': 'cachew-warm', accept: '*/*', ...headers },
      inPlace,
    }).match;
  }

  /** The operator's login, unless it is lent there, when a request with none gets it as any job's does. */
  async loginFor({ origin, repository, protocol }: Match): Promise<HeaderMap | undefined> {
    const { credentials } = this.context;
    if (!origin || !repository || credentials.forLending(origin, repository)) return undefined;
    const style = protocol === 'github-releases' ? 'bearer' : 'basic';
    const authorization = await credentials.forWork(origin, repository)?.authorization(style);
    return authorization ? { authorization } : undefined;
  }

  /** Close the answer's body. */
  async open(request: OwnRequest, signal: AbortSignal): Promise<OwnAnswer> {
    for (let tries = 1; ; tries++) {
      try {
        return await this.#run(this.match(request), signal);
      } catch (error) {
        if (tries === MAX_TRIES || !(error instanceof CacheError) || error.code !== 'gave-way') throw error;
      }
    }
  }

  async #run(match: Match, stop: AbortSignal): Promise<OwnAnswer> {
    stop.throwIfAborted();
    if (match.origin?.config?.mode === 'observe') throw warmingFailure('its origin has mode = "observe"');
    // A signal of its own, since that carries how long the request has waited.
    const signal = AbortSignal.any([stop]);
    const call = { signal, client: 'warming' };
    let plan = match.plan();
    while (plan.kind === 'deferred') plan = await plan.next(call);
    return { ...(await this.engine.run(plan, call)), address: plan.kind === 'cache' ? plan.address : undefined };
  }
}

/** What one image or download has come to so far. */
export class Warmed {
  sizeBytes = 0;
  fetchedBytes = 0;
  readonly #reader: OwnReader;
  readonly #signal: AbortSignal;
  readonly #addresses: EntryAddress[] = [];

  constructor(reader: OwnReader, signal: AbortSignal) {
    this.#reader = reader;
    this.#signal = signal;
  }

  /** Throws unless the answer is a success that the cache keeps. Otherwise its body is still the caller's. */
  async check({ reply, outcome }: OwnAnswer): Promise<void> {
    if (reply.status !== 200) throw warmingFailure(await refusalIn(reply));
    const unkept = outcome.result === 'pass' || (outcome.result === 'miss' && !outcome.stored);
    if (!unkept && outcome.result !== 'stale') return;
    closeBody(reply.body);
    throw warmingFailure(unkept ? `the cache cannot keep it (${outcome.reason})` : 'its origin is out');
  }

  count({ outcome }: OwnAnswer, bytes: number): void {
    this.sizeBytes += bytes;
    if (outcome.result === 'miss') this.fetchedBytes += bytes;
  }

  /** Waits until the body is in the store. One that was there already is not read. */
  async take(answer: OwnAnswer): Promise<void> {
    await this.check(answer);
    const { reply, outcome, address } = answer;
    let bytes = 0;
    try {
      if (outcome.result === 'hit' || outcome.result === 'revalidated') bytes = contentLength(reply.headers) ?? 0;
      else {
        for await (const chunk of chunksOf(reply.body)) {
          this.#signal.throwIfAborted();
          bytes += chunk.length;
        }
      }
    } finally {
      closeBody(reply.body);
    }
    this.count(answer, bytes);
    if (address) this.#addresses.push(address);
  }

  /** Last of all, since a later layer may have evicted an earlier one. */
  async confirm(): Promise<void> {
    for (const address of this.#addresses) {
      if (!(await this.#reader.engine.whenStored(address))) throw warmingFailure('the cache has no room for all of it');
    }
  }
}
