import { isCredentialHeader } from '../../base/credential-headers.ts';
import { closeBody, filterHeaders, type HeaderMap, type ReplyHead, textReply } from '../../base/http.ts';
import type { DownloadSettings } from '../../config/blocks/downloads.ts';
import type { Verifier } from '../../engine/plan.ts';
import { type CacheRequest, pathAndQuery } from '../../engine/request.ts';
import type { OriginReply, OriginRequest } from '../../origin/client.ts';
import type { Trust } from '../../origin/connections.ts';
import type { OperatorCredential } from '../../origin/credentials.ts';
import { headersForOrigin } from '../../origin/forwarding.ts';
import type { ProtocolContext } from '../protocol.ts';
import { isLentFor, policyMustSee } from '../redirects.ts';
import { downloadCredential, onlyAboutTheFile, onlyUnderstood, withoutCookies } from './headers.ts';
import { restUnder } from './names.ts';
import { locationAtOtherStrategy } from './other-strategy.ts';
import { pathOnCache, redirectCookies } from './prefix-headers.ts';

/**
 * Starts the `resource` of `hermit` and `host` entries. Those stored without it may hold a private file as a public one,
 * and so are never found.
 */
export const ENTRY_VERSION = 'v2';

export const LOGINS_NEVER = 'its origin block says logins = "never"';

/** One request to a download's origin. */
export type DownloadRequest = Pick<
  OriginRequest,
  'method' | 'headers' | 'signal' | 'body' | 'fill' | 'resume' | 'loginFollows'
>;

export interface DownloadReply extends OriginReply {
  /** What the body's SHA-256 must be, in hex, when something other than its own headers says so. */
  readonly sha256?: string | undefined;
  /** Takes the place of the check by SHA-256. */
  readonly verifier?: Verifier;
  /** The headers to store, when `headers` have been changed to suit this one client. */
  readonly received?: HeaderMap;
}

/** An answer that Envoy fetched has only its status and headers. */
export type Fetched = ReplyHead & Partial<DownloadReply>;

/** A file at an origin, as one caller asks for it. Each download protocol only describes these. */
export interface Download {
  readonly context: ProtocolContext;
  readonly request: CacheRequest;
  readonly settings: DownloadSettings;
  /** Its `repository` is the scope of the entries too. */
  readonly subject: { readonly protocol: string; readonly repository: string };
  /** Tells the file from the others in its scope. It holds no secret. */
  readonly resource: string;
  /** What else chooses the file and may be a secret, such as the query. */
  readonly secret: string;
  /** Who the origin takes the caller for. Empty for an anonymous one. */
  readonly credential: string;
  /** The headers that are sent on. */
  readonly headers: HeaderMap;
  readonly fetch: (ask: DownloadRequest) => Promise<DownloadReply>;
  /** Writes go through the cache too, and end what it holds of the file. */
  readonly writable?: boolean;
  /** The client must see the origin's redirects, so a file that was found behind one is no answer. */
  readonly keepsRedirects?: boolean;
  /** A 404 is kept as a 200 would be, since in an outage its client must still be told to try the next name. */
  readonly keepsAbsence?: boolean;
  /** Envoy's own request for it would bring the same answer. */
  readonly direct?: boolean;
  /** A HEAD that nothing fresh can answer goes to the origin as a HEAD. Otherwise it fetches the file. */
  readonly passesHead?: boolean;
  /** Changes the headers of an answer from the store. */
  readonly present?: (headers: HeaderMap) => HeaderMap;
}

export interface RemoteFile {
  readonly subject: Download['subject'];
  readonly settings: DownloadSettings;
  /** Without the query. */
  readonly url: string;
  readonly query?: string;
  readonly trusts?: Trust;
  /** A URL under which the cache serves other names, and the path that stands for it. By default, every path is one. */
  readonly mount?: { readonly url: string; readonly path: string; readonly isOtherName?: (rest: string) => boolean };
}

/** Leaves the caller's credentials out, for a host that they were not meant for. */
export function anonymous(download: Download): Download {
  const { credentialHeaders } = download.settings;
  const headers = filterHeaders(download.headers, (name) => !isCredentialHeader(name, credentialHeaders));
  return { ...download, credential: '', headers };
}

