/**
 * A generated route states the URL that it leads to. Envoy may still have an older one after a reload, and the hook then
 * leaves the request to the service, so that no login goes to an address that the config has given up.
 */
import type { Origin } from '../origin/origins.ts';

export const ROUTE_URL_ATTRIBUTE = 'xds.route_metadata.filter_metadata.cachew.url';

export function routeUrlMetadata({ url }: Origin): object {
  return { filter_metadata: { cachew: { url } } };
}

export function isOutdatedRoute(attribute: (name: string) => string | undefined, origin: Origin | undefined): boolean {
  return (attribute(ROUTE_URL_ATTRIBUTE) ?? origin?.url) !== origin?.url;
}
