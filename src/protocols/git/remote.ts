import { gunzipped } from '../../base/compression.ts';
import { closeBody, filterHeaders, type HeaderMap, mediaType, type Reply, type ReplyHead } from '../../base/http.ts';
import { resolveReference } from '../../base/location.ts';
import { MINUTE_MS, SECOND_MS } from '../../base/units.ts';
import { type RepositorySettings, repositorySettings } from '../../config/blocks/git.ts';
import type { Access } from '../../engine/plan.ts';
import type { CacheRequest, RequestBody } from '../../engine/request.ts';
import { RefParser, type ServerTraits } from '../../git/refs.ts';
import {
  ADVERTISEMENT_ENDPOINT,
  ADVERTISEMENT_TYPE,
  declineReason,
  movedTo,
  protocolVersion,
  serviceCall,
  UPLOAD_PACK_ENDPOINT,
} from '../../git/smart-http.ts';
import type { FetchRequest } from '../../git/upload-pack-request.ts';
import type { OriginReply, OriginRequest } from '../../origin/client.ts';
import type { OperatorCredential } from '../../origin/credentials.ts';
import { callerHeaders, credentialOf, headersForOrigin } from '../../origin/forwarding.ts';
import { withCookiesUnder } from '../http-cache/prefix-headers.ts';
import { isLentFor } from '../redirects.ts';
import type { GitCaller } from './caller.ts';
import type { GitContext } from './context.ts';
import { type RepositoryLocation, repositoryAt } from './location.ts';
import { learnFromAdvertisement, learnFromRefusal } from './refs/learning.ts';
import type { Listing } from './refs/listing.ts';
import type { CallerView, RepositoryState } from './refs/state.ts';
import { type GitTransport, operatorTransport, type TransportRequest, uploadPackRequest } from './transport.ts';

/** All that is kept of an answer's headers. Anything else may be about the caller who fetched it. */
export function storedHeaders(contentType: string): HeaderMap {
  return { 'content-type': contentType, 'cache-control': 'no-cache, max-age=0, must-revalidate' };
}

/** A login page is a 200 too, and so is git's own `ERR`. Only refs, capabilities or an empty list show access. */
function showsAccess(reply: ReplyHead, start: Buffer): boolean {
  if (declineReason(reply, ADVERTISEMENT_TYPE)) return false;
  const parser = new RefParser();
  try {
    parser.push(start);
  } catch {
    return false;
  }
  return parser.begun;
}

/** A refusal that has no status of its own: a login page, a redirect to one, or an `ERR` in place of the advertisement. */
function turnsAway(reply: Reply, endpoint: string): boolean {
  const { status, body } = reply;
  if (status !== 200) return status < 400;
  if (mediaType(reply.headers) === 'text/html') return true;
  return endpoint === ADVERTISEMENT_ENDPOINT && Buffer.isBuffer(body) && !showsAccess(reply, body);
}

export interface SendOptions extends TransportRequest {
  /** The request only reads, so the operator's credentials may be lent to it. Those for refs and packs need not say so. */
  readonly reads?: boolean;
}

/** A healthy origin can take many seconds to list a large repository's refs, and that must not count as an outage. */
export const SILENT_ORIGIN_MS: number = 30 * SECOND_MS;

const READS = [`GET ${ADVERTISEMENT_ENDPOINT}`, `POST ${UPLOAD_PACK_ENDPOINT}`];

/** From a client's advertisement to the last request of its fetch. */
const FETCH_FOLLOWS_MS = MINUTE_MS;

/** One repository at its origin, as one caller reaches it. */
export class Remote implements GitCaller, GitTransport {
  readonly context: GitContext;
  readonly request: CacheRequest;
  readonly location: RepositoryLocation;
  readonly settings: RepositorySettings;
  readonly subject: OriginRequest['subject'];
  readonly url: string;
  /** The request's own headers, as the origin gets them. */
  readonly forwarded: HeaderMap;
  readonly access: Access;
  readonly state: RepositoryState;
  readonly view: CallerView;
  /** Set once the body has turned out to be a fetch. */
  fetch: FetchRequest | undefined;
  readonly #loan: OperatorCredential | undefined;

