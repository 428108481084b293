import { isCredentialHeader } from '../../base/credential-headers.ts';
import { closingOnFailure, filterHeaders, type HeaderMap, type ReplyHead } from '../../base/http.ts';
import { resolveReference } from '../../base/location.ts';
import type { MountSettings } from '../../config/blocks/downloads.ts';
import type { PassPlan, Plan } from '../../engine/plan.ts';
import { type CacheRequest, pathAndQuery } from '../../engine/request.ts';
import { headersForOrigin } from '../../origin/forwarding.ts';
import type { Origin } from '../../origin/origins.ts';
import type { ProtocolContext } from '../protocol.ts';
import { actionOf } from '../relay.ts';
import { type Download, ENTRY_VERSION, type Fetched, withLentCredential, withoutSession } from './download.ts';
import { allButOverrides, downloadCredential, onlyAboutTheFile, unknownHeaders } from './headers.ts';
import { downloadPlan } from './http-cache.ts';
import { locationAtOtherStrategy } from './other-strategy.ts';
import { pathOnCache, sandboxed, withCookiesUnder, withoutHostSettings } from './prefix-headers.ts';
import { passPlan } from './stored.ts';

/** One request under a strategy that stands in front of a URL. */
export interface HostRequest {
  readonly request: CacheRequest;
  readonly config: MountSettings;
  readonly origin: Origin;
  readonly subject: Download['subject'];
  /** The strategy's target, with no slash at the end. */
  readonly baseUrl: string;
  /** What stands for `baseUrl` in the client's path, and the rest of that path, both as sent. */
  readonly mount: string;
  readonly path: string;
  readonly nameOf: (path: string) => string;
  /** What the kind of strategy adds to each read. */
  readonly ownHeaders: HeaderMap;
  /** Asks as a stranger would, with neither the caller's login nor the operator's. */
  readonly anonymous?: boolean;
}

const SAFE_METHODS = ['GET', 'HEAD', 'OPTIONS', 'TRACE'];
/** Envoy would send these on, and the service does not. An origin may read a user's name from one. */
const CLAIM = /^(forwarded|x-real-ip|x-forwarded-(?!for$|proto$).*)$/;

/** The rest of a URL's path, if the strategy covers it. */
function pathUnder({ baseUrl }: HostRequest, url: URL): string | undefined {
  const plain = url.origin + url.pathname;
  return `${plain}/`.startsWith(`${baseUrl}/`) ? plain.slice(baseUrl.length) : undefined;
}

/** Keeps a client that came by a prefix on the cache, and sends it to the origin for what the strategy does not cover. */
function withLocationForClient<Answer extends Fetched>(
  hostRequest: HostRequest,
  reply: Answer,
  outside?: string,
): Answer {
  const { request, baseUrl, mount } = hostRequest;
  const url = reply.next ?? resolveReference(reply.headers.location, baseUrl + hostRequest.path);
  if (request.inPlace || !url) return reply;
  const path = pathUnder(hostRequest, url);
  const location = path === undefined ? (outside ?? url.href) : pathOnCache(mount, path) + url.search + url.hash;
  return { ...reply, headers: { ...reply.headers, location } };
}

/** The other files that the answer to a write says it has changed. */
function linkedNames(hostRequest: HostRequest, headers: HeaderMap): string[] {
  return [headers.location, headers['content-location']].flatMap((reference) => {
    const url = resolveReference(reference, hostRequest.baseUrl + hostRequest.path);
    const path = url && pathUnder(hostRequest, url);
    return path === undefined ? [] : [hostRequest.nameOf(path)];
  });
}

/** What a request sends to the origin, and who the origin will take it for. */
function outgoingOf({ request, config, origin, ownHeaders, anonymous }: HostRequest, originLends: boolean) {
  const reading = actionOf(request.method) === 'read';
  const forwarded = headersForOrigin(request.headers);
  const isCredential = (name: string): boolean => isCredentialHeader(name, config.credentialHeaders);
  const offered = reading ? allButOverrides(forwarded) : forwarded;
  const unknown = unknownHeaders(offered, [...config.harmlessHeaders, ...Object.keys(ownHeaders)]);
  const withheld = anonymous || (!request.inPlace && origin.config?.logins === 'never');
  const own = filterHeaders(offered, (name) => !withheld || !(isCredential(name) || unknown.includes(name)));
  // The operator's secrets are for reads by callers who bring none.
  const lends = reading && !anonymous && !Object.keys(own).some(isCredential);
  const configured = filterHeaders(config.headers, (name) => lends || !isCredential(name));
  const borrows = Object.keys(configured).some(isCredential);
  // No header of the caller's may steer the operator's login, as GitLab's `Sudo` would.
  const asOperator = borrows || (lends && originLends);
  const sent = filterHeaders(own, (name) => !(asOperator && unknown.includes(name)));
  const headers = { ...sent, ...(reading && ownHeaders), ...configured };
  const callers = unknown.filter((name) => !Object.hasOwn(configured, name));
  return {
    headers,
    credential: downloadCredential(headers, [...config.credentialHeaders, ...callers]),
    fixed: Object.entries(configured).filter(([name]) => !isCredential(name)),
    borrows,
    asEnvoyWould:
      Object.keys(configured).length === 0 &&
      Object.keys(sent).length === Object.keys(forwarded).length &&
      !Object.keys(request.headers).some((name) => CLAIM.test(name)),
  };
}

