import { formatCount } from '../../base/format.ts';
import { printable } from '../../base/text.ts';
import type { Found } from '../../operations/known-names.ts';
import type { PurgeReport } from '../../operations/purge.ts';
import type { ClientRequest } from '../client.ts';
import { withoutLogin } from '../git/transport/rewrites.ts';
import { askForJson, type OutputOptions, printJson } from './output.ts';

/** The purge holds, but some replica has yet to erase its disk. A script must be able to tell that from a failure. */
const UNCONFIRMED_EXIT_CODE = 2;
const MAX_NAMES_ON_A_LINE = 3;

/** A remote that was pasted whole may hold a token, which the cache has no use for. */
function post(url: string): ClientRequest {
  return {
    method: 'POST',
    headers: { 'content-type': 'application/json' },
    body: JSON.stringify({ url: withoutLogin(url) }),
  };
}

function print(lines: readonly (string | false)[]): void {
  for (const line of lines) if (line) console.log(printable(line));
}

/** It has a path of its own, so that a cache which knows no dry run refuses it. */
async function dryRun(url: string, options: OutputOptions): Promise<void> {
  const found = await askForJson<Found>(
    options,
    '/admin/purge/dry-run',
    ({ names }) => Array.isArray(names),
    post(url),
  );
  if (found.silent.length > 0) process.exitCode = UNCONFIRMED_EXIT_CODE;
  if (options.json) return printJson(found);
  print([
    'A purge would erase:',
    ...found.names.map((name) => `  ${name}`),
    found.silent.length > 0 && `No answer from: ${found.silent.join(', ')}. Each may hold more.`,
  ]);
}

export async function purge(url: string, options: OutputOptions & { readonly dryRun?: boolean }): Promise<void> {
  if (options.dryRun) return dryRun(url, options);
  const report = await askForJson<PurgeReport>(
    options,
    '/admin/purge',
    ({ confirmed }) => Array.isArray(confirmed),
    post(url),
  );
  const { names, held, entries, confirmed, unconfirmed } = report;
  if (unconfirmed.length > 0) process.exitCode = UNCONFIRMED_EXIT_CODE;
  if (options.json) return printJson(report);
  const purged = held.length > 0 ? held : names;
  const listed = purged.length === 0 || purged.length > MAX_NAMES_ON_A_LINE;
  const later = url.includes('*')
    ? 'Repeat it when they are back: they may hold other names that match.'
    : 'Each erases it when it next reaches Redis.';
  print([
    `Purged ${listed ? `${formatCount(purged.length)} names` : purged.join(' and ')}: ${entries} ${entries === 1 ? 'entry' : 'entries'} erased.`,
    ...(listed ? purged.map((name) => `  ${name}`) : []),
    `Confirmed by: ${confirmed.join(', ') || 'none'}`,
    unconfirmed.length > 0 && `Not confirmed by: ${unconfirmed.join(', ')}. ${later}`,
  ]);
}
