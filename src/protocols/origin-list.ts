import { jsonReply } from '../base/http.ts';
import { replyPlan } from '../engine/plan.ts';
import { keepsToItsRoutes } from '../origin/origins.ts';
import type { Protocol, ProtocolContext } from './protocol.ts';

/**
 * `GET /api/v1/origins`: the origins that a client should send here, and the prefixes that stand for each. `?all` adds
 * those that are served only in place.
 */
export function originListProtocol({ origins }: ProtocolContext): Protocol {
  const list = origins.advertised.map((origin) => ({ host: origin.name, prefixes: origins.gitPrefixes(origin) }));
  const inPlaceOnly = origins.listed.filter(keepsToItsRoutes).map(({ name }) => ({ host: name, prefixes: [] }));
  return {
    match({ method, path, query, inPlace }) {
      if (inPlace || method !== 'GET' || path !== '/api/v1/origins') return undefined;
      const plan = replyPlan('origins', jsonReply(200, query === 'all' ? [...list, ...inPlaceOnly] : list));
      return { protocol: 'api', origin: undefined, repository: undefined, action: 'read', plan: () => plan };
    },
  };
}
