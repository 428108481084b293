/** Puts a registry's own answer in the client's terms: the cache's challenge, and links that lead through the cache. */
import { closeBody, filterHeaders, type HeaderMap, mediaType, type Reply } from '../../base/http.ts';
import { resolveReference } from '../../base/location.ts';
import { publicUrlAt } from '../../origin/origins.ts';
import { actionOf } from '../relay.ts';
import { CATALOG } from './endpoint.ts';
import { API_VERSION, errorReply } from './errors.ts';
import { type ImageUrl, imageAt } from './moves.ts';
import type { Repository } from './repository.ts';
import { ownChallenge, rightsKey } from './sign-in.ts';

export interface RegistryRequest {
  /** What the registry was asked. A HEAD's error has no body to pass on. */
  readonly method: string;
  /** After the repository's name. */
  readonly path: string;
}

/** What every answer for a repository carries. */
export function commonHeaders({ addressing, location }: Repository): HeaderMap {
  const used = addressing.namespace?.name === location.origin.name;
  return { ...API_VERSION, ...(used && { 'oci-namespace': location.origin.name }) };
}

/** A query without some of its parameters, and with the others exactly as they were sent. */
export function withoutParameters(query: string, names: readonly string[]): string {
  const kept = (pair: string): boolean => pair !== '' && !names.some((name) => new URLSearchParams(pair).has(name));
  return query.split('&').filter(kept).join('&');
}

function clientPath(
  { location, addressing }: Repository,
  rest: string,
  search: string,
  name = location.clientName,
): string {
  const namespace = addressing.namespace && `ns=${encodeURIComponent(addressing.namespace.name)}`;
  const query = [withoutParameters(search.slice(1), ['ns']), namespace].filter(Boolean).join('&');
  return `/v2/${name}${rest}${query && `?${query}`}`;
}

/** What follows the repository's name in a URL, which may lack the path of the origin's `url`. */
function pathWithin({ location, url }: Repository, target: URL): string | undefined {
  const start = [new URL(url).pathname, `/v2/${location.name}`].find((path) =>
    `${target.pathname}/`.startsWith(`${path}/`),
  );
  return start === undefined ? undefined : target.pathname.slice(start.length);
}

/** A registry behind a proxy may not know its own host, so a next page is told by its path alone. */
function rewriteLink(repository: Repository, header: string, askedUrl: string): string {
  const basePath = new URL(repository.request.baseUrl).pathname.replace(/\/$/, '');
  return header.replace(/<([^<>]*)>/g, (whole, reference: string) => {
    const target = resolveReference(reference, askedUrl);
    const rest = target && pathWithin(repository, target);
    return target && rest !== undefined ? `<${basePath}${clientPath(repository, rest, target.search)}>` : whole;
  });
}

/** Another repository, by the way that this client came. */
function movedUrl(repository: Repository, { origin, name, rest }: ImageUrl, search: string): string {
  const { request, addressing, location } = repository;
  const sameRegistry = origin.name === location.origin.name;
  if (sameRegistry && (addressing.inPlace || addressing.namespace || location.byDefault))
    return request.baseUrl + clientPath(repository, rest, search, name);
  if (addressing.inPlace) return publicUrlAt(origin, `/v2/${name}${rest}${search}`);
  return `${request.baseUrl}/v2/${origin.name}/${name}${rest}${search}`;
}

function rewriteLocation(repository: Repository, header: string, askedUrl: string, status: number): string {
  const target = resolveReference(header, askedUrl);
  if (!target) return header;
  const { location, request, context, url } = repository;
  const moved = status >= 300 && actionOf(request.method) === 'read' ? imageAt(context, target) : undefined;
  if (moved) return movedUrl(repository, moved, target.search);
  const registry = new URL(url);
  if (![registry.host, location.origin.name].includes(target.host)) return target.href;
  let rest = pathWithin(repository, target);
  // An upload goes on wherever the registry says, and its next request still needs the registry's token.
  if (status !== 201 && askedUrl.startsWith(`${url}/blobs/uploads`) && !/^\/blobs\/uploads\/[^/]+$/.test(rest ?? ''))
    rest = `/blobs/uploads/${context.uploadPaths.close({ repositoryUrl: url, url: registry.origin + target.pathname })}`;
  return rest === undefined ? target.href : request.baseUrl + clientPath(repository, rest, target.search);
}

function challengeFor(repository: Repository, { method, path }: RegistryRequest): HeaderMap {
  const { request, addressing, location, caller, mountSource } = repository;
  const reads = /^(GET|HEAD)$/.test(method) && !path.startsWith('blobs/uploads');
  const actions = reads ? 'pull' : method === 'DELETE' ? 'pull,push,delete' : 'pull,push';
  const own = location.clientName === CATALOG ? 'registry:catalog:*' : `repository:${location.clientName}:${actions}`;
  const scope = mountSource ? `${own} repository:${mountSource.clientName}:pull` : own;
  const errors: Record<string, string> = { token: 'insufficient_scope', expired: 'invalid_token' };
  return ownChallenge(request, addressing, { scope, error: errors[caller.presented] });
}

function errorText(repository: Repository, status: number): string {
  const { origin, name } = repository.location;
  const text = `${origin.name} answered ${status} for ${name}`;
  const { whyNoLogins } = repository;
  const withheld = whyNoLogins && repository.caller.loginFor(rightsKey(repository.location), 'pull');
  return withheld && status < 405 ? `${text}; your login was not sent there, since ${whyNoLogins}` : text;
}

export function forClient(repository: Repository, asked: RegistryRequest, reply: Reply): Reply {
  const askedUrl = `${repository.url}/${asked.path}`;
  const headers = {
    ...filterHeaders(
      reply.headers,
      (name) => !/^(www-authenticate|set-cookie|strict-transport-security|alt-svc)$/.test(name),
    ),
    ...commonHeaders(repository),
  };
  if (headers.link) headers.link = rewriteLink(repository, headers.link, askedUrl);
  if (headers.location) headers.location = rewriteLocation(repository, headers.location, askedUrl, reply.status);
  if (reply.status < 400) return { ...reply, headers };

  // Some token services answer 403 to nobody. A client that has sent nothing yet offers its login only after a 401.
  const status = reply.status === 403 && repository.caller.presented === 'nothing' ? 401 : reply.status;
  if (status === 401) Object.assign(headers, challengeFor(repository, asked));
  const inDialect = asked.method !== 'HEAD' && /json$/.test(mediaType(headers));
  if (inDialect && (!repository.whyNoLogins || status > 403)) return { status, headers, body: reply.body };
  closeBody(reply.body);
  const unknown = { manifests: 'MANIFEST_UNKNOWN', blobs: 'BLOB_UNKNOWN' }[asked.path.split('/', 1).join()];
  return errorReply(status, errorText(repository, reply.status), {
    code: status === 404 ? unknown : undefined,
    headers: filterHeaders(headers, (name) => name === 'content-range' || !/^(content-.*|etag)$/.test(name)),
  });
}
