import { printable } from '../../base/text.ts';
import type { PurgeReport } from '../../operations/purge.ts';
import { askForJson, type OutputOptions, printJson } from './output.ts';

/** The purge holds, but some replica has yet to erase its disk. A script must be able to tell that from a failure. */
const UNCONFIRMED_EXIT_CODE = 2;

export async function purge(url: string, options: OutputOptions): Promise<void> {
  const report = await askForJson<PurgeReport>(options, '/admin/purge', ({ confirmed }) => Array.isArray(confirmed), {
    method: 'POST',
    headers: { 'content-type': 'application/json' },
    // A remote that was pasted whole may hold a token, which the cache has no use for.
    body: JSON.stringify({ url: url.replace(/^(https?:\/\/)[^/?#]*@/i, '$1') }),
  });
  const { names, held, entries, confirmed, unconfirmed } = report;
  if (unconfirmed.length > 0) process.exitCode = UNCONFIRMED_EXIT_CODE;
  if (options.json) return printJson(report);
  const lines = [
    `Purged ${(held.length > 0 ? held : names).join(' and ')}: ${entries} ${entries === 1 ? 'entry' : 'entries'} erased.`,
    entries === 0 && 'If you expected some, compare the name with those in "cachew status".',
    `Confirmed by: ${confirmed.join(', ') || 'none'}`,
    unconfirmed.length > 0 && `Not confirmed by: ${unconfirmed.join(', ')}. Each erases it when it next reaches Redis.`,
  ];
  for (const line of lines) if (line) console.log(printable(line));
}
