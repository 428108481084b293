/**
 * Links in an index that is served by prefix. A file that has no path of its own under the registry's URL gets
 * `{index}/-/{folder id}/{file name}`. That holds no URL: only the index, as the same caller gets it, says where it leads.
 */

import { restUnder } from '../names.ts';
import type { FileRoute, FoundFile, IndexRoute, Listings, RegistryRoute } from './registry.ts';
import { fileKey, folderId, lastSegment, type RegistrySite } from './site.ts';

const MADE_UP_PATH = /^(\/.+)\/-\/([0-9a-f]{16})\/([^/]+)$/;

/** `undefined` leaves the link as it is. */
export function linkAtCache(site: RegistrySite, prefix: string, index: IndexRoute, link: string): string | undefined {
  const url = site.realUrlOf(link);
  const path = restUnder(site.target.url, url);
  // A query may be a signature, which the next index would no longer list. A login in a URL is the client's to use.
  if (url.includes('?') || /^\w+:\/\/[^/]*@/.test(url) || url.endsWith('/')) return path && prefix + path;
  const listing = index.partOf ?? index;
  const route = path === undefined ? undefined : site.registry.route(path, site.settings, '');
  if (route?.kind === 'file' && route.index?.path === listing.path) return prefix + path;
  return `${prefix}${listing.path.replace(/\/$/, '').replace(/%2f/i, '/')}/-/${folderId(url)}/${lastSegment(url)}`;
}

function linkedRoute({ registry, settings }: RegistrySite, path: string): FileRoute | undefined {
  const [, indexPath, folder = '', file = ''] = MADE_UP_PATH.exec(path) ?? [];
  if (indexPath === undefined) return undefined;
  const index = [indexPath, `${indexPath}/`]
    .map((each) => registry.route(each, settings, ''))
    .find(
      (route): route is IndexRoute => route.kind === 'index' && route.format?.rewrite !== undefined && !route.partOf,
    );
  if (!index) return undefined;
  const sidecar = registry.sidecars?.find((ending) => file.endsWith(ending));
  async function find(listings: Listings): Promise<FoundFile | undefined> {
    const listed = await listings.inIndex(index as IndexRoute, fileKey(folder, file));
    if (listed || !sidecar) return listed;
    const main = await listings.inIndex(index as IndexRoute, fileKey(folder, file.slice(0, -sidecar.length)));
    return main && { url: main.url + sidecar, digest: undefined };
  }
  return { kind: 'file', name: index.name ?? registry.route(`/${file}`, settings, '').name, index, linked: true, find };
}

export function routeOf(site: RegistrySite, path: string, accept = ''): RegistryRoute {
  return linkedRoute(site, path) ?? site.registry.route(path, site.settings, accept);
}
