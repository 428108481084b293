/** The lists under `/api/v1` from which the client commands learn what this cache serves. */
import { type AdvertisedRegistry, REGISTRIES_PATH } from '../base/advertised-registry.ts';
import { jsonReply } from '../base/http.ts';
import { replyPlan } from '../engine/plan.ts';
import { keepsToItsRoutes } from '../origin/origins.ts';
import { PROXY_HOSTS_PATH } from '../origin/proxy-route.ts';
import { servedHosts } from '../origin/served-hosts.ts';
import type { Protocol, ProtocolContext } from './protocol.ts';

function listProtocol(route: string, reason: string, listFor: (query: string) => readonly unknown[]): Protocol {
  return {
    match({ method, path, query, inPlace }) {
      if (inPlace || method !== 'GET' || path !== route) return undefined;
      const plan = replyPlan(reason, jsonReply(200, listFor(query)));
      return { protocol: 'api', origin: undefined, repository: undefined, action: 'read', plan: () => plan };
    },
  };
}

/** The origins that a client should send here, and the prefixes that stand for each. `?all` adds those that are served only in place. */
export function originList({ origins }: ProtocolContext): Protocol {
  const list = origins.advertised.map((origin) => ({ host: origin.name, prefixes: origins.gitPrefixes(origin) }));
  const inPlaceOnly = origins.listed.filter(keepsToItsRoutes).map(({ name }) => ({ host: name, prefixes: [] }));
  return listProtocol('/api/v1/origins', 'origins', (query) => (query === 'all' ? [...list, ...inPlaceOnly] : list));
}

/** The URL of each host that the proxy serves, for `cachew doctor`. */
export function proxyHostList({ config, origins }: ProtocolContext): Protocol {
  const urls = servedHosts(config, origins).map(({ name, secure }) => `${secure ? 'https' : 'http'}://${name}`);
  return listProtocol(PROXY_HOSTS_PATH, 'origins', () => urls);
}

/** The registries that a client can be pointed at, in the order of their blocks. */
export function registryList(registries: readonly AdvertisedRegistry[]): Protocol {
  return listProtocol(REGISTRIES_PATH, 'registries', () => registries);
}
