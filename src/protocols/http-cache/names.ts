/** The names that policies, purges and the ring hash know downloads by. Each follows from the origin's URL alone. */
import { normalizeHost } from '../../base/address.ts';
import { CacheError } from '../../base/errors.ts';
import { foldRepositoryPath } from '../../base/pattern.ts';
import type { Origin, Origins } from '../../origin/origins.ts';
import { decodeSegment } from '../router.ts';

/** A URL that the operator wrote, with its host looked up among the origins. */
export interface Place {
  readonly origin: Origin;
  /** Where it really is, with no slash at the end. */
  readonly url: string;
  /** Its decoded path at the origin. */
  readonly segments: readonly string[];
}

/** One name for every spelling of a path, so that none hides a file from a policy or a purge. */
export function downloadName(origin: Origin, segments: readonly string[]): string {
  const path = segments.map((segment) => segment.replace(/;[^/]*/g, '').replaceAll('\\', '/'));
  return foldRepositoryPath([origin.name, ...path].join('/'));
}

export function segmentsOf(path: string): string[] {
  return path.split('/').filter(Boolean).map(decodeSegment);
}

/** The rest of `url`, if it is under `base`. */
export function restUnder(base: string, url: string): string | undefined {
  return url.startsWith(`${base}/`) ? url.slice(base.length) : undefined;
}

export function locate(origins: Origins, text: string): Place {
  const url = new URL(text);
  const origin = origins.byHost(url.host);
  if (!origin) throw new CacheError('bad-host', `${url.host} is no host name`, { status: 400 });
  const path = url.pathname.replace(/\/+$/, '');
  if (origin.config && origin.name === normalizeHost(url.host)) {
    return { origin, url: origin.url + path, segments: segmentsOf(path) };
  }
  const written = url.origin + path;
  const underOrigin = `${written}/`.startsWith(`${origin.url}/`);
  return { origin, url: written, segments: segmentsOf(underOrigin ? written.slice(origin.url.length) : path) };
}
