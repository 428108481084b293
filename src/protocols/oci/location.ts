import { normalizeHost } from '../../base/address.ts';
import { CacheError } from '../../base/errors.ts';
import { foldRepositoryPath } from '../../base/pattern.ts';
import { DOCKER_HUB } from '../../config/blocks/oci.ts';
import type { Config } from '../../config/schema.ts';
import type { Origin, Origins } from '../../origin/origins.ts';
import { CATALOG, isRepositoryName, parseApiPath } from './endpoint.ts';

export interface NamingContext {
  readonly config: Config;
  readonly origins: Origins;
}

/** What besides the name says which registry a request is for. */
export interface Addressing {
  readonly inPlace?: Origin | undefined;
  /** From `?ns=`. */
  readonly namespace?: Origin | undefined;
}

/** The repository that a request is about, however it was spelt. */
export interface ImageLocation {
  readonly origin: Origin;
  /** At the registry: `library/alpine`. */
  readonly name: string;
  /** In the client's URLs and scopes: `docker.io/alpine`. */
  readonly clientName: string;
  /** Folded, for policies and purges: `docker.io/library/alpine`. */
  readonly scope: string;
  /** The client named no registry, so this is `default-registry`. */
  readonly byDefault: boolean;
}

const HUB_NAMES = [DOCKER_HUB, 'index.docker.io', 'registry-1.docker.io', 'registry.hub.docker.com'];

/** Docker Hub's other names stand for `docker.io`, unless one has an `origin` block of its own. */
export function registryByHost(origins: Origins, host: string): Origin | undefined {
  const origin = origins.byHost(host);
  return origin && !origin.config && HUB_NAMES.includes(origin.name) ? origins.byHost(DOCKER_HUB) : origin;
}

/** The registry that a name's first segment stands for. Like Docker, it takes a dot or a port to mean a host. */
function prefixedRegistry(
  { config, origins }: NamingContext,
  clientName: string,
  namespace: Origin | undefined,
): Origin | undefined {
  const [first = '', second] = clientName.split('/', 2);
  const origin = second === undefined ? undefined : registryByHost(origins, first);
  const looksLikeHost = /[.:]|^localhost$/.test(first);
  if (!namespace) return origin?.config || looksLikeHost ? origin : undefined;
  if (origin?.name === namespace.name) return origin;
  // A registry's own names may begin with a host, as in mirror.example.com/ghcr.io/acme/app. Docker Hub's cannot.
  const isCache = config.url !== undefined && namespace.name === normalizeHost(new URL(config.url).host);
  return origin?.config && (isCache || (looksLikeHost && HUB_NAMES.includes(namespace.name))) ? origin : undefined;
}

/** `undefined` if the name is not a valid one. */
export function locateImage(
  clientName: string,
  { inPlace, namespace }: Addressing,
  { config, origins }: NamingContext,
): ImageLocation | undefined {
  const prefixed = inPlace ? undefined : prefixedRegistry({ config, origins }, clientName, namespace);
  const origin = inPlace ?? prefixed ?? namespace ?? registryByHost(origins, config.oci?.defaultRegistry ?? DOCKER_HUB);
  const sent = prefixed ? clientName.slice(clientName.indexOf('/') + 1) : clientName;
  if (!origin || (sent !== CATALOG && !isRepositoryName(sent))) return undefined;
  const official = HUB_NAMES.includes(origin.name) && !sent.includes('/') && sent !== CATALOG;
  const name = official ? `library/${sent}` : sent;
  const scope = foldRepositoryPath(`${origin.name}/${name}`);
  return { origin, name, clientName, scope, byDefault: !(inPlace ?? prefixed ?? namespace) };
}

export function badName(): CacheError {
  const message = 'an image name must be lower-case letters and digits, joined by "/", ".", "_", "__" or "-"';
  return new CacheError('bad-name', message, { status: 400 });
}

/** The registry that `?ns=` names. */
export function namespaceOf(query: string, origins: Origins): Origin | undefined {
  const [host, ...others] = query ? new URLSearchParams(query).getAll('ns') : [];
  if (host === undefined) return undefined;
  const origin = registryByHost(origins, host);
  if (origin && others.every((other) => other === host)) return origin;
  throw new CacheError('bad-host', 'ns must be the host of one registry, such as docker.io', { status: 400 });
}

/**
 * What a purge of an image erases. It takes a reference (`alpine`, `docker.io/library/alpine:3`, `docker://…`) or a URL
 * of a registry's API (`https://host/v2/name/…`), and gives `undefined` for anything else.
 */
export function purgeScopeOfImage(reference: string, context: NamingContext): string | undefined {
  if (!/^https?:\/\//i.test(reference)) {
    const name = reference.replace(/^(docker|oci):\/\//, '').replace(/(:[\w.-]+)?(@[^/]*)?$/, '');
    return locateImage(name, {}, context)?.scope;
  }
  if (!URL.canParse(reference)) return undefined;
  const url = new URL(reference);
  const { origin: found, path = '' } = context.origins.locate(url) ?? {};
  const origin = found && registryByHost(context.origins, found.name);
  const [, version, ...segments] = path.replace(/%3a/gi, ':').split('/');
  if (!origin || version !== 'v2') return undefined;
  const name = parseApiPath(segments)?.clientName ?? segments.filter(Boolean).join('/');
  return locateImage(name, { inPlace: origin }, context)?.scope;
}
