/** A registry as one caller reads it: which login goes where, and which addresses an index may lead to. */
import { gunzipped } from '../../../base/compression.ts';
import { filterHeaders } from '../../../base/http.ts';
import type { CacheRequest } from '../../../engine/request.ts';
import { TRUST_NONE } from '../../../origin/connections.ts';
import { headersAfterRedirect } from '../../../origin/forwarding.ts';
import type { ProtocolContext } from '../../protocol.ts';
import { policyMustSee } from '../../redirects.ts';
import { hasDotSegment } from '../../router.ts';
import type { Download, DownloadReply, DownloadRequest } from '../download.ts';
import { onlyAboutTheFile } from '../headers.ts';
import { hostDownload } from '../host-plan.ts';
import { withoutWishes } from '../lifetimes.ts';
import { type Place, restUnder, segmentsOf } from '../names.ts';
import { locationAtOtherStrategy } from '../other-strategy.ts';
import { pathOnCache, redirectCookies } from '../prefix-headers.ts';
import { routeOf } from './links.ts';
import type { RegistrySite } from './site.ts';

export interface RegistryCaller {
  readonly context: ProtocolContext;
  readonly site: RegistrySite;
  readonly request: CacheRequest;
  /** What stands for the registry's URL in the request's path. */
  readonly mount?: string;
  readonly anonymous?: boolean;
  /** Set if the request is for another host than the registry's, in place. The caller's login is then for that host. */
  readonly fileHost?: Place | undefined;
}

const FOR_REDIRECT = /^(location|set-cookie)$/;
/** The cache knows the lifetime of a file and of an index, and asks for each in one form. */
const OVERRULED = /^(cache-control|cache-status|expires|age|vary)$/;

export function asStranger(caller: RegistryCaller): RegistryCaller {
  return { ...caller, anonymous: true, fileHost: undefined };
}

function originOf(url: string): string {
  return new URL(url).origin;
}

/** Whether the login of a request to the cache may go to a real URL. */
export function takesLogin({ context, site, fileHost }: RegistryCaller, repository: string, url: string): boolean {
  const area = site.areaOf(url);
  if (fileHost) return originOf(url) === originOf(fileHost.url);
  if (originOf(url) !== originOf(site.target.url)) return area?.origin.config?.logins === 'first';
  // The operator's login is lent for what the block names, and not for all else that an index might point at.
  return area !== undefined || !(site.settings.lend || context.credentials.forLending(site.target.origin, repository));
}

/** The path of a URL below the registry's, if it belongs to another package than `repository`. */
function pathOfOtherPackage({ site }: RegistryCaller, repository: string, url: URL): string | undefined {
  const path = restUnder(site.target.url, url.origin + url.pathname);
  const name = path && routeOf(site, path).name;
  return name && site.repositoryOf(name) !== repository ? path : undefined;
}

/**
 * A login does not follow a redirect to a package that the policy has not been asked about. The client is given that
 * redirect if it answers the client's own URL, and otherwise the cache follows it as a stranger.
 */
function redirectRules(caller: RegistryCaller, { subject, credential }: Download, url: string, ask: DownloadRequest) {
  const { context, site, request, mount } = caller;
  const { repository } = subject;
  const isOwnUrl = mount !== undefined && url === site.target.url + request.path.slice(mount.length);
  const unaskedLocation = (next: URL): string | undefined => {
    if (!credential || !policyMustSee(context, url, next)) return undefined;
    if (!site.areaOf(next.href)) return locationAtOtherStrategy(context, url, next, !request.inPlace && mount !== '');
    const path = pathOfOtherPackage(caller, repository, next);
    return path && pathOnCache(mount ?? '', path) + next.search;
  };
  return {
    pathForClient: (next: URL): string | undefined => (isOwnUrl ? unaskedLocation(next) : undefined),
    loginFollows(next: URL): boolean {
      // Only a lent login comes with a rule of its own, which a signed URL does not lift.
      const otherName = ask.loginFollows ? pathOfOtherPackage(caller, repository, next) : unaskedLocation(next);
      return !otherName && takesLogin(caller, repository, next.origin + next.pathname);
    },
  };
}

/**
 * Whoever publishes a package may write its index, and so lead a login to another's file. The client is then sent to that
 * file's own path, so that the policy and a lent login's `repositories` are asked about its name.
 */
export function pathOfUnaskedLink(caller: RegistryCaller, name: string | undefined, link: string): string | undefined {
  const { context, site, mount = '' } = caller;
  const rest = context.config.opa && restUnder(site.target.url, link);
  if (!rest) return undefined;
  const [path = ''] = rest.split('?', 1);
  const route = routeOf(site, path);
  // A registry's own download path may read as a package's, but not as its file or its index.
  const isOthers = route.kind !== 'other' && site.repositoryOf(route.name) !== site.repositoryOf(name);
  return isOthers || hasDotSegment(segmentsOf(path)) ? pathOnCache(mount, rest) : undefined;
}

async function send(
  caller: RegistryCaller,
  download: Download,
  url: string,
  ask: DownloadRequest,
): Promise<DownloadReply> {
  const { subject } = download;
  const followRedirects = !download.keepsRedirects;
  const { pathForClient, loginFollows } = redirectRules(caller, download, url, ask);
  const reply = await caller.context.client.fetch({
    ...ask,
    url,
    subject,
    headers: takesLogin(caller, subject.repository, url) ? ask.headers : headersAfterRedirect(ask.headers),
    followRedirects: followRedirects && ((next, _, hasLogin) => !hasLogin || !pathForClient(next)),
    loginFollows,
    takesCookies: true,
    referredByOrigin: true,
    trusts: caller.site.areaOf(url) ? undefined : TRUST_NONE,
  });
  const kept = filterHeaders(onlyAboutTheFile(reply.headers), (name) => !OVERRULED.test(name));
  const forRedirect = filterHeaders(reply.headers, (name) => !followRedirects && FOR_REDIRECT.test(name));
  const location = followRedirects && reply.next && pathForClient(reply.next);
  const { mount = '', site, request } = caller;
  const handedOver = location && { location, ...redirectCookies(mount, site.target.url, request, reply.headers) };
  const answer = { ...reply, headers: reply.next ? { ...kept, ...forRedirect, ...handedOver } : kept };
  // Only the cache asked for gzip.
  return reply.status >= 300 && reply.status !== 304 && ask.method === 'GET'
    ? { ...answer, ...gunzipped(answer) }
    : answer;
}

/** `url` is real, and `name` is the package that it belongs to. */
export function registryDownload(
  caller: RegistryCaller,
  name: string | undefined,
  url: string,
  keepsRedirects = false,
): Download {
  const { context, site, anonymous, fileHost } = caller;
  const subject = { protocol: site.registry.name, repository: site.repositoryOf(name) };
  const hostRequest = {
    request: withoutWishes(caller.request),
    config: fileHost ? { ...site.settings, headers: {} } : site.settings,
    origin: (fileHost ?? site.target).origin,
    subject,
    baseUrl: site.target.url,
    mount: '',
    path: '',
    nameOf: () => subject.repository,
    ownHeaders: {},
    anonymous,
  };
  const download: Download = {
    ...hostDownload(context, hostRequest, (ask) => send(caller, download, url, ask)),
    resource: `package-1 ${site.target.url} ${url}`,
    keepsRedirects,
    keepsAbsence: true,
    direct: false,
    passesHead: false,
    present: undefined,
  };
  return download;
}