/**
 * A client keeps one login for the cache, whichever host a URL then leads to. This holds it back from a host that the
 * operator has not opened to logins, and says so if the host refuses. `reason` ends that sentence.
 */
export function withLoginWithheld(download: Download, reason: string): Download {
  if (!download.credential) return download;
  return {
    ...anonymous(download),
    async fetch(ask) {
      const reply = await download.fetch(ask);
      if (reply.status !== 401 && reply.status !== 403) return reply;
      closeBody(reply.body);
      const text = `cachew: the origin answered ${reply.status}; your login was not sent there, since ${reason}`;
      return { ...textReply(reply.status, text), redirects: reply.redirects, framed: true };
    },
  };
}

/** A cookie that answers the operator's login may be a session of the operator's, so the caller must not get it. */
export function withoutSession(download: Download): Download {
  return {
    ...download,
    async fetch(ask) {
      const reply = await download.fetch(ask);
      return { ...reply, headers: withoutCookies(reply.headers) };
    },
  };
}

/** Adds the operator's login to each request of a caller who brought none. */
export function withLentCredential(
  download: Download,
  lent: OperatorCredential | undefined,
  style: 'basic' | 'bearer',
): Download {
  if (!lent || downloadCredential(download.headers, download.settings.credentialHeaders)) return download;
  const loginFollows = (next: URL): boolean => isLentFor(download.context, lent, next);
  return withoutSession({
    ...download,
    credential: lent.id + download.credential,
    direct: false,
    fetch: async (ask) =>
      download.fetch({
        ...ask,
        loginFollows,
        headers: { ...ask.headers, authorization: await lent.authorization(style) },
      }),
  });
}

/**
 * Gets a file wherever its redirects lead. One that a login would follow to a name that the policy has not been asked
 * about is given to the client, as a path of the cache.
 */
export async function fetchFile(
  context: ProtocolContext,
  request: CacheRequest,
  { subject, settings, url, query = '', trusts, mount }: RemoteFile,
  ask: DownloadRequest,
): Promise<OriginReply> {
  const target = pathAndQuery(url, query);
  const pathForClient = (next: URL | undefined): string | undefined => {
    if (!next || !mount || !downloadCredential(ask.headers, settings.credentialHeaders)) return undefined;
    const rest = restUnder(mount.url, next.origin + next.pathname);
    const byPrefix = !request.inPlace && mount.path !== '';
    if (rest === undefined) return locationAtOtherStrategy(context, target, next, byPrefix);
    if (!policyMustSee(context, target, next)) return undefined;
    return mount.isOtherName?.(rest) === false ? undefined : pathOnCache(mount.path, rest) + next.search;
  };
  // The client would send its login again, to a place that another host has chosen.
  const followRedirects = (next: URL, _: ReplyHead, hasLogin: boolean): boolean => !hasLogin || !pathForClient(next);
  const how = { url: target, subject, trusts, followRedirects, takesCookies: true };
  const reply = await context.client.fetch({ loginFollows: true, ...ask, ...how });
  const location = pathForClient(reply.next);
  if (location && mount) {
    const cookies = redirectCookies(mount.path, mount.url, request, reply.headers);
    return { ...reply, headers: { ...onlyAboutTheFile(reply.headers), ...cookies, location } };
  }
  return reply.redirects.length > 0 || reply.next ? { ...reply, headers: onlyAboutTheFile(reply.headers) } : reply;
}

/** A plain file, wherever its redirects lead. Only what such a download needs passes in either direction. */
export function fileDownload(context: ProtocolContext, request: CacheRequest, file: RemoteFile): Download {
  const { subject, settings, url, query = '' } = file;
  const headers = onlyUnderstood(headersForOrigin(request.headers), settings.credentialHeaders);
  return {
    context,
    request,
    settings,
    subject,
    resource: url,
    secret: query,
    credential: downloadCredential(headers, settings.credentialHeaders),
    headers,
    async fetch(ask) {
      const reply = await fetchFile(context, request, file, ask);
      return reply.next ? reply : { ...reply, headers: onlyAboutTheFile(reply.headers) };
    },
  };
}
