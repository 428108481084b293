import { hostname } from 'node:os';
import { join } from 'node:path';
import { LRUCache } from 'lru-cache';
import { messageOf } from '../base/errors.ts';
import { MIB, SECOND_MS } from '../base/units.ts';
import type { Config } from '../config/schema.ts';
import type { Events } from '../telemetry/events.ts';
import type { Logger } from '../telemetry/log.ts';
import type { Versions } from './common/contract.ts';
import { Journal } from './common/journal.ts';
import type { Fleet, MetadataStore } from './contract.ts';
import { DiskTier } from './disk/disk.ts';
import { LocalFleet } from './local-fleet.ts';
import { LocalMetadataStore } from './local-metadata.ts';
import { journalledVersions } from './local-versions.ts';
import { MemoryTier } from './memory.ts';
import { LocalPurger, type PurgeListener, type PurgeResult } from './purge.ts';
import type { ShareOptions } from './shares.ts';
import { openSpoolSpace } from './spool-space.ts';
import { Store } from './store.ts';

export interface Storage {
  readonly store: Store;
  readonly metadata: MetadataStore;
  readonly fleet: Fleet;
  /** Changes the scope's epoch and erases it from every tier of every replica. Throws if that cannot be made sure. */
  purge(scope: string): Promise<PurgeResult>;
  /** The listener runs on every replica, after the epoch has changed and before the tiers are erased. */
  onPurge(listener: PurgeListener): void;
  close(): Promise<void>;
}

/** With a disk behind it, memory keeps only what gains from being there: the page cache serves the rest as fast. */
const MAX_MEMORY_OBJECT_WITH_DISK_BYTES = 8 * MIB;
const SPOOL_LIMIT_WITHOUT_DISK_TIER_BYTES = 20_000 * MIB;
/** So that a body which is too large for a small disk tier still reaches each of its readers at their own pace. */
const MIN_SPOOL_LIMIT_BYTES = 1024 * MIB;
const REPEAT_FAULT_AFTER_MS = 10 * SECOND_MS;

/** A tier that is down fails on every request. The metrics count each time, and the log says so now and then. */
function logFaults(events: Events, log: Logger): void {
  const logged = new LRUCache<string, true>({ max: 100, ttl: REPEAT_FAULT_AFTER_MS });
  events.on('tierFault', (tier, thrown) => {
    const error = messageOf(thrown);
    if (logged.has(tier + error)) return;
    logged.set(tier + error, true);
    log.warn({ tier, error }, 'a cache tier failed');
  });
}

function shareOptions(tier: 'memory' | 'disk' | 'redis', config: Config, events: Events): ShareOptions {
  return { shares: config[tier]?.shares, onEvict: (eviction) => events.emit('eviction', { tier, ...eviction }) };
}

/** The clients of Redis and S3 are loaded only when they are configured. Neither has to be reachable at the start. */
async function openShared(config: Config, events: Events) {
  const faultOf = (tier: string) => (error: unknown) => void events.emit('tierFault', tier, error);
  const s3 = config.s3 && (await (await import('./s3/tier.ts')).S3Tier.create(config.s3, faultOf('s3')));
  try {
    const redis =
      config.redis &&
      (await (
        await import('./redis/open.ts')
      ).openRedis(config.redis, config.state, faultOf('redis'), shareOptions('redis', config, events)));
    return { redis, s3 };
  } catch (error) {
    await s3?.close();
    throw error;
  }
}

async function openLocalVersions(state: string, keepMs: number, events: Events): Promise<Versions> {
  const onFault = (error: unknown): void => void events.emit('tierFault', 'disk', error);
  return journalledVersions(await Journal.open(join(state, 'versions', 'v1'), keepMs, onFault));
}

export async function openStorage(config: Config, events: Events, log: Logger): Promise<Storage> {
  logFaults(events, log);
  const directory = config.disk ? (config.disk.root ?? join(config.state, 'cache')) : config.state;
  const space = await openSpoolSpace({
    directory: join(directory, 'spool'),
    limitBytes: config.disk
      ? Math.max(config.disk.limitMb * MIB, MIN_SPOOL_LIMIT_BYTES)
      : SPOOL_LIMIT_WITHOUT_DISK_TIER_BYTES,
    maxStallMs: config.idleTimeout / 2,
  });
  const disk =
    config.disk &&
    new DiskTier({
      ...shareOptions('disk', config, events),
      directory,
      spools: space,
      limitBytes: config.disk.limitMb * MIB,
      maxEntries: config.disk.maxEntries,
      maxTtlMs: config.disk.maxTtl,
      onFault: (error) => events.emit('tierFault', 'disk', error),
    });
  const memory =
    config.memory &&
    new MemoryTier({
      ...shareOptions('memory', config, events),
      limitBytes: config.memory.limitMb * MIB,
      maxObjectBytes: Math.min(
        (config.memory.limitMb * MIB) / 4,
        disk ? MAX_MEMORY_OBJECT_WITH_DISK_BYTES : 1024 * MIB,
      ),
      maxTtlMs: Math.min(config.memory.maxTtl, disk?.maxTtlMs ?? Number.POSITIVE_INFINITY),
    });
  const { redis, s3 } = await openShared(config, events);
  if (s3 && !redis) log.warn('cache s3 without cache redis serves one replica: no purge or deletion reaches another');
  const shared = [redis?.tier, s3].filter((tier) => tier !== undefined);
  const versions = redis?.metadata ?? (s3 && (await openLocalVersions(config.state, s3.maxTtlMs, events)));
  const store = new Store({ memory, disk, space, events, shared, versions });
  const metadata = redis?.metadata ?? new LocalMetadataStore(join(config.state, 'epochs'));
  const fleet = redis?.fleet ?? new LocalFleet(hostname());
  const purger = redis ? await redis.join(store) : new LocalPurger(store, metadata, fleet.replica);
  return {
    store,
    metadata,
    fleet,
    purge: (scope) => purger.purge(scope),
    onPurge: (listener) => purger.listen(listener),
    async close(): Promise<void> {
      // Uploads that are still under way need the link, and must hear of a purge.
      await store.close();
      await Promise.all([metadata.close(), (redis ?? fleet).close()]);
    },
  };
}