  constructor(context: GitContext, request: CacheRequest, location: RepositoryLocation, protocol = 'git') {
    this.context = context;
    this.request = request;
    this.location = location;
    this.settings = repositorySettings(context.git, location.name);
    this.subject = { protocol, repository: location.name };
    this.url = location.origin.url + location.path;
    this.forwarded = headersForOrigin(request.headers);
    const anonymous = this.forwarded.authorization === undefined;
    this.#loan = anonymous ? context.credentials.forLending(location.origin, location.name) : undefined;
    this.access = {
      scope: location.name,
      resource: this.url,
      // What a loan proves is the operator's own access, so it never makes a grant for the caller.
      credential: this.#loan?.id ?? credentialOf(this.forwarded),
      ttlMs: this.settings.grantTtl,
      outageGraceMs: context.config.staleIfError,
      patienceMs: SILENT_ORIGIN_MS,
      // The v2 advertisement is a few capabilities, however many refs there are.
      probe: (signal) =>
        this.send(ADVERTISEMENT_ENDPOINT, {
          method: 'GET',
          headers: this.headersWith({ 'git-protocol': 'version=2' }),
          signal,
        }),
      // A redirect in its answer is rewritten for the address by which this client came.
      probeKey: request.baseUrl + location.prefix,
      provenBy: showsAccess,
      openInOutage: () => context.outages.allowsRepository(this),
    };
    this.state = context.states.of(location);
    this.view = this.state.view(this.access.credential);
  }

  get anonymous(): boolean {
    return this.access.credential === '';
  }

  get allowedInOutage(): boolean {
    // What a caller with no login may have is public, and needs nobody's word.
    return this.request.allowedInOutage === true && !this.anonymous && this.context.config.staleIfError > 0;
  }

  get server(): ServerTraits | undefined {
    return this.state.advertisement?.server;
  }

  get advertisedFromMemory(): boolean {
    return Date.now() - this.view.advertisedAtMs < FETCH_FOLLOWS_MS;
  }

  /** How long a listing shows that the caller may have what it lists. */
  get listingMaxAgeMs(): number {
    return Math.max(this.settings.grantTtl, this.settings.refsMaxAge);
  }

  /** A whole fleet shares the origin's limit for anonymous callers, so what they may have is fetched as the operator. */
  get packTransport(): GitTransport | undefined {
    const { context, location } = this;
    const login = this.anonymous ? context.credentials.forWork(location.origin, location.name) : undefined;
    return login && operatorTransport(context.client, location, login, this.#waiting);
  }

  /** A mirror asks with a signal of its own, and yet for a caller. */
  get #waiting(): Pick<OriginRequest, 'waits' | 'attempts'> {
    return { waits: 'in-turn', attempts: this.view.mirrorAttempts };
  }

  noteListing(listing: Listing, askedAtMs: number, toClient: boolean): void {
    this.view.noteListing(listing, askedAtMs, toClient);
    // One from the store is no news of what the origin gives.
    if (Date.now() - askedAtMs < FETCH_FOLLOWS_MS) this.context.outages.noteGiven(this, listing.ids);
  }

  /** The caller reads with the operator's credentials, so Envoy cannot send their requests on by itself. */
  get borrows(): boolean {
    return this.#loan !== undefined;
  }

  /** Refs are shared or kept for an outage, so a push has something to end. */
  get keepsRefs(): boolean {
    return this.settings.refsMaxAge > 0 || this.context.config.staleIfError > 0;
  }

  /** The caller's identity, for a request of the cache's own making. Its answer is not compressed. */
  headersWith(extra: HeaderMap): HeaderMap {
    return { ...callerHeaders(this.forwarded), 'accept-encoding': 'identity', ...extra };
  }

  /** The request's own headers, asking for an answer that can be read and stored. */
  headersForFill(): HeaderMap {
    const { range: _, ...headers } = this.forwarded;
    return { ...headers, 'accept-encoding': 'identity' };
  }

  /** Posts the client's own body to `git-upload-pack`. */
  post(body: RequestBody, options: Omit<TransportRequest, 'method' | 'body'>): Promise<Reply> {
    const headers = { ...options.headers, 'content-length': String(body.sizeBytes) };
    return this.send(UPLOAD_PACK_ENDPOINT, { ...options, method: 'POST', headers, body: body.content() });
  }

