/**
 * Why an entry was not held. The store cannot say, since what it has lost leaves no trace there, so this replica
 * remembers short hashes of what it has stored, and of the commits in it. It decides nothing about what is served.
 */
import { LRUCache } from 'lru-cache';
import { hashParts, keyedHash } from '../base/hash.ts';
import { type EntryRecord, expiryMs } from '../store/contract.ts';
import type { MissCause } from '../telemetry/events.ts';
import type { CachePlan } from './plan.ts';

/** When something was stored, wanted or purged, and for an entry, when it was to expire. */
type Mark = readonly [atMs: number, expiresAtMs?: number];

/** Oldest first. */
export type SavedMarks = readonly (readonly [name: string, mark: Mark])[];

export const MAX_MARKS = 50_000;
/** A clone may want thousands of branches. Past this many, one digest stands for the rest. */
const MAX_MARKED_COMMITS = 16;

/** 72 bits, and a string of its own: a slice would keep the whole hash alive. */
function markName(...parts: string[]): string {
  return Buffer.from(hashParts(parts), 'hex').toString('base64', 0, 9);
}

function repositoryOf({ subject, address }: CachePlan): string {
  return subject.repository ?? address.scope;
}

function wantsOf(plan: CachePlan): { repository: string; options: string; commits: string[] } | undefined {
  if (!plan.wants) return undefined;
  const { ids = [], digest, options } = plan.wants();
  const repository = repositoryOf(plan);
  const commits =
    ids.length > 0 && ids.length <= MAX_MARKED_COMMITS ? ids : [...ids.slice(0, MAX_MARKED_COMMITS), digest];
  return {
    repository: markName('repository', repository),
    options: markName('options', repository, options),
    commits: commits.map((id) => markName('commit', repository, id)),
  };
}

export class MissCauses {
  /** Counts changes, so that marks are saved only when there are new ones. */
  version = 0;
  readonly #marks = new LRUCache<string, Mark>({ max: MAX_MARKS });
  readonly #secret: string;
  readonly #maxTtlMs: number;

  constructor(secret: string, maxTtlMs: number) {
    this.#secret = secret;
    this.#maxTtlMs = maxTtlMs;
  }

  /** Ask before the fill begins. `stale` says that an older body is still held. */
  explain(plan: CachePlan, stale: boolean): MissCause | undefined {
    if (plan.holds) return undefined;
    if (stale) return 'expired';
    const [storedAtMs, expiresAtMs = Number.POSITIVE_INFINITY] = this.#marks.get(this.#entryName(plan)) ?? [];
    if (storedAtMs === undefined) return this.#whatIsNew(plan);
    const [purgedAtMs = 0] = this.#marks.get(markName('purge', repositoryOf(plan))) ?? [];
    if (purgedAtMs >= storedAtMs) return 'purged';
    return Date.now() >= expiresAtMs ? 'expired' : 'evicted';
  }

  noteStored(plan: CachePlan, record: EntryRecord): void {
    if (plan.holds) return;
    const expiresAtMs = expiryMs(record, this.#maxTtlMs);
    this.#note(this.#entryName(plan), Number.isFinite(expiresAtMs) ? [Date.now(), expiresAtMs] : [Date.now()]);
    const wants = wantsOf(plan);
    for (const name of wants ? [...wants.commits, wants.options, wants.repository] : []) this.#note(name, [Date.now()]);
  }

  notePurge(scope: string): void {
    this.#note(markName('purge', scope), [Date.now()]);
  }

  save(): SavedMarks {
    return [...this.#marks.entries()].reverse();
  }

  restore(marks: SavedMarks): void {
    for (const [name, mark] of marks) if (!this.#marks.has(name)) this.#marks.set(name, mark);
  }

  #whatIsNew(plan: CachePlan): MissCause {
    const wants = wantsOf(plan);
    if (!wants || !this.#marks.has(wants.repository)) return 'first-seen';
    const known = wants.commits.filter((name) => this.#marks.has(name)).length;
    // A full clone after a shallow one also wants the other branches, which no push has moved.
    const sameCommits = known === wants.commits.length || (known > 0 && !this.#marks.has(wants.options));
    return sameCommits ? 'other-options' : 'new-commit';
  }

  /** Unlike the store's key it has no epoch, so it is the same after a purge. */
  #entryName({ address: { scope, key, privateTo } }: CachePlan): string {
    return markName('entry', scope, privateTo ? keyedHash(this.#secret, ['mark', privateTo]) : '', ...key);
  }

  #note(name: string, mark: Mark): void {
    this.#marks.set(name, mark);
    this.version++;
  }
}
