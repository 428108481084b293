import { CHECKS_PATH } from '../../../operations/check-answer.ts';
import { columns, type OutputOptions, printJson } from '../output.ts';
import { Deployment } from './deployment.ts';
import { checkBodies, checkConnection, checkFilter, checkStreamRoute } from './envoy.ts';
import { type Finding, skip } from './finding.ts';
import { checkLocalGit } from './local-git.ts';
import { checkOrigin, listOrigins } from './origins.ts';
import { checkProxy } from './proxy.ts';
import { checkStores } from './stores.ts';

const failed = (findings: readonly Finding[]): boolean => findings.some(({ verdict }) => verdict === 'fail');

/** A check that depends on one that failed is left out, since it would only blame the wrong part. */
async function examine(deployment: Deployment, byName: boolean): Promise<Finding[]> {
  const first = await deployment.ask(`${CHECKS_PATH}hook`);
  const findings = [checkConnection(deployment, first)];
  if (!failed(findings)) findings.push(checkFilter(first));
  if (failed(findings)) return [...findings, skip('the rest', 'mend that first')];

  const [bodies, stream, origins] = await Promise.all([
    checkBodies(deployment),
    checkStreamRoute(deployment),
    listOrigins(deployment),
  ]);
  findings.push(bodies, ...stream.findings);
  if (stream.met.size === 0 && failed(stream.findings)) {
    findings.push(skip('stores, origins', 'these need the stream route'));
  } else {
    const ofOrigins = (origins ?? []).map((origin) => checkOrigin(deployment, origin));
    findings.push(...(await Promise.all([checkStores(deployment, stream.met), ...ofOrigins])).flat());
  }
  if (!origins) findings.push(skip('origins', '/api/v1/origins cannot be read'));
  const proxy = await checkProxy(deployment, byName);
  const toRewrite = (origins ?? []).filter(({ host }) => !proxy.reached.includes(host));
  return [...findings, ...proxy.findings, ...(await checkLocalGit(deployment.url, toRewrite))];
}

export async function doctor(options: OutputOptions & { readonly byName?: boolean }): Promise<void> {
  const deployment = new Deployment(options);
  const findings = await examine(deployment, options.byName === true);
  if (failed(findings)) process.exitCode = 1;
  if (options.json) return printJson({ url: deployment.url, healthy: !failed(findings), findings });
  const rows = findings.flatMap(({ check, verdict, detail, mend }) => [
    [verdict === 'fail' ? 'FAIL' : verdict, check, detail],
    ...(mend ? [['', '', `-> ${mend}`]] : []),
  ]);
  console.log([deployment.url, ...columns(rows)].join('\n'));
}
