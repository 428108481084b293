/**
 * What this replica remembers of each repository's refs, and of what the origin has shown each caller.
 *
 * It is all in memory, since Envoy's ring hash sends a repository's listings to one replica. Whatever is forgotten, or
 * was never here, costs one more request to the origin. No listing that is kept here is ever served: they only show
 * which objects a caller may have, and which tags that caller has just seen.
 *
 * Answers may come in another order than they were asked for, so each is dated by when its request began.
 */
import { randomUUID } from 'node:crypto';
import { LRUCache } from 'lru-cache';
import { hashParts } from '../../../base/hash.ts';
import type { Reply } from '../../../base/http.ts';
import { KIB, MIB, SECOND_MS } from '../../../base/units.ts';
import type { ServerTraits } from '../../../git/refs.ts';
import { Attempts } from '../../../origin/attempts.ts';
import { type RepositoryAddress, urlOf } from '../transport.ts';
import { coversTags, type Listing, showsMove } from './listing.ts';

const MAX_REPOSITORIES = 10_000;
const MAX_VIEWS = 50_000;
const MAX_PROOFS = 200_000;
/** Of all listings together: about 200,000 refs. */
const MAX_LISTING_BYTES = 80 * MIB;
const BYTES_FOR_EACH_LISTING = 4 * KIB;
const MAX_LISTINGS_PER_REPOSITORY = 32;
const MAX_LISTINGS_PER_VIEW = 16;
/** From a client's listing to its fetch. */
const TAGS_REUSE_MS = 10 * SECOND_MS;

/** What all repositories share, so that one limit holds for them together. */
interface Memory {
  /** By digest, so that a thousand callers who see the same refs cost one copy. */
  readonly listings: LRUCache<string, Listing>;
  readonly views: LRUCache<string, CallerView>;
  /** When the origin was asked, by view and claim. */
  readonly proofs: LRUCache<string, number>;
}

/** A listing that the origin has given to someone. */
interface Sighting {
  readonly digest: string;
  /** A digest of its prefixes. */
  readonly question: string;
  askedAtMs: number;
  /** A newer listing contradicts it, or it is no longer compared with newer ones. */
  outdated: boolean;
}

export interface DatedListing {
  readonly listing: Listing;
  readonly askedAtMs: number;
}

export class RepositoryState {
  readonly id: string = randomUUID();
  /** Folded, as a purge names it. */
  readonly name: string;
  /** The last version 2 advertisement that anyone was given. */
  advertisement: { readonly body: Buffer; readonly server: ServerTraits; readonly atMs: number } | undefined;
  /** The last 401 that a caller with no login was given. */
  challenge: { readonly reply: Reply; readonly atMs: number; unansweredSinceMs: number | undefined } | undefined;
  /** Refs may have moved since any proof that is not newer than this. */
  proofsEndedAtMs = 0;
  readonly #memory: Memory;
  #sightings: Sighting[] = [];

  constructor(memory: Memory, name: string) {
    this.#memory = memory;
    this.name = name;
  }

  view(credential: string): CallerView {
    const key = hashParts([this.id, credential]);
    const view = this.#memory.views.get(key) ?? new CallerView(this.#memory, this);
    this.#memory.views.set(key, view);
    return view;
  }

  /** Compares a listing with those that other callers may still rely on. */
  sight(listing: Listing, askedAtMs: number): Sighting {
    const { listings } = this.#memory;
    const { digest } = listing;
    const question = hashParts(listing.prefixes.toSorted());
    if (!listings.get(digest)) listings.set(digest, listing);
    const same = this.#sightings.find((each) => each.digest === digest);
    const sighting = same ?? { digest, question, askedAtMs, outdated: false };
    sighting.askedAtMs = Math.max(sighting.askedAtMs, askedAtMs);
    const comparable = this.#sightings.some((each) => each.question === question);
    const others = this.#sightings.filter((each) => each !== same);
    for (const other of others) {
      const theirs = listings.peek(other.digest);
      if (other.askedAtMs <= sighting.askedAtMs) other.outdated = !theirs || showsMove(listing, theirs);
      else sighting.outdated ||= !theirs || showsMove(theirs, listing);
    }
    if (!comparable || others.some(({ outdated }) => outdated)) this.proofsEndedAtMs = Date.now();
    this.#sightings = [sighting, ...others].filter(({ outdated }) => !outdated);
    for (const dropped of this.#sightings.splice(MAX_LISTINGS_PER_REPOSITORY)) dropped.outdated = true;
    return sighting;
  }
}

/** What the origin has shown one credential of one repository. */
export class CallerView {
  /** When the caller was last given an advertisement that the origin did not make for it. */
  advertisedAtMs = 0;
  /** What the mirror's fetches for this caller are waiting for. */
  readonly mirrorAttempts: Attempts = new Attempts();
  readonly #memory: Memory;
  readonly #repository: RepositoryState;
  #id = randomUUID();
  /** The newest answer to each question, newest first. */
  #shown: { readonly sighting: Sighting; readonly askedAtMs: number }[] = [];
  #tags: { readonly digest: string; readonly askedAtMs: number; servedAtMs: number } | undefined;

