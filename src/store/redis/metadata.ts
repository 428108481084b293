import { setTimeout as sleep } from 'node:timers/promises';
import { CacheError } from '../../base/errors.ts';
import { sha256Hex } from '../../base/hash.ts';
import type { Versions } from '../common/contract.ts';
import { entryName, scopeHash } from '../common/sealed.ts';
import type { EntryKey, EntryRecord, MetadataStore } from '../contract.ts';
import { newEpoch } from '../local-metadata.ts';
import type { RedisConnection } from './connection.ts';
import { LEASE_MS, type RedisFleet } from './fleet.ts';
import type { RetiredValues } from './retired.ts';
import { SharedValues, TRUSTED_MS } from './shared-values.ts';
import { LONGEST_KEEP_MS } from './tier.ts';

/** An epoch that no entry depends on lapses, so asking for repositories that do not exist leaves nothing behind. */
const UNKEPT_EPOCH_MS = 3 * TRUSTED_MS;

/** The fleet's topic for an entry whose copies are to go. */
export const ENTRY_DELETED = 'entry-deleted';

/**
 * Reports no expiry, so that the copy can stand in for as long as Redis is down. A new epoch is published, since Redis
 * tells nobody when it is flushed or evicts a key, and other replicas may still hold the one that it lost.
 */
const READ_OR_MAKE_EPOCH = `
local epoch = redis.call('GET', KEYS[1])
if not epoch then
  epoch = ARGV[1]
  redis.call('SET', KEYS[1], epoch, 'PX', ARGV[2])
  redis.call('PUBLISH', ARGV[3], ARGV[4])
elseif redis.call('PTTL', KEYS[1]) > 0 then
  redis.call('PEXPIRE', KEYS[1], ARGV[2])
end
return { epoch, -1 }`;

/** The deletion lets it write in a full Redis, where each replica would otherwise go by a stand-in epoch of its own. */
const MAKE_AND_KEEP_EPOCH = `
if redis.call('EXISTS', KEYS[1]) == 0 then
  redis.call('DEL', KEYS[1])
  redis.call('SET', KEYS[1], ARGV[1])
  redis.call('PUBLISH', ARGV[2], ARGV[3])
end
redis.call('PERSIST', KEYS[1])
return redis.call('GET', KEYS[1])`;

const KEEP_EPOCH = `
if redis.call('GET', KEYS[1]) ~= ARGV[1] then return 0 end
redis.call('PERSIST', KEYS[1])
return 1`;

/**
 * The metadata store of a fleet. No method waits long because of Redis, and `SharedValues` says what happens without it. Only a change
 * to an upload then throws, since another replica could go on serving the older body.
 */
export class RedisMetadataStore implements MetadataStore, Versions {
  readonly #fleet: RedisFleet;
  readonly #onFault: (error: unknown) => void;
  readonly #epochs: SharedValues;
  readonly #grants: SharedValues;
  readonly #versions: SharedValues;

  constructor(
    connection: RedisConnection,
    fleet: RedisFleet,
    retired: Readonly<Record<'epochs' | 'versions', RetiredValues>>,
    onFault: (error: unknown) => void,
  ) {
    this.#fleet = fleet;
    this.#onFault = onFault;
    this.#epochs = new SharedValues(connection, fleet, { name: 'epoch', retired: retired.epochs }, onFault);
    this.#grants = new SharedValues(connection, fleet, { name: 'grant' }, onFault);
    const versions = { name: 'version', retired: retired.versions, writtenEvenIfFull: true };
    this.#versions = new SharedValues(connection, fleet, versions, onFault);
  }

  get inTouch(): boolean {
    return this.#fleet.stretch !== undefined;
  }

