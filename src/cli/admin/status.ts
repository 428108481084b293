import { CacheError } from '../../base/errors.ts';
import { formatCount } from '../../base/format.ts';
import { printable } from '../../base/text.ts';
import { STATUS_FORMAT, type StatusQuery, type StatusReport } from '../../operations/status-report.ts';
import { headlines, overallState, summary } from '../../operations/view/headlines.ts';
import type { Table } from '../../operations/view/table.ts';
import { tables } from '../../operations/view/tables.ts';
import { hitRate, savedBytes } from '../../telemetry/usage.ts';
import { withoutLogin } from '../git/transport/rewrites.ts';
import { askForJson, columns, type OutputOptions, printJson } from './output.ts';

const BARS = '▁▂▃▄▅▆▇█';

/** Each share is from 0 to 1. A step with nothing in it is a dot. */
function sparkline(shares: readonly (number | null)[]): string {
  return shares.map((share) => (share === null ? '·' : BARS[Math.round(share * (BARS.length - 1))])).join('');
}

function overTime({ timeline }: StatusReport): string[] {
  const scaled = (read: (step: (typeof timeline)[number]) => number): string => {
    const most = Math.max(1, ...timeline.map(read));
    return sparkline(timeline.map((step) => (read(step) > 0 ? read(step) / most : null)));
  };
  return columns([
    ['Hit rate', sparkline(timeline.map(hitRate))],
    ['Bytes saved', scaled(savedBytes)],
    ['Failed', scaled(({ failed }) => failed)],
  ]);
}

function figureLines(report: StatusReport): string[] {
  if (report.examples.length > 0)
    return report.examples.flatMap(({ title, lines }) => ['', `${title}:`, ...lines.map((line) => `  ${line}`)]);
  const figures = headlines(report).map(({ label, value, note }) => [label, value, note]);
  return figures.length > 0
    ? ['', ...columns(figures, (index) => index === 1), '', 'Over time', ...overTime(report)]
    : [];
}

function tableLines({ title, whenEmpty, columns: heads, rows, omittedRows }: Table): string[] {
  const texts = rows.map((row) => row.map(({ text, detail }) => (detail ? `${text} (${detail})` : text)));
  const headed = [heads.map(({ heading }) => heading), ...texts];
  const body = rows.length > 0 ? columns(headed, (index) => heads[index]?.kind === 'number') : [`  ${whenEmpty}`];
  return ['', title, ...body, ...(omittedRows > 0 ? [`  ${formatCount(omittedRows)} more with --json`] : [])];
}

export async function status(options: OutputOptions & StatusQuery): Promise<void> {
  const query = new URLSearchParams({ range: options.range });
  for (const name of ['repository', 'search'] as const) if (options[name]) query.set(name, withoutLogin(options[name]));
  const report = await askForJson<StatusReport>(
    options,
    `/admin/status?${query}`,
    ({ format }) => format === STATUS_FORMAT,
  );
  if (options.json) return printJson(report);
  if (!Array.isArray(report.problems))
    throw new CacheError('bad-answer', 'the cache is older than this command; use --json, or its own cachew command');
  const lines = [
    `${overallState(report).text}. ${summary(report)}${report.repository ? `, for ${report.repository}` : ''}`,
    ...report.problems.map(({ text }) => `! ${text}`),
    ...(report.observing.length > 0 ? [`Observing ${report.observing.join(', ')}: nothing is kept`] : []),
    ...figureLines(report),
    ...tables(report).flatMap(tableLines),
  ];
  console.log(lines.map(printable).join('\n'));
}
