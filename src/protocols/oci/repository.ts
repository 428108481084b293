/**
 * One repository at its registry, as one caller reaches it.
 *
 * Unless the origin says `logins = "first"`, a read is tried anonymously first. So a login that was meant for another
 * registry does not stop a public pull, and the cache learns which repositories are public.
 */

import { closeBody, closingOnFailure, filterHeaders, type HeaderMap, NO_BYTES, type Reply } from '../../base/http.ts';
import { isRefusal } from '../../engine/grants.ts';
import type { Access } from '../../engine/plan.ts';
import type { CacheRequest } from '../../engine/request.ts';
import type { OriginRequest } from '../../origin/client.ts';
import { callerHeaders, credentialOf, headersForOrigin } from '../../origin/forwarding.ts';
import { hintedBy } from '../../origin/hint.ts';
import { mayBeCredential } from '../http-cache/headers.ts';
import { type Caller, callerOf, type Right } from './caller.ts';
import type { OciContext } from './context.ts';
import { CATALOG } from './endpoint.ts';
import { type Addressing, type ImageLocation, locateImage } from './location.ts';
import { isRegistrySuccess } from './media-types.ts';
import { pullFollowing } from './moves.ts';
import { ANONYMOUS, type DatedReply, type Identity, QUICK_TIMEOUT_MS } from './registry-client.ts';
import { rightsKey } from './sign-in.ts';

export interface Read extends Pick<OriginRequest, 'headers' | 'signal' | 'fill' | 'waits'> {
  readonly method: 'GET' | 'HEAD';
  /** After the repository's name, with any query: `manifests/latest`. */
  readonly path: string;
  /** A HEAD that stands in for the client's GET. If it fails, a GET of the first byte says what it should have. */
  readonly hint?: boolean;
}

export interface RegistryReply extends DatedReply {
  /** It was given to a request with no login. */
  readonly anonymous: boolean;
}

/** A registry's token outlives a revoked login. It is reused for this part of `grant-ttl`, and a grant lasts the rest. */
export const TOKEN_SHARE_OF_GRANT = 0.25;
/** Public ECR refuses a HEAD for a blob, and a CDN's signed URL may be good for GET alone. */
const HEAD_REFUSALS = [401, 403, 405];

/** Headers that clients send with every request, and that are no login. */
const HARMLESS = /^(docker-distribution-api-version|sec-fetch-.*|oci-.*)$/;

function mayBeLogin(name: string): boolean {
  return !HARMLESS.test(name) && mayBeCredential(name);
}

function isPull({ path }: Read): boolean {
  return /^(manifests|blobs)\//.test(path);
}

/** Some registries let a caller list what it may not pull. */
function showsPullRight(read: Read, reply: Reply): boolean {
  return isPull(read) && isRegistrySuccess(reply);
}

export class Repository {
  readonly context: OciContext;
  readonly request: CacheRequest;
  readonly addressing: Addressing;
  readonly location: ImageLocation;
  readonly caller: Caller;
  readonly subject: OriginRequest['subject'];
  /** At the registry, up to and including the name. */
  readonly url: string;
  /** The request's own headers, without any that may be a login. */
  readonly forwarded: HeaderMap;
  readonly #loginHeaders: HeaderMap;
  /** Whom reads are made as, when nobody is not enough. */
  readonly #reader: Identity;
  readonly #lent: boolean;

  constructor(context: OciContext, request: CacheRequest, addressing: Addressing, location: ImageLocation) {
    this.context = context;
    this.request = request;
    this.addressing = addressing;
    this.location = location;
    this.caller = callerOf(request.headers.authorization, context.tokens);
    this.subject = { protocol: 'oci', repository: location.scope };
    this.url = `${location.origin.url}/v2/${location.name}`;
    const headers = filterHeaders(headersForOrigin(request.headers), (name) => name !== 'authorization');
    this.forwarded = filterHeaders(headers, (name) => !mayBeLogin(name));
    this.#loginHeaders = filterHeaders(headers, mayBeLogin);
    const borrows = !this.isPusher && !this.caller.loginFor(rightsKey(location), 'pull');
    const lent = borrows ? this.#lentIdentity() : undefined;
    this.#lent = lent !== undefined;
    this.#reader = lent ?? this.callerIdentity('pull');
  }

