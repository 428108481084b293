/** What one answer of the origin said about a repository's refs, small enough to keep in memory. */
import { createHash } from 'node:crypto';
import { type Body, chunksOf, closeBody, type Reply } from '../../../base/http.ts';
import { MIB } from '../../../base/units.ts';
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
import { RefList } from './ref-list.ts';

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
/** Past either, only branches and tags are kept; if those are past it too, none. Wants then need a proof each time. */
export const MAX_KEPT_REFS = 50_000;
const MAX_KEPT_CHARACTERS = 8 * MIB;
/** Beside its text. */
const BYTES_FOR_EACH_REF = 300;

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
  /** About what it takes in memory. */
  readonly sizeBytes: number;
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
  #branchesAndTags: RefList | undefined = new RefList();
  #others: RefList | undefined = new RefList();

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
    for (const ref of refs) (isBranchOrTag(ref) ? this.#branchesAndTags : this.#others)?.add(ref);
    if (this.#keepsTooMuch()) this.#others = undefined;
    if (this.#keepsTooMuch()) this.#branchesAndTags = undefined;
  }

  /** Call it once, when `parser.whole`. A version 2 advertisement gives a listing that covers nothing. */
  finish(): Listing {
    const { version, capabilities, objectFormat, head, shallow } = this.parser;
    const server = { version, capabilities, objectFormat };
    const narrowed = this.#others ? undefined : CLONE_PREFIXES.filter((prefix) => covers(this.#query, prefix));
    const refless = (version === 2 && !this.#query.objectFormat) || narrowed?.length === 0;
    const prefixes = refless ? [NO_REF] : (narrowed ?? this.#query.prefixes);
    const { detailed } = this.#query;
    const rest = JSON.stringify([server, head, prefixes, detailed, shallow]);
    const refs = new Map<string, Ref>();
    const ids = new Set(head.id ? [head.id] : []);
    for (const list of [this.#branchesAndTags, this.#others]) {
      for (const ref of list ?? []) {
        refs.set(ref.name, ref);
        ids.add(ref.id).add(ref.peeled ?? ref.id);
      }
    }
    return {
      digest: this.#all.update(rest).digest('hex'),
      server,
      head,
      prefixes,
      detailed,
      refs: this.#branchesAndTags && refs,
      ids,
      tagsDigest: this.#tags.digest('hex'),
      sizeBytes: rest.length + this.#kept('characters') + BYTES_FOR_EACH_REF * refs.size,
    };
  }

  #kept(measure: 'count' | 'characters'): number {
    return (this.#branchesAndTags?.[measure] ?? 0) + (this.#others?.[measure] ?? 0);
  }

  #keepsTooMuch(): boolean {
    return this.#kept('count') > MAX_KEPT_REFS || this.#kept('characters') > MAX_KEPT_CHARACTERS;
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
