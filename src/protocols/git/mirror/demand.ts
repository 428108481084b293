import { LRUCache } from 'lru-cache';
import type { CacheError } from '../../../base/errors.ts';
import { HOUR_MS, MINUTE_MS, SECOND_MS } from '../../../base/units.ts';
import { type RepositoryAddress, urlOf } from '../transport.ts';
import { isLasting } from './faults.ts';

const AUTO_PACKS = 3;
const AUTO_WINDOW_MS = HOUR_MS;
const MAX_WATCHED_REPOSITORIES = 10_000;
const FIRST_PAUSE_MS = { passing: 10 * SECOND_MS, lasting: HOUR_MS };
const LONGEST_PAUSE_MS = { passing: HOUR_MS, lasting: 24 * HOUR_MS };
/** So that repositories which do not fit side by side are not fetched whole in turn. */
const PAUSE_AFTER_EVICTION_MS = 10 * MINUTE_MS;

export interface RepositoryDemand {
  readonly target: RepositoryAddress;
  /** When the origin last made each distinct pack. */
  readonly packs: Map<string, number>;
  failures: number;
  pausedUntilMs: number;
  error: CacheError | undefined;
}

/** Which repositories keep missing, and which should be left alone for a while. */
export class MirrorDemand {
  readonly #watches = new LRUCache<string, RepositoryDemand>({ max: MAX_WATCHED_REPOSITORIES });

  notePack(target: RepositoryAddress, packKey: string): void {
    const { packs } = this.#watch(target);
    packs.delete(packKey);
    packs.set(packKey, Date.now());
    for (const key of [...packs.keys()].slice(0, -AUTO_PACKS)) packs.delete(key);
  }

  /** The repository had earned its mirror, so its next pack brings another. */
  lost(target: RepositoryAddress): void {
    for (let count = 0; count < AUTO_PACKS; count++) this.notePack(target, `lost ${count}`);
  }

  keepsMissing(target: RepositoryAddress): boolean {
    const times = [...(this.#watches.get(urlOf(target))?.packs.values() ?? [])];
    return times.filter((atMs) => Date.now() - atMs < AUTO_WINDOW_MS).length >= AUTO_PACKS;
  }

  paused(target: RepositoryAddress): boolean {
    return Date.now() < (this.#watches.get(urlOf(target))?.pausedUntilMs ?? 0);
  }

  /** The fault that a fetch would only run into again. */
  lastingFault(target: RepositoryAddress): CacheError | undefined {
    const error = this.problem(target);
    return isLasting(error) && this.paused(target) ? error : undefined;
  }

  problem(target: RepositoryAddress): CacheError | undefined {
    return this.#watches.get(urlOf(target))?.error;
  }

  /** Those whose last fetch failed. */
  troubled(): RepositoryAddress[] {
    return [...this.#watches.values()].flatMap(({ target, error }) => (error ? [target] : []));
  }

  /** False if the error is one that callers who waited together have already reported. */
  failed(target: RepositoryAddress, error: CacheError): boolean {
    const watch = this.#watch(target);
    if (watch.error === error) return false;
    const kind = isLasting(error) ? 'lasting' : 'passing';
    watch.error = error;
    watch.pausedUntilMs = Date.now() + Math.min(FIRST_PAUSE_MS[kind] * 2 ** watch.failures++, LONGEST_PAUSE_MS[kind]);
    return true;
  }

  succeeded(target: RepositoryAddress): void {
    Object.assign(this.#watch(target), { failures: 0, pausedUntilMs: 0, error: undefined });
  }

  evicted(target: RepositoryAddress): void {
    this.#watch(target).pausedUntilMs = Date.now() + PAUSE_AFTER_EVICTION_MS;
  }

  forget(name: string): void {
    for (const [url, { target }] of [...this.#watches]) if (target.name === name) this.#watches.delete(url);
  }

  #watch({ origin, path, name }: RepositoryAddress): RepositoryDemand {
    const target = { origin, path, name };
    const fresh = { target, packs: new Map(), failures: 0, pausedUntilMs: 0, error: undefined };
    const watch = this.#watches.get(urlOf(target)) ?? fresh;
    this.#watches.set(urlOf(target), watch);
    return watch;
  }
}
