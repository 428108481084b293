import { hashParts, keyedHash } from '../base/hash.ts';
import type { EntryKey, MetadataStore } from '../store/contract.ts';
import type { Access, EntryAddress } from './plan.ts';

export interface ResolvedKey extends EntryKey {
  /** The epochs that went into the key, by scope. */
  readonly epochs: readonly (readonly [scope: string, epoch: string])[];
}

/** Turns addresses and grants into store keys. A change here orphans every stored entry, so it is a format change. */
export class Keys {
  readonly #metadata: MetadataStore;
  readonly #secret: string;

  constructor(metadata: MetadataStore, secret: string) {
    this.#metadata = metadata;
    this.#secret = secret;
  }

  async ofEntry({ scope, key, lifetime, privateTo }: EntryAddress): Promise<ResolvedKey> {
    const epochs: [string, string][] = [];
    if (lifetime !== 'digest') epochs.push([scope, await this.#metadata.epoch(scope)]);
    if (lifetime === 'mutable') epochs.push([freshnessScope(scope), await this.#metadata.epoch(freshnessScope(scope))]);
    const owner = privateTo ? keyedHash(this.#secret, ['entry', privateTo]) : '';
    const id = hashParts(['1', scope, lifetime, owner, ...epochs.map(([, epoch]) => epoch), ...key]);
    return { scope, id, epochs };
  }

  /** The key under which an upload is stored or deleted at this moment. */
  async ofUpload(address: EntryAddress): Promise<EntryKey> {
    await this.#metadata.agreeOnEpoch(address.scope);
    return plainKey(await this.ofEntry(address));
  }

  async ofGrant({ scope, resource, credential }: Access): Promise<string> {
    return keyedHash(this.#secret, ['grant', await this.#metadata.epoch(scope), resource, credential]);
  }

  /** Makes the key's epochs last. False if a purge or a push has changed one since. */
  async keep({ epochs }: ResolvedKey): Promise<boolean> {
    const kept = await Promise.all(epochs.map(([scope, epoch]) => this.#metadata.keepEpoch(scope, epoch)));
    return !kept.includes(false);
  }

  endFreshness(scope: string): Promise<void> {
    return this.#metadata.rotateEpoch(freshnessScope(scope));
  }
}

/** No path holds a line feed, so this is never a repository's own scope. */
function freshnessScope(scope: string): string {
  return `${scope}\nfreshness`;
}

export function plainKey({ scope, id }: EntryKey): EntryKey {
  return { scope, id };
}
