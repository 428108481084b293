import { CacheError } from '../../base/errors.ts';
import { printable } from '../../base/text.ts';
import { askCache, type ClientOptions, type ClientRequest, unexpectedAnswer } from '../client.ts';

export interface OutputOptions extends ClientOptions {
  readonly json?: boolean;
}

/** `hasShape` tells the cache's answer from that of some other server at the URL. */
export async function askForJson<Answer>(
  options: ClientOptions,
  path: string,
  hasShape: (answer: Partial<Answer>) => boolean,
  init?: ClientRequest,
): Promise<Answer> {
  const response = await askCache(options, path, init);
  if (response.statusCode !== 200) throw await unexpectedAnswer(response);
  const answer = await response.body.json().catch(() => undefined);
  if (answer && hasShape(answer)) return answer as Answer;
  throw new CacheError('bad-answer', 'the answer is not one that this version knows; check --url with "cachew doctor"');
}

export function printJson(value: unknown): void {
  console.log(JSON.stringify(value, null, 2));
}

/** Indented lines with their cells in columns. Those that `rightAligned` names end together. */
export function columns(rows: readonly (readonly string[])[], rightAligned = (_column: number) => false): string[] {
  const cells = rows.map((row) => row.map(printable));
  const widths: number[] = [];
  for (const row of cells)
    for (const [index, cell] of row.entries()) widths[index] = Math.max(widths[index] ?? 0, cell.length);
  const padded = (cell: string, index: number): string =>
    rightAligned(index) ? cell.padStart(widths[index] ?? 0) : cell.padEnd(widths[index] ?? 0);
  return cells.map((row) => `  ${row.map(padded).join('  ')}`.trimEnd());
}
