/** A pull-through cache for Docker and OCI registries, under `/v2/`. */
import { LRUCache } from 'lru-cache';
import { CacheError, toCacheError } from '../../base/errors.ts';
import { HOUR_MS } from '../../base/units.ts';
import type { Plan } from '../../engine/plan.ts';
import type { CacheRequest } from '../../engine/request.ts';
import type { Match, Protocol, ProtocolContext } from '../protocol.ts';
import { actionOf } from '../relay.ts';
import { TOKEN_PREFIX } from './caller.ts';
import { ContentRead } from './content.ts';
import type { OciContext, Proof } from './context.ts';
import { type ApiPath, parseApiPath } from './endpoint.ts';
import { explain } from './errors.ts';
import { Links } from './links.ts';
import { badName, locateImage, namespaceOf } from './location.ts';
import { pushPlan, readThroughPlan } from './pass-through.ts';
import { RegistryClient } from './registry-client.ts';
import { Repository, TOKEN_SHARE_OF_GRANT } from './repository.ts';
import { pingPlan, TOKEN_PATH, tokenPlan } from './sign-in.ts';
import { TagRead } from './tags.ts';
import { TokenCipher } from './token-cipher.ts';

const MAX_REMEMBERED_REPOSITORIES = 10_000;
const MAX_PROOFS = 50_000;

export function ociProtocols(service: ProtocolContext): Protocol[] {
  const { oci } = service.config;
  if (!oci) return [];
  const tokenReuseMs = oci.grantTtl * TOKEN_SHARE_OF_GRANT;
  const context: OciContext = {
    ...service,
    ...service.keep('oci', service, ({ cache }) => ({
      links: new Links(cache),
      proofs: new LRUCache<string, Proof>({ max: MAX_PROOFS }),
      knownPrivate: new LRUCache<string, true>({
        max: MAX_REMEMBERED_REPOSITORIES,
        ttl: HOUR_MS,
        updateAgeOnHas: true,
      }),
    })),
    oci,
    registries: service.keep(
      `oci tokens ${tokenReuseMs}`,
      service,
      (latest) => new RegistryClient(latest, tokenReuseMs),
    ),
    tokens: new TokenCipher(service.secrets, TOKEN_PREFIX),
    uploadPaths: new TokenCipher(service.secrets, 'cachew-upload1.'),
  };
  return [{ match: (request) => (request.segments[0] === 'v2' ? matchOrRefuse(context, request) : undefined) }];
}

/** In place, what is not understood is the origin's own business. Elsewhere it gets an error that clients print. */
function matchOrRefuse(context: OciContext, request: CacheRequest): Match | undefined {
  try {
    return match(context, request);
  } catch (thrown) {
    if (request.inPlace) return undefined;
    const plan = (): Plan => {
      throw toCacheError(thrown);
    };
    return {
      protocol: 'oci',
      origin: undefined,
      repository: undefined,
      action: actionOf(request.method),
      explain,
      plan,
    };
  }
}

function match(context: OciContext, request: CacheRequest): Match | undefined {
  const { inPlace, method } = request;
  const namespace = namespaceOf(request.query, context.origins);
  // That is for the origin to make sense of, which may be a mirror itself.
  if (inPlace && namespace && namespace.name !== inPlace.name) return undefined;
  const addressing = { inPlace, namespace };
  const signIn = { protocol: 'oci', origin: inPlace, repository: undefined, action: 'read', explain } as const;
  if (request.path === TOKEN_PATH) return { ...signIn, plan: () => tokenPlan(context, request) };
  if (/^\/v2\/?$/.test(request.path) && actionOf(method) === 'read')
    return { ...signIn, plan: () => pingPlan(context, request, addressing) };

  const path = parseApiPath(request.segments.slice(1));
  if (!path) {
    const message = 'nothing is served at this path; image URLs look like /v2/{host}/{name}/manifests/{tag}';
    throw new CacheError('unknown-path', message, { status: 404 });
  }
  const location = locateImage(path.clientName, addressing, context);
  if (!location) throw badName();
  const action = path.endpoint.kind === 'upload' ? 'write' : actionOf(method);
  return {
    protocol: 'oci',
    origin: location.origin,
    repository: location.scope,
    action,
    denialHint: action === 'write' && !inPlace ? `Push to ${location.origin.name}/${location.name} instead` : undefined,
    explain,
    isListing: () => path.endpoint.kind === 'tag' || path.endpoint.kind === 'listing',
    plan: () => planFor(new Repository(context, request, addressing, location), path, action),
  };
}

function planFor(repository: Repository, path: ApiPath, action: Match['action']): Plan {
  const { endpoint } = path;
  if (endpoint.kind === 'invalid' && (action === 'read' || path.rest[0] !== 'manifests')) throw endpoint.error;
  if (action === 'write') return pushPlan(repository, path);
  if (endpoint.kind === 'tag') return new TagRead(repository, endpoint.tag).plan();
  if ('digest' in endpoint) return new ContentRead(repository, endpoint).plan();
  return readThroughPlan(repository, path.rest.join('/'), endpoint.kind === 'listing' ? 'listing' : 'unknown-digest');
}
