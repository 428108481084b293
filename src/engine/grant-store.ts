import { LRUCache } from 'lru-cache';
import type { MetadataStore } from '../store/contract.ts';

export type GrantStore = Pick<MetadataStore, 'grantedAtMs' | 'grant' | 'dropGrant'>;

const MAX_PRIVATE_GRANTS = 1000;

/** Grants that no client's request can find. They spare background work a probe for each entry that is already held. */
export function privateGrants(): GrantStore {
  const grants = new LRUCache<string, number>({ max: MAX_PRIVATE_GRANTS });
  return {
    grantedAtMs: async (key) => grants.get(key),
    grant: async (key, grantedAtMs) => void grants.set(key, grantedAtMs),
    dropGrant: async (key) => void grants.delete(key),
  };
}