  constructor(memory: Memory, repository: RepositoryState) {
    this.#memory = memory;
    this.#repository = repository;
  }

  /** `toClient` says that a client receives it, and may be about to fetch by it. */
  noteListing(listing: Listing, askedAtMs: number, toClient: boolean): void {
    const sighting = this.#repository.sight(listing, askedAtMs);
    this.#shown = [{ sighting, askedAtMs }, ...this.#shown]
      .sort((left, right) => right.askedAtMs - left.askedAtMs)
      .filter(
        (each, index, all) => all.findIndex((first) => first.sighting.question === each.sighting.question) === index,
      )
      .slice(0, MAX_LISTINGS_PER_VIEW);
    if (!toClient || !coversTags(listing)) return;
    if (!this.#tags || askedAtMs >= this.#tags.askedAtMs)
      this.#tags = { digest: listing.digest, askedAtMs, servedAtMs: 0 };
    this.#tags.servedAtMs = Date.now();
  }

  /**
   * The caller's listings of the last `maxAgeMs`, newest first. In an outage the origin cannot be asked what has become
   * of a ref that moved, so outdated ones count too.
   */
  listings(maxAgeMs: number, inOutage = false): DatedListing[] {
    return this.#shown.flatMap(({ sighting, askedAtMs }) => {
      const usable = Date.now() - askedAtMs < maxAgeMs && (inOutage || !sighting.outdated);
      const listing = usable ? this.#memory.listings.get(sighting.digest) : undefined;
      return listing ? { listing, askedAtMs } : [];
    });
  }

  /** The newest listing with tags that a client has just been given. No client of this login has seen a newer tag. */
  justListedTags(): Listing | undefined {
    const tags = this.#tags;
    return tags && Date.now() - tags.servedAtMs < TAGS_REUSE_MS ? this.#memory.listings.get(tags.digest) : undefined;
  }

  /** A client has been given a listing that could not be read here. */
  forgetTags(): void {
    this.#tags = undefined;
  }

  noteProof(claimId: string, askedAtMs: number): void {
    this.#memory.proofs.set(hashParts([this.#id, claimId]), askedAtMs);
  }

  dropProof(claimId: string): void {
    this.#memory.proofs.delete(hashParts([this.#id, claimId]));
  }

  hasProof(claimId: string, maxAgeMs: number, inOutage = false): boolean {
    const askedAtMs = this.#memory.proofs.get(hashParts([this.#id, claimId])) ?? 0;
    return Date.now() - askedAtMs < maxAgeMs && (inOutage || askedAtMs > this.#repository.proofsEndedAtMs);
  }

  /** The origin has refused the caller, and nothing that it showed before may come back with a new grant. */
  forget(): void {
    this.#id = randomUUID();
    this.#shown = [];
    this.#tags = undefined;
  }
}

export class RepositoryStates {
  readonly #byUrl = new LRUCache<string, RepositoryState>({ max: MAX_REPOSITORIES });
  readonly #memory: Memory = {
    listings: new LRUCache({
      maxSize: MAX_LISTING_BYTES,
      sizeCalculation: ({ sizeBytes }) => BYTES_FOR_EACH_LISTING + sizeBytes,
    }),
    views: new LRUCache({ max: MAX_VIEWS }),
    proofs: new LRUCache({ max: MAX_PROOFS }),
  };

  of(address: RepositoryAddress): RepositoryState {
    const known = this.#byUrl.get(urlOf(address));
    // A reload may have given the origin another name.
    const state = known?.name === address.name ? known : new RepositoryState(this.#memory, address.name);
    this.#byUrl.set(urlOf(address), state);
    return state;
  }

  purge(name: string): void {
    for (const [url, state] of [...this.#byUrl]) if (state.name === name) this.#byUrl.delete(url);
  }
}
