/** `cachew warm image` and `cachew warm download` */
import { randomUUID } from 'node:crypto';
import { printable } from '../../base/text.ts';
import { formatBytes } from '../../base/units.ts';
import type { FleetAnswers } from '../../store/contract.ts';
import type { WarmState } from '../../telemetry/events.ts';
import { askForJson, type OutputOptions, printJson } from './output.ts';

export interface WarmOptions extends OutputOptions {
  readonly platform?: readonly string[];
}

/** The cache answers within seconds with how it stands, so this asks until every replica has ended. */
async function untilEnded(order: object, options: OutputOptions): Promise<FleetAnswers<WarmState>> {
  const body = JSON.stringify({ id: randomUUID(), ...order });
  for (;;) {
    const report = await askForJson<FleetAnswers<WarmState>>(
      options,
      '/admin/warm',
      ({ answers }) => Array.isArray(answers),
      { method: 'POST', headers: { 'content-type': 'application/json' }, body },
    );
    if (report.answers.every(({ answer }) => answer.state !== 'warming')) return report;
  }
}

function describe({ name, error, protocol, sizeBytes = 0, fetchedBytes = 0 }: WarmState): string {
  if (error !== undefined) return `Could not warm ${name}: ${error}`;
  const fetched = fetchedBytes > 0 ? `${formatBytes(fetchedBytes)} fetched` : 'already held';
  return `Warmed ${name} for ${protocol}: ${formatBytes(sizeBytes)}, ${fetched}`;
}

export async function warmThrough(
  kind: 'image' | 'download',
  names: readonly string[],
  options: WarmOptions,
): Promise<void> {
  const reports: FleetAnswers<WarmState>[] = [];
  for (const name of names) {
    const report = await untilEnded({ [kind]: name, platforms: options.platform }, options);
    const { answers, silent } = report;
    reports.push(report);
    if (answers.length === 0 || answers.some(({ answer }) => answer.state === 'failed')) process.exitCode = 1;
    if (options.json) continue;
    for (const { replica, answer } of answers)
      console.log(printable(`${answers.length + silent.length > 1 ? `${replica}: ` : ''}${describe(answer)}`));
    if (silent.length > 0) console.log(printable(`No answer from: ${silent.join(', ')}`));
  }
  if (options.json) printJson(reports);
}
