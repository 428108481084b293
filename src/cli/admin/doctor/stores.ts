import { replicaId } from '../../../operations/check-answer.ts';
import { tierProblem } from '../../../operations/problems.ts';
import { STATUS_FORMAT, type StatusReport } from '../../../operations/status-report.ts';
import { type Deployment, jsonIn, quote } from './deployment.ts';
import { whenDenied } from './envoy.ts';
import { type Finding, fail, ok, skip, warn } from './finding.ts';

const TIER_MENDS: Readonly<Record<string, string>> = {
  disk: 'Check that the volume is mounted and writable, and has room.',
  redis: 'Check that Redis runs, and the url, password and ca-file of the cache redis block.',
  s3: 'Check the bucket, endpoint, region and credentials of the cache s3 block.',
};

function checkTiers({ replicas }: StatusReport): Finding[] {
  const faults = replicas.flatMap(({ name, tiers }) =>
    tiers.flatMap((tier) => {
      const problem = tierProblem(tier);
      const mend = TIER_MENDS[tier.name] ?? "Read that replica's log.";
      return problem ? [(tier.up ? warn : fail)('stores', `${name}: ${problem}`, mend)] : [];
    }),
  );
  const names = new Set(replicas.flatMap(({ tiers }) => tiers.map(({ name }) => name)));
  return faults.length > 0 ? faults : [ok('stores', `every tier answers: ${[...names].join(', ')}`)];
}

function checkFleet({ replicas, silent }: StatusReport, met: ReadonlySet<string>): Finding[] {
  const known = [...replicas.map(({ name }) => name), ...silent].map(replicaId);
  const versions = new Set(replicas.map(({ version }) => version));
  const findings: Finding[] = [];
  // With no Redis, replicas on one machine have the same name, so this can only find those on different ones.
  if ([...met].some((id) => !known.includes(id))) {
    const mend = 'Give them all the same cache redis block.';
    findings.push(fail('fleet', 'some replicas do not know of the others, so a purge would miss them', mend));
  }
  if (silent.length > 0) {
    const mend = 'Check that each runs and reaches Redis. One that is gone for good is forgotten after 10 minutes.';
    findings.push(warn('fleet', `no answer from ${silent.join(', ')}`, mend));
  }
  if (versions.size > 1)
    findings.push(warn('fleet', `the replicas run versions ${[...versions].join(' and ')}`, 'Finish the upgrade.'));
  return findings.length > 0 || replicas.length < 2 ? findings : [ok('fleet', `${replicas.length} replicas answer`)];
}

/** `met` are the replicas that the stream route led to. */
export async function checkStores(deployment: Deployment, met: ReadonlySet<string>): Promise<Finding[]> {
  const seen = await deployment.ask('/admin/status', { authorized: true });
  if (seen.reason === 'denied')
    return [
      whenDenied(
        'stores',
        seen,
        'the policy refuses /admin; put admin-token in CACHEW_AUTHORIZATION as "Bearer TOKEN"',
      ),
    ];
  const report = jsonIn<StatusReport>(seen);
  if (report?.format !== STATUS_FORMAT) return [skip('stores', `/admin/status cannot be read (${quote(seen)})`)];
  return [...checkTiers(report), ...checkFleet(report, met)];
}
