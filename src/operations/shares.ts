import { type Evictions, sumEvictions } from '../telemetry/evictions.ts';
import { groupBy, sumOf } from '../telemetry/usage.ts';
import type { ShareReport, TierReport } from './status-report.ts';

/** The disk first, since that is the tier which an operator sizes. */
const TIER_ORDER = ['disk', 'redis', 'memory'];

/** Adds up the replicas' own tiers, and counts a shared one once. */
export function shareReports(tiers: readonly TierReport[], evictions: readonly Evictions[]): ShareReport[] {
  const counted = groupBy(
    tiers.filter(({ shares }) => shares),
    ({ name }) => name,
  ).flatMap((same) => (same[0].shared ? [same[0]] : same));
  const held = counted.flatMap(({ name, shares = [] }) => shares.map((usage) => ({ ...usage, tier: name })));
  const keyOf = ({ tier, share }: { tier: string; share: string }): string => `${tier} ${share}`;
  return groupBy([...held, ...evictions], keyOf)
    .map(([row]): ShareReport => {
      const own = held.filter((each) => keyOf(each) === keyOf(row));
      return {
        tier: row.tier,
        share: row.share,
        entries: sumOf(own, ({ entries }) => entries),
        sizeBytes: sumOf(own, ({ sizeBytes }) => sizeBytes),
        reservedBytes: sumOf(own, ({ reservedBytes }) => reservedBytes),
        evicted: sumEvictions(evictions.filter((each) => keyOf(each) === keyOf(row))),
      };
    })
    .sort((a, b) => TIER_ORDER.indexOf(a.tier) - TIER_ORDER.indexOf(b.tier) || b.sizeBytes - a.sizeBytes);
}
