/** One registry block: where its index and its files are, and how a URL in an index maps to them. */
import { normalizeHost } from '../../../base/address.ts';
import { hashParts } from '../../../base/hash.ts';
import type { Origins } from '../../../origin/origins.ts';
import { decodeSegment } from '../../router.ts';
import { downloadName, locate, type Place, restUnder, segmentsOf } from '../names.ts';
import type { Registry, RegistrySettings } from './registry.ts';

/** The URLs beside the label's under which files may be. */
export function fileAreaUrls({ filesBeside }: Registry, { target, files }: RegistrySettings): string[] {
  const hasParent = filesBeside && new URL(target).pathname !== '/';
  return [...files, ...(hasParent ? [target.replace(/\/[^/]*$/, '')] : [])];
}

/** Stands for the folder of a file's real URL, however that is percent-encoded. */
export function folderId(url: string): string {
  return hashParts(segmentsOf(url.slice(0, url.lastIndexOf('/')))).slice(0, 16);
}

export function lastSegment(url: string): string {
  return url.slice(url.lastIndexOf('/') + 1);
}

/** What a listing has a file under. */
export function fileKey(folder: string, sentName: string): string {
  return `${folder}/${decodeSegment(sentName)}`;
}

export function keyOfUrl(url: string): string {
  return fileKey(folderId(url), lastSegment(url));
}

export class RegistrySite {
  readonly registry: Registry;
  readonly settings: RegistrySettings;
  readonly target: Place;
  readonly fileAreas: readonly Place[];
  readonly #origins: Origins;
  readonly #spellings: ReadonlyMap<string, URL>;

  constructor(registry: Registry, settings: RegistrySettings, origins: Origins) {
    this.registry = registry;
    this.settings = settings;
    this.#origins = origins;
    this.target = locate(origins, settings.target);
    this.#spellings = new Map([this.target.url, settings.target, settings.url].map((url) => [url, new URL(url)]));
    this.fileAreas = fileAreaUrls(registry, settings).map((url) => locate(origins, url));
  }

  /** What policies, purges and the status page know a package by, or with no name, the registry. */
  repositoryOf(name: string | undefined): string {
    return downloadName(this.target.origin, [...this.target.segments, name ?? '']);
  }

  /** The place that the operator named and that covers a real URL. */
  areaOf(url: string): Place | undefined {
    return [this.target, ...this.fileAreas].find((area) => restUnder(area.url, url) !== undefined);
  }

  /** A real URL by the name that clients know its host by. */
  publicUrlOf(url: string): string {
    const owner = this.#origins.ownerOf(new URL(url));
    return owner && new URL(owner.url).host !== owner.name
      ? `https://${owner.name}${url.slice(owner.url.length)}`
      : url;
  }

  /** Where a link really leads. An index knows the registry by its public name, and behind TLS may get the scheme wrong. */
  realUrlOf(link: string): string {
    const { host, pathname, search } = new URL(link);
    for (const [known, base] of this.#spellings) {
      const rest = base.host === host ? restUnder(known, base.origin + pathname) : undefined;
      if (rest !== undefined) return this.target.url + rest + search;
    }
    const origin = this.#origins.byHost(host);
    return origin?.config && origin.name === normalizeHost(host) ? origin.url + pathname + search : link;
  }
}
