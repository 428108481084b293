/** Finds the strategy that stands in front of a request's URL: at `/{host}/{path…}`, in place, or by a name in `hosts`. */
import { normalizeHost } from '../../base/address.ts';
import type { CacheRequest } from '../../engine/request.ts';
import type { Match, Protocol } from '../protocol.ts';
import { type Place, segmentsOf } from './names.ts';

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