  async epoch(scope: string): Promise<string> {
    const name = scopeHash(scope);
    const trusted = this.#epochs.trusted(name);
    if (trusted) return trusted.value;
    const made = newEpoch();
    const notice = this.#epochs.noticeOf(name, made);
    const { shared, checked } = await this.#epochs.read(name, READ_OR_MAKE_EPOCH, made, UNKEPT_EPOCH_MS, ...notice);
    if (checked && shared) return shared.value;
    // With no Redis and no copy, an epoch of this replica's own lets it go on caching, and reaches no older entry.
    return (this.#epochs.held(name) ?? this.#epochs.improvise(name, newEpoch())).value;
  }

  async keepEpoch(scope: string, epoch: string): Promise<boolean> {
    const name = scopeHash(scope);
    const held = this.#epochs.held(name);
    if (held?.own) return held.value === epoch;
    try {
      await this.#epochs.settle(name);
      if (await this.#epochs.run(name, KEEP_EPOCH, epoch)) return true;
      if (this.#epochs.held(name)?.value === epoch) this.#epochs.forget(name);
      return false;
    } catch (error) {
      this.#onFault(error);
      return this.#epochs.held(name)?.value === epoch;
    }
  }

  async agreeOnEpoch(scope: string): Promise<void> {
    const [name, made] = [scopeHash(scope), newEpoch()];
    try {
      await this.#epochs.settle(name);
      const epoch = await this.#epochs.run(name, MAKE_AND_KEEP_EPOCH, made, ...this.#epochs.noticeOf(name, made));
      if (this.#epochs.held(name)?.value !== epoch) this.#epochs.forget(name);
    } catch (error) {
      this.#onFault(error);
      if (!this.#fleet.alone) throw fleetUnreachable();
    }
  }

  async rotateEpoch(scope: string): Promise<void> {
    await this.#epochs.delete(scopeHash(scope));
    await this.#epochs.confirm(scopeHash(scope));
  }

  /** Throws unless Redis has the scope's last rotation. */
  settleEpoch(scope: string): Promise<void> {
    return this.#epochs.settle(scopeHash(scope));
  }

  /** Makes the next use of the scope ask Redis. */
  forgetEpoch(scope: string): void {
    this.#epochs.forget(scopeHash(scope));
  }

  async grantedAtMs(key: string): Promise<number | undefined> {
    const grantedAtMs = Number((await this.#grants.read(sha256Hex(key))).shared?.value);
    return Number.isFinite(grantedAtMs) ? grantedAtMs : undefined;
  }

  async grant(key: string, grantedAtMs: number, keepMs: number): Promise<void> {
    if (keepMs > 0) await this.#grants.write(sha256Hex(key), String(grantedAtMs), Math.min(keepMs, LONGEST_KEEP_MS));
  }

  async dropGrant(key: string): Promise<void> {
    await this.#grants.delete(sha256Hex(key));
  }

  /** Without Redis, a replica cannot know that no other has taken a newer upload, unless there is no other. */
  async isCurrent(key: EntryKey, record: EntryRecord): Promise<boolean> {
    const { shared, checked } = await this.#versions.read(entryName(key));
    return shared?.value === record.bodyId && (checked || (shared.own && this.#fleet.alone));
  }

  async announce(key: EntryKey, record: EntryRecord, keepMs: number): Promise<void> {
    const name = entryName(key);
    const written = await this.#versions.write(name, record.bodyId, Math.max(1, Math.min(keepMs, LONGEST_KEEP_MS)));
    if (!written && !this.#fleet.alone) {
      this.#versions.forget(name);
      throw fleetUnreachable();
    }
    await this.#confirmVersion(name, record.bodyId);
  }

  async withdraw(key: EntryKey): Promise<void> {
    if (!(await this.#versions.delete(entryName(key))) && !this.#fleet.alone) throw fleetUnreachable();
    await this.#confirmVersion(entryName(key));
  }

  async dropCopies(key: EntryKey): Promise<void> {
    await this.#fleet.tell(ENTRY_DELETED, key);
  }

  /** The connection belongs to whoever opened it. */
  async close(): Promise<void> {}

  /** If Redis fails between the change and the question, nobody confirms, and only the leases' end makes sure. */
  async #confirmVersion(name: string, bodyId?: string): Promise<void> {
    if (!(await this.#versions.confirm(name, bodyId)) && !this.#fleet.alone) await sleep(LEASE_MS);
  }
}

function fleetUnreachable(): CacheError {
  const message = 'Redis cannot be reached, so the other replicas would not learn of this change; try again';
  return new CacheError('fleet-unreachable', message, { status: 503 });
}
