import { type AdvertisedRegistry, REGISTRIES_PATH } from '../../../base/advertised-registry.ts';
import { jsonReply } from '../../../base/http.ts';
import { replyPlan } from '../../../engine/plan.ts';
import { keepsToItsRoutes } from '../../../origin/origins.ts';
import type { Protocol, ProtocolContext } from '../../protocol.ts';
import { locate } from '../names.ts';

/** The registries that a client can be pointed at, in the order of their blocks. */
export function registryListProtocol({ origins }: ProtocolContext, all: readonly AdvertisedRegistry[]): Protocol {
  const open = all.filter(({ url }) => !keepsToItsRoutes(locate(origins, url).origin));
  const plan = replyPlan('registries', jsonReply(200, open));
  return {
    match({ method, path, inPlace }) {
      if (inPlace || method !== 'GET' || path !== REGISTRIES_PATH) return undefined;
      return { protocol: 'api', origin: undefined, repository: undefined, action: 'read', plan: () => plan };
    },
  };
}
