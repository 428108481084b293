import ipaddr from 'ipaddr.js';
import { parseAddress } from '../base/address.ts';

type Ip = ipaddr.IPv4 | ipaddr.IPv6;
export type Network = [Ip, number];

export interface ClientAddress {
  /** In its shortest form, and never an IPv4 address mapped into IPv6. */
  readonly host: string;
  /** 0 when the address came from `X-Forwarded-For`. */
  readonly port: number;
}

const UNKNOWN: ClientAddress = { host: '0.0.0.0', port: 0 };

/** A chain of more proxies than this has an unknown client. */
const MAX_PROXY_HOPS = 32;

const OCTET = String.raw`(?:25[0-5]|2[0-4]\d|1\d\d|[1-9]?\d)`;
const IPV4 = new RegExp(String.raw`^(?:${OCTET}\.){3}${OCTET}$`);

/** The one spelling of an address. ipaddr.js alone would also take `1` and `0x7f.1`, and is slow for every request. */
function canonicalIp(text: string): string | undefined {
  if (IPV4.test(text)) return text;
  const withoutZone = text.split('%', 1)[0] ?? '';
  return ipaddr.IPv6.isValid(withoutZone) ? ipaddr.process(withoutZone).toString() : undefined;
}

function isTrusted(host: string, proxies: readonly Network[]): boolean {
  const ip = ipaddr.parse(host);
  return proxies.some(([base, bits]) => base.kind() === ip.kind() && ip.match(base, bits));
}

export function isLoopback({ host, port }: ClientAddress): boolean {
  return port !== 0 && (host === '127.0.0.1' || host === '::1');
}

/** Each proxy appends its own peer, so the first address from the right that is not a trusted proxy is the client. */
function behindProxies(peer: ClientAddress, forwardedFor: string, proxies: readonly Network[]): ClientAddress {
  const hops = forwardedFor.split(',').map((hop) => hop.trim());
  const ipOf = (hop = ''): string | undefined => canonicalIp(parseAddress(hop)?.host ?? hop);
  // Envoy has usually appended the peer already. For loopback it appends another address of its own machine.
  if (isLoopback(peer) || ipOf(hops.at(-1)) === peer.host) hops.pop();
  let client = peer;
  for (let walked = 0; hops.length > 0 && isTrusted(client.host, proxies); walked++) {
    const host = ipOf(hops.pop());
    if (host === undefined || walked === MAX_PROXY_HOPS) return UNKNOWN;
    client = { host, port: 0 };
  }
  return client;
}

/** Who is asking. A loopback address that a header claims is `0.0.0.0`, as is one that cannot be read. */
export function clientAddress(
  sourceAddress: string,
  forwardedFor: string | undefined,
  proxies: readonly Network[],
): ClientAddress {
  const source = parseAddress(sourceAddress);
  const host = source && canonicalIp(source.host);
  if (!source || !host) return UNKNOWN;
  const peer = { host, port: source.port };
  const client = forwardedFor && proxies.length > 0 ? behindProxies(peer, forwardedFor, proxies) : peer;
  return client.port === 0 && (client.host.startsWith('127.') || client.host === '::1') ? UNKNOWN : client;
}
