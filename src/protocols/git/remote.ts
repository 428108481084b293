import { filterHeaders, type HeaderMap, type Reply, type ReplyHead } from '../../base/http.ts';
import { SECOND_MS } from '../../base/units.ts';
import { type GitConfig, type RepositorySettings, repositorySettings } from '../../config/blocks/git.ts';
import type { Access } from '../../engine/plan.ts';
import type { CacheRequest, RequestBody } from '../../engine/request.ts';
import { lineOf, PktLineDecoder } from '../../git/pkt-line.ts';
import { ADVERTISEMENT_ENDPOINT, ADVERTISEMENT_TYPE, declineReason, RESULT_TYPE } from '../../git/smart-http.ts';
import type { FetchRequest } from '../../git/upload-pack-request.ts';
import type { OriginReply, OriginRequest } from '../../origin/client.ts';
import { type OperatorCredential, operatorCredentials } from '../../origin/credentials.ts';
import { callerHeaders, credentialOf, headersForOrigin } from '../../origin/forwarding.ts';
import type { ProtocolContext } from '../protocol.ts';
import type { RepositoryLocation } from './location.ts';
import type { Mirrors } from './mirror/mirrors.ts';

export interface GitContext extends ProtocolContext {
  readonly git: GitConfig;
  readonly mirrors: Mirrors;
}

/** All that is kept of an answer's headers. Anything else may be about the caller who fetched it. */
export function storedHeaders(contentType: string): HeaderMap {
  return { 'content-type': contentType, 'cache-control': 'no-cache, max-age=0, must-revalidate' };
}

/** A login page is a 200 too, and so is git's own `ERR`. Only refs, capabilities or an empty list show access. */
function showsAccess(reply: ReplyHead, start: Buffer): boolean {
  if (declineReason(reply, ADVERTISEMENT_TYPE) && declineReason(reply, RESULT_TYPE)) return false;
  try {
    let afterBanner = false;
    for (const { kind, payload } of new PktLineDecoder().decode(start)) {
      const line = lineOf(payload);
      if (line.startsWith('# service=')) afterBanner = true;
      else if (kind === 'flush' && afterBanner) afterBanner = false;
      else return kind === 'flush' || /^(version [12]$|[0-9a-f]{40,64} |unborn )/.test(line);
    }
  } catch {
    // Not pkt-lines, so no proof.
  }
  return false;
}

export interface SendOptions extends Omit<OriginRequest, 'url' | 'subject'> {
  /** The request only reads, so the operator's credentials may be lent to it. Those for refs and packs need not say so. */
  readonly reads?: boolean;
}

/** A healthy origin can take many seconds to list a large repository's refs, and that must not count as an outage. */
export const SILENT_ORIGIN_MS: number = 30 * SECOND_MS;

const READING_ENDPOINTS = [ADVERTISEMENT_ENDPOINT, 'git-upload-pack'];

/** One repository at its origin, as one caller reaches it. */
export class Remote {
  readonly context: GitContext;
  readonly request: CacheRequest;
  readonly location: RepositoryLocation;
  readonly settings: RepositorySettings;
  readonly subject: OriginRequest['subject'];
  /** The repository's exact URL at the origin. */
  readonly url: string;
  /** The request's own headers, as the origin gets them. */
  readonly forwarded: HeaderMap;
  readonly access: Access;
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
    this.#loan = anonymous ? operatorCredentials(context).forLending(location.origin, location.name) : undefined;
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
      provenBy: showsAccess,
    };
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
  post(body: RequestBody, options: { headers: HeaderMap; signal: AbortSignal; fill?: boolean }): Promise<Reply> {
    const headers = { ...options.headers, 'content-length': String(body.sizeBytes) };
    return this.send('git-upload-pack', { ...options, method: 'POST', headers, body: body.content() });
  }

  async send(endpoint: string, options: SendOptions): Promise<Reply> {
    const url = `${this.url}/${endpoint}`;
    const { reads = READING_ENDPOINTS.includes(endpoint), ...request } = options;
    const reply = await this.fetchUrl({ ...request, url }, reads);
    const { location } = reply.headers;
    if (location === undefined || !URL.canParse(location, url)) return reply;
    return { ...reply, headers: { ...reply.headers, location: this.#throughCache(new URL(location, url)) } };
  }

  /** A request that `reads` may get the operator's credentials, so its URL must be at this origin. */
  async fetchUrl(request: Omit<OriginRequest, 'subject'>, reads: boolean): Promise<OriginReply> {
    const { client } = this.context;
    const { subject } = this;
    if (!reads || !this.#loan) return client.fetch({ ...request, subject });
    // No header of the caller's may steer the operator's login, and no cookie may hand that login to the caller.
    const harmless = filterHeaders(
      request.headers,
      (name) => !(name in this.forwarded) || !credentialOf({ [name]: '' }),
    );
    const headers = { ...harmless, authorization: await this.#loan.authorization('basic') };
    const reply = await client.fetch({ ...request, headers, subject, throttledAs: this.#loan.id });
    return { ...reply, headers: filterHeaders(reply.headers, (name) => name !== 'set-cookie') };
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
