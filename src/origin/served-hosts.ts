/** The hosts that `strategy proxy` answers for. Envoy's config, the certificates and the hook all work from this list. */
import { normalizeHost, withoutBrackets } from '../base/address.ts';
import { strategyUrls } from '../config/blocks/downloads.ts';
import { DOCKER_HUB } from '../config/blocks/oci.ts';
import { defaultOriginUrl, originBlock } from '../config/blocks/origin.ts';
import { LABEL } from '../config/fields.ts';
import type { Config } from '../config/schema.ts';
import { keepsToItsRoutes, type ListedOrigin, Origins } from './origins.ts';

export interface ServedHost {
  /** As clients address it: a host, with its port unless that is the scheme's own. */
  readonly name: string;
  /** For its certificate: with no port and no brackets. */
  readonly hostname: string;
  /** Clients reach it with TLS. One that a strategy names by an `http://` URL is plain. */
  readonly secure: boolean;
  /** Each `host:port` that a CONNECT to it may name. */
  readonly authorities: readonly string[];
  /** One that only a strategy names has the settings of an empty block, and is in no `Origins`. */
  readonly origin: ListedOrigin;
}

function servedAs(name: string, origin: ListedOrigin, secure: boolean): ServedHost {
  const ports = secure ? [443, 80] : [80];
  const authorities = /:\d+$/.test(name) ? [name] : ports.map((port) => `${name}:${port}`);
  return { name, hostname: withoutBrackets(name.replace(/:\d+$/, '')), secure, authorities, origin };
}

function withEmptyBlock(name: string, url: string): ListedOrigin {
  const noFile = { directory: '', name: '', lineOf: () => 1, environment: {}, strategies: [] };
  return { name, url, config: originBlock(noFile).parse({ [LABEL]: name, url }) };
}

/** Hosts that a strategy fetches from as it would from any public one. */
function publicHosts({ git, oci, downloads }: Config, origins: Origins): string[] {
  const releases = downloads.filter(({ strategy }) => strategy === 'github-releases');
  return [
    ...(git ? origins.advertised.map(({ name }) => name) : []),
    ...(oci ? [oci.defaultRegistry] : []),
    ...releases.flatMap(({ settings }) => (settings as { readonly hosts: readonly string[] }).hosts),
  ];
}

export function servedHosts(config: Config, origins: Origins = new Origins(config.origins)): ServedHost[] {
  if (!config.proxy) return [];
  const hosts = new Map<string, ServedHost>();
  // A way in that passes by the operator's own routes would pass by their rules too.
  for (const origin of origins.listed.filter((each) => !keepsToItsRoutes(each)))
    hosts.set(origin.name, servedAs(origin.name, origin, true));

  const add = (name: string | undefined, url: string): void => {
    if (!name || hosts.has(name) || origins.byHost(name)?.config) return;
    // What a client sends under TLS must not go on in the clear, unless an origin block says so.
    hosts.set(name, servedAs(name, withEmptyBlock(name, url), url.startsWith('https:')));
  };
  const urls = strategyUrls(config).map((url) => new URL(url));
  for (const scheme of ['https:', 'http:'])
    for (const url of urls.filter(({ protocol }) => protocol === scheme)) add(normalizeHost(url.host), url.origin);
  for (const name of config.unlistedOrigins === 'public' ? publicHosts(config, origins) : [])
    add(name, defaultOriginUrl(name));

  // Clients know Docker Hub by a host that is not its name.
  const [hub, hubHost] = [hosts.get(DOCKER_HUB), new URL(defaultOriginUrl(DOCKER_HUB)).host];
  if (hub && !hosts.has(hubHost)) hosts.set(hubHost, servedAs(hubHost, hub.origin, true));
  return [...hosts.values()];
}

/** The names that need a certificate. */
export function certifiedNames(hosts: readonly ServedHost[]): string[] {
  return [...new Set(hosts.map(({ hostname }) => hostname))].sort();
}
