import type { OperationsContext } from '../operations/context.ts';
import { homeProtocol } from '../operations/home.ts';
import { operationsProtocols } from '../operations/operations.ts';
import { Warmer } from '../operations/warming/warmer.ts';
import { downloadProtocols } from '../protocols/downloads/downloads.ts';
import { gomodInPlace } from '../protocols/downloads/gomod/in-place.ts';
import { gitProtocols } from '../protocols/git/git.ts';
import { originList, proxyHostList } from '../protocols/lists.ts';
import { ociProtocols } from '../protocols/oci/oci.ts';
import type { Protocol } from '../protocols/protocol.ts';
import { inPlaceRelay } from '../protocols/relay.ts';

/** Every protocol, in the order in which they are offered a request. Each folder reads its own part of the config. */
export function createProtocols(context: OperationsContext): Protocol[] {
  const { config, mirrors } = context;
  return [
    ...context.keep('operations', context, operationsProtocols),
    originList(context),
    ...(config.proxy ? [proxyHostList(context)] : []),
    ...ociProtocols(context),
    ...(config.git && mirrors ? gitProtocols(context, config.git, mirrors) : []),
    ...downloadProtocols(context),
    homeProtocol(context),
    ...gomodInPlace(context),
    inPlaceRelay(context),
    new Warmer(context),
  ];
}
