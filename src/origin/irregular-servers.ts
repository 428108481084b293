/**
 * Envoy answers 502 to some heads that curl and git accept, such as one that states its length twice, and has no setting
 * for them. The service repairs those. So once either has met one, the service relays what Envoy would have forwarded.
 */
import { LRUCache } from 'lru-cache';
import { HOUR_MS } from '../base/units.ts';

const MAX_SERVERS = 1000;

const servers = new LRUCache<string, true>({ max: MAX_SERVERS, ttl: HOUR_MS });

export function noteIrregularServer(url: string): void {
  servers.set(new URL(url).origin, true);
}

export function isIrregularServer(url: string): boolean {
  return servers.size > 0 && servers.has(new URL(url).origin);
}