  /** The caller means to write here, so what it asks must be the registry's word of this moment. */
  get isPusher(): boolean {
    return this.caller.rightIn(rightsKey(this.location)) === 'push';
  }

  /** Whose grants and proofs count. It is a secret. */
  get readerId(): string {
    return this.#reader.id;
  }

  /** The repository of this registry that an upload's `from` names. */
  get mountSource(): ImageLocation | undefined {
    const from = new URLSearchParams(this.request.query).get('from');
    const source = from === null ? undefined : locateImage(from, this.addressing, this.context);
    return source?.origin.name === this.location.origin.name ? source : undefined;
  }

  /**
   * A client keeps one login for the cache, whichever registry an image's name then leads to. So a login goes only to
   * a registry that the operator has named, and that the client takes the image to be from.
   */
  get whyNoLogins(): string | undefined {
    const { origin, byDefault } = this.location;
    const meant = this.addressing.namespace?.name ?? origin.name;
    if (meant !== origin.name) return `it may be meant for ${meant}`;
    if (this.addressing.inPlace) return undefined;
    const logins = origin.config?.logins;
    if (logins) return logins === 'never' ? 'its origin block says logins = "never"' : undefined;
    if (byDefault) return `the name has no host; put ${origin.name}/ before it, or set logins in its origin block`;
    return origin.config || origin.name === this.context.oci.defaultRegistry ? undefined : 'it has no origin block';
  }

