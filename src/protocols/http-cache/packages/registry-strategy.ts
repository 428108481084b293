/** Makes a strategy of a kind of registry: `strategy NAME "URL" {}`, served by prefix and in place as `host` is. */
import type { z } from 'zod';
import { contentLength } from '../../../base/http.ts';
import { mountFields, withTarget } from '../../../config/blocks/downloads.ts';
import { block, httpUrl, listOf } from '../../../config/fields.ts';
import type { Plan } from '../../../engine/plan.ts';
import type { CacheRequest } from '../../../engine/request.ts';
import type { Match, ProtocolContext } from '../../protocol.ts';
import { actionOf } from '../../relay.ts';
import type { Download } from '../download.ts';
import { type HostRequest, hostDownload, hostPlan } from '../host-plan.ts';
import { downloadPlan } from '../http-cache.ts';
import { immutableDownload, revalidatedDownload, withoutWishes } from '../lifetimes.ts';
import type { Mount } from '../mounts.ts';
import { type Place, restUnder, segmentsOf } from '../names.ts';
import { passPlan } from '../stored.ts';
import type { Strategy } from '../strategy.ts';
import { type RegistryCaller, registryDownload } from './caller.ts';
import { filePlan } from './file-plan.ts';
import { indexPlan } from './index-plan.ts';
import { routeOf } from './links.ts';
import type { FileRoute, Registry, RegistryRoute, RegistrySettings } from './registry.ts';
import { fileAreaUrls, RegistrySite } from './site.ts';

/** The keys of every registry. Its block ends with `withTarget`. */
export const registryFields = { ...mountFields, files: listOf(httpUrl).default([]) };

const plainBlock = block(registryFields).transform(withTarget);

/** A query may choose another file, or ask for an index in order to write it back. */
function isPlainRead({ method, query, headers }: CacheRequest): boolean {
  return actionOf(method) === 'read' && query === '' && !contentLength(headers) && !headers['transfer-encoding'];
}

function isObserved({ target }: RegistrySite): boolean {
  return target.origin.config?.mode === 'observe';
}

/** While the cache only observes, it reads no index, and counts a file as it would have kept it. */
function planOfFile(caller: RegistryCaller, route: FileRoute, url: string): Plan {
  if (!isObserved(caller.site)) return filePlan(caller, route, url);
  return downloadPlan(immutableDownload(registryDownload(caller, route.name, url), () => true));
}

/** The registry's URL as this client reaches it. */
function prefixOf({ inPlace, baseUrl, authority }: CacheRequest, mount: string): string | undefined {
  if (inPlace) return undefined;
  // With no path, the client came by one of the strategy's `hosts`, and not by the cache's own URL.
  return mount ? baseUrl + mount : `${baseUrl.split('//', 1)[0]}//${authority}`;
}

/** What belongs to no package and is no index goes by its path, as under `host`, so that a policy can still name it. */
function repositoryOfRoute(site: RegistrySite, { kind, name }: RegistryRoute, path: string): string {
  return site.repositoryOf(name ?? (kind === 'other' ? segmentsOf(path).join('/') : undefined));
}

/** It may be the signature or the checksum of an index, and has to be of the same moment. */
function otherDownload(download: Download): Download {
  const { request, settings } = download;
  return revalidatedDownload({
    ...download,
    request: withoutWishes(request),
    settings: { ...settings, defaultTtl: 0 },
    keepsAbsence: true,
  });
}

function matchAtRegistry(context: ProtocolContext, site: RegistrySite, request: CacheRequest, mount: string): Match {
  const { registry, settings, target } = site;
  const path = request.path.slice(mount.length);
  const route = routeOf(site, path, request.headers.accept);
  const subject = { protocol: registry.name, repository: repositoryOfRoute(site, route, path) };
  const asksByPost = route.kind === 'other' && route.readsByPost === true && request.method === 'POST';
  const plain = isPlainRead(request);

  function plan(): Plan {
    const caller = { context, site, request, mount };
    if (plain && route.kind === 'file') return planOfFile(caller, route, target.url + path);
    if (plain && route.kind === 'index' && !isObserved(site)) {
      return indexPlan(caller, route, settings.rewriteLinks === false ? undefined : prefixOf(request, mount));
    }
    const nameOf = (other: string): string => repositoryOfRoute(site, routeOf(site, other), other);
    const { origin, url: baseUrl } = target;
    const hostRequest: HostRequest = {
      request,
      config: settings,
      origin,
      subject,
      baseUrl,
      mount,
      path,
      nameOf,
      ownHeaders: {},
    };
    return asksByPost
      ? passPlan(hostDownload(context, hostRequest), 'method')
      : hostPlan(context, hostRequest, otherDownload);
  }

  return {
    ...subject,
    origin: request.inPlace ?? target.origin,
    action: asksByPost ? 'read' : actionOf(request.method),
    takesOddPaths: true,
    isListing: () => plain && route.kind === 'index',
    plan,
  };
}

/** In place no link is rewritten, so clients ask for files where they really are. All else there is left to others. */
function fileAreaMount(context: ProtocolContext, site: RegistrySite, area: Place): Mount {
  const fileHost = new URL(area.url).origin === new URL(site.target.url).origin ? undefined : area;
  return {
    url: area.url,
    target: area,
    hosts: [],
    match(request, mount) {
      if (!request.inPlace || !isPlainRead(request)) return undefined;
      const path = request.path.slice(mount.length);
      const route = site.registry.route(path, site.settings, '');
      if (route.kind !== 'file' || route.linked) return undefined;
      return {
        protocol: site.registry.name,
        repository: site.repositoryOf(route.name),
        origin: request.inPlace,
        action: 'read',
        takesOddPaths: true,
        plan: () => planOfFile({ context, site, request, fileHost }, route, area.url + path),
      };
    },
  };
}

export function registryStrategy(
  registry: Registry,
  schema: z.ZodType<RegistrySettings> = plainBlock,
): Strategy<RegistrySettings> {
  return {
    name: registry.name,
    block: () => schema,
    repeatable: true,
    urls: (settings) => [settings.target, ...fileAreaUrls(registry, settings)],
    lends: ({ lend }) => lend,
    advertised(settings) {
      const { host, pathname } = new URL(settings.url);
      const path = `/${host}${pathname.replace(/\/$/, '')}${registry.clientPath?.(settings) ?? ''}`;
      return { kind: registry.name, url: settings.url, path, rewritesLinks: settings.rewriteLinks ?? true };
    },
    mounts(context, settings) {
      const site = new RegistrySite(registry, settings, context.origins);
      const match: Mount['match'] = (request, mount) => matchAtRegistry(context, site, request, mount);
      return [
        { url: settings.url, target: site.target, hosts: settings.hosts, match },
        ...site.fileAreas.map((area) => fileAreaMount(context, site, area)),
      ];
    },
    /** A package is named as its users name it, or by the URL of its index or of one of its files. */
    purgeNames(settings, { text, url }, origins) {
      const site = new RegistrySite(registry, settings, origins);
      const real = url && site.realUrlOf(url.origin + url.pathname);
      const area = real && site.areaOf(real);
      const rest = real && area && restUnder(area.url, real);
      const name = rest ? routeOf(site, rest).name : registry.packageNamed(text);
      const ofWhole = rest && routeOf(site, rest).kind === 'index';
      return name !== undefined || ofWhole ? [site.repositoryOf(name)] : [];
    },
  };
}
