import { nameOf } from './changes.ts';
import type { EntryKey, MetadataStore } from './contract.ts';
import type { Store } from './store.ts';

export interface PurgeResult {
  readonly entries: number;
  /** Replicas that have erased the scope. */
  readonly confirmed: string[];
  /** Replicas that gave no answer in time. Each erases the scope when it next reaches Redis. */
  readonly unconfirmed: string[];
}

export type PurgeListener = (scope: string) => Promise<void>;

export interface Purger {
  purge(scope: string): Promise<PurgeResult>;
  listen(listener: PurgeListener): void;
}

/** Keeps the first failure, so that one step of a purge that fails does not spare what the others would erase. */
export class Steps {
  #failure: { readonly error: unknown } | undefined;

  async attempt<T>(step: () => Promise<T>): Promise<T | undefined> {
    try {
      return await step();
    } catch (error) {
      this.#failure ??= { error };
      return undefined;
    }
  }

  finish(): void {
    if (this.#failure) throw this.#failure.error;
  }
}

export function outside(scope: string, keys: readonly EntryKey[]): EntryKey[] {
  return distinct(keys.filter((key) => key.scope !== scope));
}

export function distinct(keys: readonly EntryKey[]): EntryKey[] {
  return [...new Map(keys.map((key) => [nameOf(key), key])).values()];
}

/** One replica's part in a purge. Gives the entries that it found in its own tiers. */
export async function purgeLocally(
  store: Store,
  listeners: readonly PurgeListener[],
  scope: string,
  also: readonly EntryKey[],
): Promise<EntryKey[]> {
  const steps = new Steps();
  // A listener may wait for a fill, and that fill for a long upload.
  store.abortWrites(scope);
  await Promise.all(listeners.map((listener) => steps.attempt(() => listener(scope))));
  const found = (await steps.attempt(() => store.find('local', scope))) ?? [];
  await store.eraseIn('local', scope, outside(scope, [...found, ...also]));
  steps.finish();
  return found;
}

/** Purges for a replica with no Redis. */
export class LocalPurger implements Purger {
  readonly #store: Store;
  readonly #metadata: MetadataStore;
  readonly #replica: string;
  readonly #listeners: PurgeListener[] = [];

  constructor(store: Store, metadata: MetadataStore, replica: string) {
    this.#store = store;
    this.#metadata = metadata;
    this.#replica = replica;
  }

  listen(listener: PurgeListener): void {
    this.#listeners.push(listener);
  }

  async purge(scope: string): Promise<PurgeResult> {
    const store = this.#store;
    const steps = new Steps();
    await steps.attempt(() => this.#metadata.rotateEpoch(scope));
    const shared = (await steps.attempt(() => store.find('shared', scope))) ?? [];
    const local = (await steps.attempt(() => purgeLocally(store, this.#listeners, scope, shared))) ?? [];
    const found = distinct([...shared, ...local]);
    await store.eraseIn('shared', scope, outside(scope, found));
    steps.finish();
    return { entries: found.length, confirmed: [this.#replica], unconfirmed: [] };
  }
}
