import { randomBytes } from 'node:crypto';
import { mkdir, readFile, writeFile } from 'node:fs/promises';
import { hostname } from 'node:os';
import { join } from 'node:path';
import { ignoreMissing } from '../../base/errors.ts';
import { MIB } from '../../base/units.ts';
import type { RedisConfig } from '../../config/blocks/caches.ts';
import { Journal } from '../common/journal.ts';
import type { EntryKey } from '../contract.ts';
import type { Purger } from '../purge.ts';
import type { ShareOptions } from '../shares.ts';
import type { Store } from '../store.ts';
import { RedisConnection } from './connection.ts';
import { RedisFleet } from './fleet.ts';
import { ENTRY_DELETED, RedisMetadataStore } from './metadata.ts';
import { PurgeLog } from './purge-log.ts';
import { FleetPurger } from './purger.ts';
import { RETIRED_KEEP_MS, RetiredValues } from './retired.ts';
import { RedisTier } from './tier.ts';

export interface RedisParts {
  readonly tier: RedisTier;
  readonly metadata: RedisMetadataStore;
  readonly fleet: RedisFleet;
  /** Joins the fleet, and carries out the purges that this replica missed. */
  join(store: Store): Promise<Purger>;
  close(): Promise<void>;
}

/** Several replicas may share a host. The suffix is kept so that one that restarts is not also reported as silent. */
async function replicaName(file: string): Promise<string> {
  let suffix = await readFile(file, 'latin1').catch(ignoreMissing);
  if (!suffix || !/^[0-9a-f]{6}$/.test(suffix)) {
    suffix = randomBytes(3).toString('hex');
    await writeFile(file, suffix);
  }
  return `${hostname()}-${suffix}`;
}

export async function openRedis(
  config: RedisConfig,
  state: string,
  onFault: (error: unknown) => void,
  shareOptions: ShareOptions,
): Promise<RedisParts> {
  const directory = join(state, 'fleet', 'v1');
  await mkdir(directory, { recursive: true, mode: 0o700 });
  const replica = await replicaName(join(directory, 'replica'));
  const retiredIn = async (file: string): Promise<RetiredValues> =>
    new RetiredValues(await Journal.open(join(directory, file), RETIRED_KEEP_MS, onFault));
  const retired = { epochs: await retiredIn('retired-epochs'), versions: await retiredIn('retired-versions') };
  const connection = await RedisConnection.open(config);
  const fleet = new RedisFleet(connection, replica, onFault);
  const metadata = new RedisMetadataStore(connection, fleet, retired, onFault);
  return {
    tier: new RedisTier(connection, {
      ...shareOptions,
      limitBytes: config.limitMb && config.limitMb * MIB,
      maxObjectBytes: config.maxObjectMb * MIB,
      maxTtlMs: config.maxTtl,
      onFault,
    }),
    metadata,
    fleet,
    async join(store: Store): Promise<Purger> {
      const log = await PurgeLog.open(connection, join(directory, 'last-purge'));
      const purger = new FleetPurger({ store, metadata, fleet, log, onFault });
      fleet.answer(ENTRY_DELETED, (key: EntryKey) => store.deleteLocalCopy(key));
      await fleet.join();
      await purger.start();
      return purger;
    },
    async close(): Promise<void> {
      await fleet.close();
      connection.close();
    },
  };
}
