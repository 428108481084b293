import { type PurgeResult, Steps } from '../store/purge.ts';
import { sumOf } from '../telemetry/usage.ts';
import type { OperationsContext } from './context.ts';

/** What `/admin/purge` answers. A replica is confirmed only if it has erased every one of the names. */
export interface PurgeReport extends PurgeResult {
  /** All that were purged, and those of them that had entries. */
  readonly names: readonly string[];
  readonly held: readonly string[];
}

const PURGES_AT_ONCE = 8;

/** A name that fails does not spare the others. */
export async function purgeAll({ storage, log }: OperationsContext, names: readonly string[]): Promise<PurgeReport> {
  const steps = new Steps();
  const attempts: (PurgeResult | undefined)[] = [];
  const unpurged = names.entries();
  const purgeSome = async (): Promise<void> => {
    for (const [index, name] of unpurged) attempts[index] = await steps.attempt(() => storage.purge(name));
  };
  await Promise.all(Array.from({ length: PURGES_AT_ONCE }, purgeSome));
  steps.finish();
  const results = attempts.filter((result) => result !== undefined);
  const known = [...new Set(results.flatMap(({ confirmed, unconfirmed }) => [...confirmed, ...unconfirmed]))].sort();
  const confirmed = known.filter((replica) => results.every((result) => result.confirmed.includes(replica)));
  const unconfirmed = known.filter((replica) => !confirmed.includes(replica));
  const held = names.filter((_, index) => results[index]?.entries);
  const report = { names, held, entries: sumOf(results, ({ entries }) => entries), confirmed, unconfirmed };
  log.info(report, 'purged');
  return report;
}
