/** Finds the strategy that stands in front of a request's URL: at `/{host}/{path…}`, in place, or by a name in `hosts`. */
import { normalizeHost } from '../../base/address.ts';
import type { MountSettings } from '../../config/blocks/downloads.ts';
import type { CacheRequest } from '../../engine/request.ts';
import type { Match, Protocol, ProtocolContext } from '../protocol.ts';
import { policyMustSee } from '../redirects.ts';
import { locate, type Place, segmentsOf } from './names.ts';

export interface Mount {
  /** Gives the prefix. */
  readonly url: string;
  readonly target: Place;
  /** More names of the cache, whose every path is that path under `target`. */
  readonly hosts: readonly string[];
  /** `mountPath` is the start of the request's path, as sent, that stands for `target`. */
  match(request: CacheRequest, mountPath: string): Match | undefined;
}

/** The start of the path as sent, if its segments after the first `skipped` are `prefix`. */
function mountPathOf({ path, segments }: CacheRequest, skipped: number, prefix: readonly string[]): string | undefined {
  if (!prefix.every((segment, index) => segments[skipped + index] === segment)) return undefined;
  return path.split('/', 1 + skipped + prefix.length).join('/');
}

function byOwnHost(mount: Mount): Protocol {
  const { hosts, target } = mount;
  return {
    match(request) {
      const { inPlace, authority } = request;
      let mountPath: string | undefined;
      if (inPlace) {
        const covered = `${target.url}/`.startsWith(`${inPlace.url}/`);
        mountPath = covered ? mountPathOf(request, 0, segmentsOf(target.url.slice(inPlace.url.length))) : undefined;
      } else if (hosts.length > 0) {
        const names = [authority, authority.replace(/:\d+$/, '')].map(normalizeHost);
        mountPath = hosts.some((host) => names.includes(host)) ? '' : undefined;
      }
      return mountPath === undefined ? undefined : mount.match(request, mountPath);
    },
  };
}

function prefixOf({ url }: Mount): string[] {
  return segmentsOf(new URL(url).pathname);
}

function byPrefix(mount: Mount): Protocol {
  const host = normalizeHost(new URL(mount.url).host);
  const prefix = prefixOf(mount);
  return {
    match(request) {
      if (request.inPlace || normalizeHost(request.segments[0] ?? '') !== host) return undefined;
      const mountPath = mountPathOf(request, 1, prefix);
      return mountPath === undefined ? undefined : mount.match(request, mountPath);
    },
  };
}

/** Where two mounts cover a path, the one with the longer URL has it. */
export function mountProtocols(mounts: readonly Mount[]): { byOwnHost: Protocol[]; byPrefix: Protocol[] } {
  const sorted = mounts.toSorted((left, right) => prefixOf(right).length - prefixOf(left).length);
  return { byOwnHost: sorted.map(byOwnHost), byPrefix: sorted.map(byPrefix) };
}

/**
 * For a redirect out of one strategy: where the client is sent, if its login would follow to a name that another strategy
 * serves. Only a client that came by a prefix can reach that one's.
 */
export function locationAtOtherMount(
  context: ProtocolContext,
  askedUrl: string,
  next: URL,
  cameByPrefix: boolean,
): string | undefined {
  if (next.origin !== new URL(askedUrl).origin || !policyMustSee(context, askedUrl, next)) return undefined;
  const plain = next.origin + next.pathname;
  for (const { settings } of context.config.downloads) {
    const { url, target } = settings as Partial<MountSettings>;
    const base = target && locate(context.origins, target).url;
    if (!url || !base || !plain.startsWith(`${base}/`)) continue;
    const { host, pathname } = new URL(url);
    return cameByPrefix ? `/${host}${pathname.replace(/\/$/, '')}${plain.slice(base.length)}${next.search}` : next.href;
  }
  return undefined;
}
