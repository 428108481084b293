/** What one answer of the origin said about a repository's refs, small enough to keep in memory. */
import { createHash } from 'node:crypto';
import { type Body, chunksOf, closeBody, type Reply } from '../../../base/http.ts';
import type { ObjectFormat } from '../../../git/object-format.ts';
import {
  type Head,
  isBranchOrTag,
  packedRefLines,
  type Ref,
  RefParser,
  type ServerTraits,
  TAG_PREFIX,
} from '../../../git/refs.ts';
import { CLONE_PREFIXES } from '../../../git/requests.ts';

export interface ListingRequest {
  /** Tells this listing from the repository's others. */
  readonly key: readonly string[];
  readonly contentType: string;
  readonly query: RefQuery;
  /** A client asked, and not the cache for its own use. */
  readonly forClient: boolean;
  readonly ask: (signal: AbortSignal) => Promise<Reply>;
}

/** What a listing was asked for. */
export interface RefQuery {
  /** With none, every ref. */
  readonly prefixes: readonly string[];
  /** Tags come with what they lead to, and HEAD with its branch. */
  readonly detailed: boolean;
  /** Set for `ls-refs`. An advertisement states its own. */
  readonly objectFormat?: ObjectFormat;
}

export const ADVERTISEMENT_QUERY: RefQuery = { prefixes: [], detailed: true };

/** The prefix of a listing that is not known to cover anything: no ref has a space in its name. */
export const NO_REF = ' ';
/** Past this, only branches and tags are kept; past this many of those, none. Wants then need a proof each time. */
export const MAX_KEPT_REFS = 50_000;

export interface Listing extends Pick<RefQuery, 'prefixes' | 'detailed'> {
  /** Equal for listings that say the same. */
  readonly digest: string;
  readonly server: ServerTraits;
  readonly head: Head;
  /** By name. `undefined` if there were too many. */
  readonly refs: ReadonlyMap<string, Ref> | undefined;
  /** Every id that it shows. */
  readonly ids: ReadonlySet<string>;
  /** Of all its annotated tags, however many. */
  readonly tagsDigest: string;
}

export function covers({ prefixes }: Pick<RefQuery, 'prefixes'>, name: string): boolean {
  return prefixes.length === 0 || prefixes.some((prefix) => name.startsWith(prefix));
}

export function coversTags(query: Pick<RefQuery, 'prefixes' | 'detailed'>): boolean {
  return query.detailed && covers(query, TAG_PREFIX);
}

export function isAnnotatedTag(ref: Ref): ref is Ref & { readonly peeled: string } {
  return ref.peeled !== undefined && ref.name.startsWith(TAG_PREFIX);
}

/** This text is part of stored keys. */
export function tagLine({ name, id, peeled }: Ref): string {
  return `${name} ${id} ${peeled}\n`;
}

/** Whether `newer` shows that a ref of `older` has moved or gone. A new ref takes nothing away, so it does not count. */
export function showsMove(newer: Listing, older: Listing): boolean {
  if (newer.digest === older.digest) return false;
  if (!newer.refs || !older.refs) return true;
  if (older.head.id && covers(newer, 'HEAD') && newer.head.id !== older.head.id) return true;
  for (const { name, id } of older.refs.values()) {
    if (newer.refs.get(name)?.id !== id && covers(newer, name)) return true;
  }
  return false;
}

export class ListingBuilder {
  readonly parser: RefParser;
  readonly #query: RefQuery;
  readonly #all = createHash('sha256');
  readonly #tags = createHash('sha256');
  #refs: Ref[] | undefined = [];
  #narrowed = false;

  constructor(query: RefQuery) {
    const { objectFormat } = query;
    this.#query = query;
    this.parser = new RefParser(objectFormat && { objectFormat });
  }

  /** Throws on an `ERR` line, and on anything that is not a listing. */
  push(chunk: Buffer): void {
    const refs = this.parser.push(chunk);
    this.#all.update(refs.map(packedRefLines).join(''));
    this.#tags.update(refs.filter(isAnnotatedTag).map(tagLine).join(''));
    for (const ref of refs) if (!this.#narrowed || isBranchOrTag(ref)) this.#refs?.push(ref);
    if (!this.#refs || this.#refs.length <= MAX_KEPT_REFS) return;
    const kept = this.#refs.filter(isBranchOrTag);
    this.#refs = kept.length > MAX_KEPT_REFS ? undefined : kept;
    this.#narrowed = true;
  }

  /** Call it once, when `parser.whole`. A version 2 advertisement gives a listing that covers nothing. */
  finish(): Listing {
    const { version, capabilities, objectFormat, head, shallow } = this.parser;
    const server = { version, capabilities, objectFormat };
    const narrowed = this.#narrowed ? CLONE_PREFIXES.filter((prefix) => covers(this.#query, prefix)) : undefined;
    const refless = (version === 2 && !this.#query.objectFormat) || narrowed?.length === 0;
    const prefixes = refless ? [NO_REF] : (narrowed ?? this.#query.prefixes);
    const { detailed } = this.#query;
    const ids = new Set(head.id ? [head.id] : []);
    for (const { id, peeled } of this.#refs ?? []) ids.add(id).add(peeled ?? id);
    return {
      digest: this.#all.update(JSON.stringify([server, head, prefixes, detailed, shallow])).digest('hex'),
      server,
      head,
      prefixes,
      detailed,
      refs: this.#refs && new Map(this.#refs.map((ref) => [ref.name, ref])),
      ids,
      tagsDigest: this.#tags.digest('hex'),
    };
  }
}

/** Reads and closes a body. `undefined` unless it is a whole listing. */
export async function readListing(body: Body, query: RefQuery): Promise<Listing | undefined> {
  const builder = new ListingBuilder(query);
  try {
    for await (const chunk of chunksOf(body)) builder.push(chunk);
    return builder.parser.whole ? builder.finish() : undefined;
  } catch {
    return undefined;
  } finally {
    closeBody(body);
  }
}
