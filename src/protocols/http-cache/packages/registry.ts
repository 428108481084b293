/** What a kind of package registry has to say for itself. The rest of this folder serves it. */
import type { MountSettings } from '../../../config/blocks/downloads.ts';

export interface RegistrySettings extends MountSettings {
  /** Other URLs under which the registry keeps its files. */
  readonly files: readonly string[];
  readonly minimumAge?: number;
  readonly rewriteLinks?: boolean;
}

export interface FileDigest {
  readonly algorithm: 'sha512' | 'sha384' | 'sha256' | 'sha1' | 'md5';
  readonly hex: string;
}

/** A file as an index names it. */
export interface ListedFile {
  /** Absolute. It is empty where `key` is given and the index names no URL. */
  readonly url: string;
  /** What it is looked up by, if not its URL. */
  readonly key?: string;
  readonly digest: FileDigest | undefined;
  readonly publishedMs?: number | undefined;
}

/** What is kept of an index between reading and rewriting it. */
export interface Outline<File extends ListedFile = ListedFile> {
  /** `undefined` says nothing of any file, where an empty list withdraws them all. */
  readonly files: readonly File[] | undefined;
}

export interface IndexSource {
  /** Without the `Content-Encoding`, in pieces small enough to parse between two turns of the event loop. */
  readonly bytes: AsyncIterable<Buffer>;
  readonly mediaType: string;
  /** The registry's real URL, the index's, and the one that redirects led to. */
  readonly registryUrl: string;
  readonly url: string;
  readonly finalUrl: string;
}

/** How one client is to see an index. */
export interface IndexView {
  /** The registry's URL at the cache. `undefined` if links stay as they are. */
  readonly prefix: string | undefined;
  /** What takes the place of a file's URL, if anything. */
  linkTo(url: string): string | undefined;
  /** The URLs of the files that are too young to be shown. */
  readonly hidden: ReadonlySet<string>;
}

/** Both functions stream, and throw `malformedIndex` for what is not of this format. */
export interface IndexFormat<File extends ListedFile = ListedFile> {
  read(source: IndexSource): Promise<Outline<File>>;
  rewrite?(source: IndexSource, files: readonly File[], view: IndexView): AsyncIterable<string>;
}

/** Paths are below the registry's URL, and percent-encoded. */
export interface IndexRoute {
  readonly kind: 'index';
  /** The package that it is about, if one. */
  readonly name: string | undefined;
  readonly path: string;
  /** What the registry is asked for. Each value has an entry of its own. */
  readonly accept?: string;
  /** Another `accept`, whose answer the client can use too if only that is held in an outage. */
  readonly standIn?: string | undefined;
  readonly format?: IndexFormat;
  /** Indexes that list the same files have the same one. By default it is `path`. */
  readonly listing?: string;
  /** The index that lists all that this one does, if this one is only an excerpt. */
  readonly partOf?: IndexRoute;
  /** The index that has the dates of publication, where this one may have none. */
  readonly datedBy?: IndexRoute;
  /** `released`: it never changes. `paired`: it must be of one moment with another, so `default-ttl` does not apply. */
  readonly lifetime?: 'released' | 'paired';
  /** It is compressed already. */
  readonly packed?: boolean;
  readonly digest?: FileDigest | undefined;
  /** A file's path does not say that it is listed here, so the index is noted for `Listings.inAnyIndex`. */
  readonly noted?: boolean;
}

export interface FoundFile {
  /** Empty where the index has no links. */
  readonly url: string;
  readonly digest: FileDigest | undefined;
}

/** What the indexes say to one caller. */
export interface Listings {
  /** Throws an `IndexRefusal` if the index cannot be had. */
  inIndex(index: IndexRoute, key: string): Promise<FoundFile | undefined>;
  /** Among the `noted` indexes that clients have fetched. It asks no origin. */
  inAnyIndex(key: string): Promise<FoundFile | undefined>;
  realUrlOf(link: string): string;
}

/** A file that never changes once an index lists it. */
export interface FileRoute {
  readonly kind: 'file';
  readonly name: string | undefined;
  readonly index: IndexRoute | undefined;
  /** The path is one that the cache made up, so only `find` knows the file's URL. */
  readonly linked?: boolean;
  /** By default it is looked up in `index`, by the URL that was asked for. */
  find?(listings: Listings, url: string): Promise<FoundFile | undefined>;
}

/** Anything else is revalidated at each use, and a write is passed on. */
export interface OtherRoute {
  readonly kind: 'other';
  readonly name: string | undefined;
  /** A POST here is a question. */
  readonly readsByPost?: boolean;
}

export type RegistryRoute = IndexRoute | FileRoute | OtherRoute;

export interface Registry {
  readonly name: string;
  /** `accept` is the client's. */
  route(path: string, settings: RegistrySettings, accept: string): RegistryRoute;
  /** The name of a package as its users write it, as it is in a route. `undefined` if no package can have it. */
  packageNamed(text: string): string | undefined;
  /** What a client's setting has after the label's URL. */
  clientPath?(settings: RegistrySettings): string;
  /** Files are usually beside the index and not below it, as `/packages` is beside `/simple`. */
  readonly filesBeside?: boolean;
  /** Endings that a client adds to a file's URL, though no index may list them. */
  readonly sidecars?: readonly string[];
}

export const OTHER_ROUTE: OtherRoute = { kind: 'other', name: undefined };

const HEX_LENGTHS = { sha512: 128, sha384: 96, sha256: 64, sha1: 40, md5: 32 } as const;

/** The strongest well-formed one of some hashes in hex, by the names of their algorithms. */
export function strongestDigest(hashes: Readonly<Record<string, unknown>>): FileDigest | undefined {
  for (const algorithm of Object.keys(HEX_LENGTHS) as FileDigest['algorithm'][]) {
    const hex = hashes[algorithm];
    // The copy is in lower case, and unlike a slice does not keep the index's text in memory.
    if (typeof hex === 'string' && hex.length === HEX_LENGTHS[algorithm] && /^[0-9a-f]+$/i.test(hex))
      return { algorithm, hex: Buffer.from(hex, 'hex').toString('hex') };
  }
  return undefined;
}

/** A link as an absolute URL with no fragment, if it is one for HTTP. */
export function absoluteLink(link: unknown, base: string): string | undefined {
  const plain = typeof link === 'string' && link.replace(/#.*/s, '');
  const url = plain && URL.canParse(plain, base) ? new URL(plain, base) : undefined;
  return url && /^https?:$/.test(url.protocol) ? url.href : undefined;
}

export function publishedMsOf(date: unknown): number | undefined {
  return (typeof date === 'string' && Date.parse(date)) || undefined;
}