/** `send` takes the place of the plain request for `path`. It is given the headers to send, a lent login among them. */
export function hostDownload(context: ProtocolContext, hostRequest: HostRequest, send?: Download['fetch']): Download {
  const { request, config, subject, baseUrl, path, mount } = hostRequest;
  const reading = actionOf(request.method) === 'read';
  const lent =
    reading && !hostRequest.anonymous
      ? context.credentials.forLending(hostRequest.origin, subject.repository)
      : undefined;
  const { headers, credential, fixed, borrows, asEnvoyWould } = outgoingOf(hostRequest, lent !== undefined);
  const url = baseUrl + (path || '/');
  const byPrefix = !request.inPlace && mount !== '';

  const elsewhere = (next: URL | undefined): string | undefined =>
    next && download.credential
      ? locationAtOtherStrategy(context, pathAndQuery(url, request.query), next, byPrefix)
      : undefined;
  /** The client has to follow a redirect that needs its credentials again, sets a cookie, or moves a page's relative links. */
  const follows = (next: URL, redirect: ReplyHead, hasLogin: boolean): boolean => {
    const nextPath = pathUnder(hostRequest, next);
    const needsLogin = download.credential && hasLogin;
    if (nextPath === undefined) return !(hasLogin && elsewhere(next));
    return !(needsLogin || redirect.headers['set-cookie'] || nextPath === `${path}/`);
  };
  const forClient = (answer: HeaderMap): HeaderMap => {
    if (request.inPlace) return answer;
    return byPrefix ? sandboxed(withoutHostSettings(answer)) : withoutHostSettings(answer);
  };
  const base: Download = {
    context,
    request,
    settings: config,
    subject,
    resource: `${ENTRY_VERSION} ${url}`,
    secret: fixed.length > 0 ? JSON.stringify([request.query, fixed]) : request.query,
    credential,
    headers,
    writable: true,
    keepsRedirects: request.inPlace !== undefined,
    direct: request.inPlace !== undefined && asEnvoyWould,
    passesHead: true,
    // An entry has the origin's own headers, however it was filled.
    present: forClient,
    async fetch(ask) {
      if (send) return send(ask);
      const followRedirects = reading && !request.inPlace && follows;
      const reply = await context.client.fetch({
        ...ask,
        url: pathAndQuery(url, request.query),
        subject,
        followRedirects,
        // Whatever is followed with a login is outside the strategy's target, for which alone the operator lends one.
        loginFollows: !borrows && !ask.loginFollows,
        takesCookies: true,
      });
      const last = reply.redirects.at(-1);
      if (last && !(reply.next && pathUnder(hostRequest, new URL(last)) !== undefined))
        return withLocationForClient(
          hostRequest,
          { ...reply, headers: onlyAboutTheFile(reply.headers) },
          elsewhere(reply.next),
        );
      const received = filterHeaders(reply.headers, (name) => !name.startsWith('x-envoy-'));
      const basePath = new URL(baseUrl).pathname.replace(/\/$/, '');
      const shown = forClient(byPrefix ? withCookiesUnder(mount, basePath, received) : received);
      const answer = { ...reply, headers: shown, received };
      return reading && reply.status >= 300
        ? withLocationForClient(hostRequest, answer, elsewhere(reply.next))
        : answer;
    },
  };
  const download = withLentCredential(borrows ? withoutSession(base) : base, lent, 'basic');
  return download;
}

/** The service relays a write itself, so that what it holds has ended before the writer learns of success (RFC 9111, 4.4). */
function writePlan(hostRequest: HostRequest, download: Download): PassPlan {
  const relay = passPlan(download, 'write');
  return {
    ...relay,
    forwardable: false,
    async source(call) {
      const reply = await relay.source(call);
      if (reply.status >= 400) return reply;
      const names = new Set([hostRequest.subject.repository, ...linkedNames(hostRequest, reply.headers)]);
      await closingOnFailure(reply, Promise.all([...names].map((name) => download.context.cache.endFreshness(name))));
      return withLocationForClient(hostRequest, reply);
    },
  };
}

/** `forReading` may change how long what is read stays fresh. */
export function hostPlan(
  context: ProtocolContext,
  hostRequest: HostRequest,
  forReading = (download: Download): Download => download,
): Plan {
  const { method } = hostRequest.request;
  const download = hostDownload(context, hostRequest);
  if (actionOf(method) === 'read') return downloadPlan(forReading(download));
  return SAFE_METHODS.includes(method) ? passPlan(download, 'method') : writePlan(hostRequest, download);
}