  async send(endpoint: string, options: SendOptions): Promise<Reply> {
    const url = `${this.url}/${endpoint}`;
    const uploadPack = READS.includes(`${options.method} ${endpoint}`);
    const { reads = uploadPack, ...request } = options;
    const sendTo = async (target: string): Promise<Reply> => {
      const reply = await this.fetchUrl(
        { ...(uploadPack ? uploadPackRequest(this.url, { ...this.#waiting, ...request }) : request), url: target },
        reads,
      );
      return uploadPack ? gunzipped(reply) : reply;
    };
    let reply = await sendTo(url);
    try {
      const repeatable = endpoint === UPLOAD_PACK_ENDPOINT && Buffer.isBuffer(request.body);
      const moved = repeatable && (await this.#movedUrl(reply, request.signal));
      if (moved) {
        closeBody(reply.body);
        reply = await sendTo(`${moved}/${endpoint}`);
      }
      if (uploadPack) await learnFromRefusal(this.context, this, reply);
      if (uploadPack && endpoint === ADVERTISEMENT_ENDPOINT) {
        reply = await learnFromAdvertisement(this, reply, protocolVersion(request.headers) === 2);
      }
      if (uploadPack && turnsAway(reply, endpoint)) await this.context.outages.markRefused(this);
    } catch (error) {
      closeBody(reply.body);
      throw error;
    }
    return { ...reply, headers: this.#forClient(reply.headers, url) };
  }

  /** Under a prefix, every origin has the cache's host name, and must not get another's cookies. */
  #forClient(headers: HeaderMap, askedUrl: string): HeaderMap {
    const { prefix, origin } = this.location;
    const target = resolveReference(headers.location, askedUrl);
    const located = target ? { ...headers, location: this.#throughCache(target) } : headers;
    if (!prefix || !headers['set-cookie']) return located;
    return withCookiesUnder(prefix, new URL(origin.url).pathname.replace(/\/$/, ''), located);
  }

  /** A request that `reads` may get the operator's credentials, so its URL must be at this origin. */
  async fetchUrl(request: Omit<OriginRequest, 'subject'>, reads: boolean): Promise<OriginReply> {
    const { client } = this.context;
    const { subject } = this;
    const loan = this.#loan;
    if (!reads || !loan) return client.fetch({ ...request, subject, loginFollows: true });
    // No header of the caller's may steer the operator's login, and no cookie may hand that login to the caller.
    const harmless = filterHeaders(
      request.headers,
      (name) => !(name in this.forwarded) || !credentialOf({ [name]: '' }),
    );
    const headers = { ...harmless, authorization: await loan.authorization('basic') };
    const loginFollows = (next: URL): boolean => isLentFor(this.context, loan, next);
    const reply = await client.fetch({ ...request, headers, subject, loginFollows, throttledAs: loan.id });
    return { ...reply, headers: filterHeaders(reply.headers, (name) => name !== 'set-cookie') };
  }

  /**
   * The repository's new URL, if it has just been renamed within its origin. Git follows a redirect only at the
   * advertisement, so a client that got that from memory has missed it, and the cache follows it for the rest of the fetch.
   */
  async #movedUrl({ status }: ReplyHead, signal: AbortSignal | undefined): Promise<string | undefined> {
    const mayHaveMoved = status === 404 || (status >= 300 && status < 400);
    if (!mayHaveMoved || !this.advertisedFromMemory) return undefined;
    const url = `${this.url}/${ADVERTISEMENT_ENDPOINT}`;
    const headers = this.headersWith(serviceCall({ version: 2 }).headers);
    const reply = await this.fetchUrl({ url, method: 'GET', headers, signal }, true);
    closeBody(reply.body);
    const target = movedTo(reply, this.url);
    if (!target) return undefined;
    this.state.advertisement = undefined;
    const { origin, name } = this.location;
    const path = this.pathAtOrigin(new URL(target));
    if (path === undefined) return undefined;
    // A policy has not been asked about the new name, and nor have the `repositories` of a lent login.
    const { config, origins } = this.context;
    return config.opa && repositoryAt(origins, new URL(origin.url + path))?.name !== name
      ? undefined
      : origin.url + path;
  }

  /**
   * Keeps a redirect within the origin on the cache. One to another host stays as it is: git would not see the host
   * change, and would hand this origin's credentials to that one.
   */
  #throughCache(target: URL): string {
    const path = this.pathAtOrigin(target);
    return path === undefined ? target.href : this.request.baseUrl + this.location.prefix + path;
  }

  /** The path and query of a URL at this origin, which may call itself by its address or by its name. */
  pathAtOrigin(target: URL): string | undefined {
    const { origin } = this.location;
    const base = [origin.url, `https://${origin.name}`, `http://${origin.name}`].find((url) =>
      target.href.startsWith(`${url}/`),
    );
    return base && target.href.slice(base.length);
  }
}
