import type { LookupAddress } from 'node:dns';
import { lookup } from 'node:dns/promises';
import { isIP, type LookupFunction } from 'node:net';
import ipaddr from 'ipaddr.js';
import { withoutBrackets } from '../base/address.ts';
import { CacheError } from '../base/errors.ts';

const GLOBAL_IPV6 = ipaddr.IPv6.parseCIDR('2000::/3');

/** False for loopback, private, link-local and every other special range, also when wrapped in an IPv6 address. */
export function isPublicAddress(text: string): boolean {
  if (!isIP(text) || !ipaddr.isValid(text)) return false;
  const address = ipaddr.process(text);
  return address.range() === 'unicast' && (address.kind() === 'ipv4' || address.match(GLOBAL_IPV6));
}

/** Gives the addresses of a host that no `origin` block lists, and refuses it unless all of them are public. */
export async function resolvePublic(hostname: string): Promise<LookupAddress[]> {
  const host = withoutBrackets(hostname);
  const addresses = isIP(host) ? [{ address: host, family: isIP(host) }] : await lookup(host, { all: true });
  if (addresses.every(({ address }) => isPublicAddress(address))) return addresses;
  throw new CacheError(
    'private-address',
    `${hostname} is not a public address; list it in an origin block to allow it, and also any host that points to it`,
    {
      status: 403,
    },
  );
}

/** Checks at connect time, so a name cannot pass the check with one address and then connect to another. */
export function lookupBy(resolve: typeof resolvePublic): LookupFunction {
  return (hostname, options, callback) => {
    resolve(hostname).then(
      (addresses) =>
        options.all ? callback(null, addresses) : callback(null, addresses[0]?.address ?? '', addresses[0]?.family),
      (error) => callback(error, ''),
    );
  };
}

export const publicLookup: LookupFunction = lookupBy(resolvePublic);
