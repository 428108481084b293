import { normalizeHost } from '../base/address.ts';
import { matchesPattern } from '../base/pattern.ts';
import { defaultOriginUrl, type OriginConfig } from '../config/blocks/origin.ts';

export interface Origin {
  /** The host that clients know it by, normalized. */
  readonly name: string;
  /** Where it really is, with no slash at the end. */
  readonly url: string;
  /** Its `origin` block. With none, it is unlisted. */
  readonly config: OriginConfig | undefined;
}

export interface ListedOrigin extends Origin {
  readonly config: OriginConfig;
}

const BUILT_IN_ALIASES: ReadonlyMap<string, string> = new Map([['github', 'github.com']]);

/** The name of the in-place route and the cluster that `cachew envoy-config` makes for an origin. */
export function generatedRouteName(origin: Origin): string {
  return `cachew-origin/${origin.name.replaceAll(':', '_')}`;
}

/** The name that marks a route as one that strips an origin's prefix. */
export function prefixRouteName(origin: Origin): string {
  return `cachew-prefix/${origin.name.replaceAll(':', '_')}`;
}

/**
 * The operator's own routes to an origin may have rules on them, which a prefix URL or a borrowed `Host` would walk
 * round. An alias says that prefix URLs are wanted.
 */
export function keepsToItsRoutes({ config }: Origin): boolean {
  return config !== undefined && config.routes.length > 0 && config.alias === undefined;
}

/** Where clients know a path to be. The origin's `url` may be an address that only the cache can reach. */
export function publicUrlAt({ name, url }: Origin, path: string): string {
  return new URL(url).host === name ? url + path : `https://${name}${path}`;
}

export interface Placement {
  /** The origin that the request addresses in place. */
  readonly inPlace: ListedOrigin | undefined;
  /** The origin that the request's Envoy route leads to. */
  readonly routedTo: ListedOrigin | undefined;
  /** Envoy would send that origin the very path that the cache reads in the request. */
  readonly samePath: boolean;
}

/** Finds the origin that a host name, an alias, a URL or an Envoy route stands for. */
export class Origins {
  readonly listed: readonly ListedOrigin[];
  readonly #byHost = new Map<string, ListedOrigin>();
  readonly #byName = new Map<string, ListedOrigin>();
  readonly #byPrefixRoute = new Map<string, ListedOrigin>();
  readonly #byAlias = new Map<string, Origin>();

  constructor(configs: readonly OriginConfig[]) {
    this.listed = configs.map((config) => ({ name: config.name, url: config.url, config }));
    for (const origin of this.listed) {
      this.#byName.set(origin.name, origin);
      this.#byPrefixRoute.set(prefixRouteName(origin), origin);
    }
    // An origin's address is one more spelling of its name, so a policy on the name cannot be walked round.
    for (const origin of this.listed.toReversed())
      this.#byHost.set(normalizeHost(new URL(origin.url).host) ?? '', origin);
    for (const origin of this.listed) this.#byHost.set(origin.name, origin);
    for (const [alias, host] of BUILT_IN_ALIASES) this.#byAlias.set(alias, this.byHost(host) as Origin);
    for (const origin of this.listed) if (origin.config.alias) this.#byAlias.set(origin.config.alias, origin);
  }

  /** The origins that clients are told to send here: the listed ones, or with none, those that have a built-in alias. */
  get advertised(): readonly Origin[] {
    if (this.listed.length === 0) return [...this.#byAlias.values()];
    return this.listed.filter((origin) => !keepsToItsRoutes(origin));
  }

  /** Any well-formed host has an origin. Whether an unlisted one may be reached is the origin client's question. */
  byHost(text: string): Origin | undefined {
    const known = this.#byHost.get(text);
    const name = known?.name ?? normalizeHost(text);
    return name ? (this.#byHost.get(name) ?? { name, url: defaultOriginUrl(name), config: undefined }) : undefined;
  }

  byAlias(alias: string): Origin | undefined {
    return this.#byAlias.get(alias);
  }

  /** The first path segments under which an origin's repositories appear: `/git/{host}`, and any `/{alias}`. */
  gitPrefixes(origin: Origin): string[] {
    const aliases = [...this.#byAlias].filter(([, { name }]) => name === origin.name).map(([alias]) => `/${alias}`);
    return [...aliases, `/git/${origin.name}`];
  }

  /** The listed origin whose `url` covers this one. */
  ownerOf(url: URL): ListedOrigin | undefined {
    const target = `${url.origin}${url.pathname}/`;
    return this.listed.find((origin) => target.startsWith(`${origin.url}/`));
  }

  /** Where a URL that has a listed origin's name really is, if that is at another host. */
  addressOf(url: URL): string | undefined {
    const origin = this.#byName.get(normalizeHost(url.host) ?? '');
    const elsewhere = origin && !url.username && new URL(origin.url).host !== url.host;
    return elsewhere ? origin.url + url.pathname + url.search : undefined;
  }

  /** The origin that a URL is at, by its address or by its name, and the URL's path there. */
  locate(url: URL): { readonly origin: Origin; readonly path: string } | undefined {
    const owner = this.ownerOf(url);
    const origin = owner ?? this.byHost(url.host);
    return origin && { origin, path: owner ? (url.origin + url.pathname).slice(owner.url.length) : url.pathname };
  }

  /** The listed origin whose own name a request's authority is. */
  byAuthority(authority: string): ListedOrigin | undefined {
    const host = authority.toLowerCase().replace(/\.(?=(:\d+)?$)/, '');
    return this.#byName.get(host) ?? this.#byName.get(host.replace(/:\d+$/, ''));
  }

  /**
   * Reads a request's host and route. `routeNames` are those of its Envoy route and cluster. Only the operator's word
   * shows where a route leads: a `Host` header is the client's to choose, and Envoy may read it otherwise than we do.
   */
  place(authority: string, path: string, routeNames: readonly string[]): Placement {
    const stripped = routeNames.map((name) => this.#byPrefixRoute.get(name)).find(Boolean);
    if (stripped) return { inPlace: undefined, routedTo: stripped, samePath: true };
    const named = this.byAuthority(authority);
    const routedTo = (named ? [named] : this.listed).find((origin) => routeLeadsTo(origin, routeNames));
    if (!routedTo) return { inPlace: named, routedTo, samePath: false };
    // One of the operator's routes may or may not strip a prefix, so a path that has one is left to the service.
    const prefixed = this.gitPrefixes(routedTo).some((prefix) => path.startsWith(`${prefix}/`));
    return { inPlace: named ?? (prefixed ? undefined : routedTo), routedTo, samePath: !prefixed };
  }
}

function routeLeadsTo(origin: ListedOrigin, routeNames: readonly string[]): boolean {
  const patterns = [generatedRouteName(origin), ...origin.config.routes];
  return routeNames.some((name) => patterns.some((pattern) => matchesPattern(pattern, name)));
}
