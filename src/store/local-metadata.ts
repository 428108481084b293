import { randomBytes } from 'node:crypto';
import { mkdir, readFile, rename, rm, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { LRUCache } from 'lru-cache';
import { KeyedLock } from '../base/async.ts';
import { ignoreMissing } from '../base/errors.ts';
import { sha256Hex } from '../base/hash.ts';
import type { MetadataStore } from './contract.ts';

const MAX_EPOCHS_IN_MEMORY = 50_000;
const MAX_GRANTS = 200_000;

interface Epoch {
  readonly value: string;
  kept: boolean;
}

export function newEpoch(): string {
  return randomBytes(12).toString('hex');
}

/**
 * The metadata store of a replica with no Redis. Grants live in memory alone. An epoch gets a file, `v1/<scope's hash>`, only
 * once an entry depends on it, so asking for repositories that do not exist leaves nothing on the disk.
 */
export class LocalMetadataStore implements MetadataStore {
  readonly #directory: string;
  readonly #epochs = new LRUCache<string, Epoch>({ max: MAX_EPOCHS_IN_MEMORY });
  readonly #grants = new LRUCache<string, number>({ max: MAX_GRANTS, ttl: 1, ttlResolution: 0 });
  readonly #locks = new KeyedLock();

  constructor(directory: string) {
    this.#directory = join(directory, 'v1');
  }

  async epoch(scope: string): Promise<string> {
    return (this.#epochs.get(scope) ?? (await this.#locks.run(scope, () => this.#load(scope)))).value;
  }

  keepEpoch(scope: string, value: string): Promise<boolean> {
    return this.#locks.run(scope, async () => {
      const epoch = await this.#load(scope);
      if (epoch.value === value && !epoch.kept) {
        const path = this.#pathOf(scope);
        await mkdir(this.#directory, { recursive: true, mode: 0o700 });
        await writeFile(`${path}.new`, value);
        await rename(`${path}.new`, path);
        epoch.kept = true;
      }
      return epoch.value === value;
    });
  }

  async agreeOnEpoch(scope: string): Promise<void> {
    await this.keepEpoch(scope, await this.epoch(scope));
  }

  rotateEpoch(scope: string): Promise<void> {
    return this.#locks.run(scope, async () => {
      this.#epochs.delete(scope);
      await rm(this.#pathOf(scope), { force: true });
    });
  }

  async grantedAtMs(key: string): Promise<number | undefined> {
    return this.#grants.get(key);
  }

  async grant(key: string, grantedAtMs: number, keepMs: number): Promise<void> {
    // To lru-cache, a time of 0 means for ever.
    if (keepMs > 0) this.#grants.set(key, grantedAtMs, { ttl: Math.ceil(keepMs) });
  }

  async dropGrant(key: string): Promise<void> {
    this.#grants.delete(key);
  }

  async close(): Promise<void> {
    this.#grants.clear();
  }

  async #load(scope: string): Promise<Epoch> {
    let epoch = this.#epochs.get(scope);
    if (!epoch) {
      const stored = await readFile(this.#pathOf(scope), 'latin1').catch(ignoreMissing);
      epoch =
        stored && /^[0-9a-f]{24}$/.test(stored) ? { value: stored, kept: true } : { value: newEpoch(), kept: false };
      this.#epochs.set(scope, epoch);
    }
    return epoch;
  }

  #pathOf(scope: string): string {
    return join(this.#directory, sha256Hex(scope));
  }
}