  callerIdentity(needed: Right): Identity {
    const login = this.caller.loginFor(rightsKey(this.location), needed);
    const others = credentialOf(this.#loginHeaders);
    if (this.whyNoLogins || (!login && !others)) return ANONYMOUS;
    return { id: JSON.stringify([login, others]), headers: this.#loginHeaders, login: async () => login };
  }

  /** The scope to ask the registry's token service for. */
  tokenScope(actions: string): string {
    return this.location.name === CATALOG ? 'registry:catalog:*' : `repository:${this.location.name}:${actions}`;
  }

  /** The caller's trace, for a request of the cache's own making. Its answer is not compressed. */
  headersWith(extra: HeaderMap): HeaderMap {
    return { ...callerHeaders(this.forwarded), 'accept-encoding': 'identity', ...extra };
  }

  /** The grant for the whole repository. */
  access(probe: Access['probe']): Access {
    const { oci, config } = this.context;
    return {
      scope: this.location.scope,
      resource: this.url,
      credential: this.#reader.id,
      ttlMs: oci.grantTtl * (1 - TOKEN_SHARE_OF_GRANT),
      outageGraceMs: config.staleIfError,
      probe,
      provenBy: isRegistrySuccess,
    };
  }

  /** Asks the registry, and notes what its answer shows about access. */
  async read(read: Read): Promise<RegistryReply> {
    const reply = await (read.hint ? this.#hinted(read) : this.#asAnyone(read));
    const access = this.access(async () => reply);
    // A registry with no referrers API answers 404 there, in the middle of a pull.
    const refused = isRefusal(reply.status) && (isPull(read) || reply.status !== 404);
    if (showsPullRight(read, reply)) await this.context.cache.grant(access, reply.askedAtMs);
    else if (refused) await this.context.cache.dropGrant(access);
    return reply;
  }

  #lentIdentity(): Identity | undefined {
    const credential = this.context.credentials.forLending(this.location.origin, this.location.scope);
    if (!credential) return undefined;
    const login = async () => ({ kind: 'basic', value: await credential.authorization('basic') }) as const;
    return { id: credential.id, headers: {}, login };
  }

  /** After a 401 or 403 the client's own request is made in any case. */
  async #hinted(read: Read): Promise<RegistryReply> {
    const head = await hintedBy(this.#asAnyone(read), [401, 403]);
    return head ?? asHead(await this.#asAnyone(forFirstByte(read)));
  }

  /** The answer for nobody or for the reader, whichever is the better. */
  async #asAnyone(read: Read): Promise<RegistryReply> {
    const reader = this.#reader;
    if (reader === ANONYMOUS) return this.#asNobody(read);
    // Docker Hub counts each GET of a manifest, and an operator's login is lent for its larger quota.
    const spendsQuota = this.#lent && read.method === 'GET' && read.path.startsWith('manifests/');
    const first = this.location.origin.config?.logins === 'first';
    if (first || spendsQuota || this.isPusher || this.context.knownPrivate.has(this.url)) {
      const own = await this.#as(reader, read);
      if (own.status !== 401 && own.status !== 403) return own;
      const open = await closingOnFailure(own, this.#asNobody(read));
      return open.status === 401 || open.status === 403 ? keep(own, open) : keep(open, own);
    }
    // The login has a limit of its own, so it is tried before the one for nobody is waited out.
    const open = await this.#asNobody({ ...read, waits: 'never' });
    if (!isRefusal(open.status) && open.status !== 429) return open;
    const own = await closingOnFailure(open, this.#as(reader, read));
    // Some registries hide a private repository behind a 404.
    if (open.status === 404 && isRegistrySuccess(own)) await this.#notePrivate();
    const loginFailed = (own.status === 401 || own.status === 403) && open.status !== 401;
    if (!loginFailed) return keep(own, open);
    if (open.status !== 429) return keep(open, own);
    for (const { body } of [open, own]) closeBody(body);
    return this.#asNobody(read);
  }

  async #asNobody(read: Read): Promise<RegistryReply> {
    const reply = await this.#as(ANONYMOUS, read);
    if (showsPullRight(read, reply)) {
      this.context.knownPrivate.delete(this.url);
      await this.context.links.markPublic(this.location);
    } else if (reply.status === 401 || reply.status === 403) {
      // A blob's storage may refuse a link that has expired, which says nothing about the repository.
      if (reply.redirects.length === 0 || !read.path.startsWith('blobs/')) await this.#notePrivate();
    }
    return reply;
  }

  async #notePrivate(): Promise<void> {
    const { knownPrivate, links, cache } = this.context;
    knownPrivate.set(this.url, true);
    await links.unmarkPublic(this.location);
    await cache.dropGrant({ ...this.access(() => Promise.reject()), credential: ANONYMOUS.id });
  }

  async #as(identity: Identity, { path, ...read }: Read): Promise<RegistryReply> {
    const asked = { anonymous: identity === ANONYMOUS };
    const lent = this.#lent && !asked.anonymous;
    const pull = { location: this.location, identity, lent, scope: this.tokenScope('pull') };
    const send = (request: Omit<Read, 'path'>): Promise<DatedReply> =>
      pullFollowing(this.context, pull, {
        ...request,
        url: /^(\?|$)/.test(path) ? this.url + path : `${this.url}/${path}`,
        subject: this.subject,
        ...(read.method === 'HEAD' && { timeoutMs: QUICK_TIMEOUT_MS }),
      });
    const reply = await send(read);
    if (read.method !== 'HEAD' || !path.startsWith('blobs/') || !HEAD_REFUSALS.includes(reply.status))
      return { ...reply, ...asked };
    closeBody(reply.body);
    return { ...asHead(await send(forFirstByte(read))), ...asked };
  }
}

function keep(kept: RegistryReply, dropped: RegistryReply): RegistryReply {
  closeBody(dropped.body);
  return kept;
}

function forFirstByte<Asked extends Omit<Read, 'path'>>(read: Asked): Asked {
  return { ...read, method: 'GET', headers: { ...read.headers, range: 'bytes=0-0' } };
}

/** What a HEAD would have said, from the answer to a GET of the first byte. */
function asHead<Answer extends DatedReply>(reply: Answer): Answer {
  closeBody(reply.body);
  const { 'content-range': range, ...headers } = reply.headers;
  const size = /\/(\d+)$/.exec(range ?? '')?.[1];
  if (size === undefined) return { ...reply, body: NO_BYTES };
  return { ...reply, status: 200, headers: { ...headers, 'content-length': size }, body: NO_BYTES };
}
