import { CacheError } from '../base/errors.ts';
import type { EntryKey } from './contract.ts';

export type KeyMatcher = (key: EntryKey) => boolean;

/** Tells whether an entry that was read at some moment has since been replaced, deleted or purged. */
export interface Watch {
  readonly key: EntryKey;
  outdated: boolean;
}

interface Task {
  readonly key: EntryKey;
  readonly controller: AbortController;
  readonly done: Promise<unknown>;
}

export function nameOf(key: EntryKey): string {
  return key.id + key.scope;
}

export function sameKeyAs(key: EntryKey): KeyMatcher {
  return (other) => other.id === key.id && other.scope === key.scope;
}

/** Keeps a slow copy between tiers from bringing back what a change has replaced. */
export class Changes {
  readonly #watches = new Set<Watch>();
  readonly #underWay = new Set<KeyMatcher>();

  /** Call it before reading the entry, and `unwatch` when no copy can follow any more. */
  watch(key: EntryKey, outdated = false): Watch {
    const watch = { key, outdated: outdated || [...this.#underWay].some((matches) => matches(key)) };
    this.#watches.add(watch);
    return watch;
  }

  unwatch(watch: Watch): void {
    this.#watches.delete(watch);
  }

  async make<T>(matches: KeyMatcher, change: () => Promise<T>): Promise<T> {
    const mark: KeyMatcher = (key) => matches(key);
    for (const watch of this.#watches) watch.outdated ||= matches(watch.key);
    this.#underWay.add(mark);
    try {
      return await change();
    } finally {
      this.#underWay.delete(mark);
    }
  }
}

/** Writes that are under way, so that a purge can stop them and know when they can add no more bytes. */
export class Tasks {
  readonly #running = new Set<Task>();

  get size(): number {
    return this.#running.size;
  }

  run<T>(key: EntryKey, work: (signal: AbortSignal) => Promise<T>): Promise<T> {
    const controller = new AbortController();
    const result = work(controller.signal);
    const task: Task = { key, controller, done: result.catch(() => {}).then(() => this.#running.delete(task)) };
    this.#running.add(task);
    return result;
  }

  /** Aborts the tasks at once, and settles when they have ended. */
  async stop(matches: KeyMatcher): Promise<void> {
    const stopped = [...this.#running].filter(({ key }) => matches(key));
    for (const { controller } of stopped) controller.abort(new CacheError('write-stopped', 'the write was stopped'));
    await Promise.all(stopped.map(({ done }) => done));
  }

  async settled(): Promise<void> {
    while (this.#running.size > 0) await Promise.all([...this.#running].map(({ done }) => done));
  }
}
