import { printable } from '../../base/text.ts';
import { hitRate, STATUS_FORMAT, type StatusReport, savedBytes } from '../../operations/status-report.ts';
import { headlines, problems, summary, type Table, tables } from '../../operations/status-view.ts';
import { askForJson, columns, type OutputOptions, printJson } from './output.ts';

const BARS = '▁▂▃▄▅▆▇█';

/** Each share is from 0 to 1. A step with nothing in it is a dot. */
function sparkline(shares: readonly (number | null)[]): string {
  return shares.map((share) => (share === null ? '·' : BARS[Math.round(share * (BARS.length - 1))])).join('');
}

function overTime({ timeline }: StatusReport): string[] {
  const saved = timeline.map((step) => (step.requests > 0 ? Math.max(0, savedBytes(step)) : null));
  const most = Math.max(1, ...saved.map((bytes) => bytes ?? 0));
  return columns([
    ['Hit rate', sparkline(timeline.map(hitRate))],
    ['Saved', sparkline(saved.map((bytes) => bytes && bytes / most))],
  ]);
}

function tableLines({ title, whenEmpty, columns: heads, rows }: Table): string[] {
  const headed = [heads.map(({ heading }) => heading), ...rows];
  const body = rows.length > 0 ? columns(headed, (index) => heads[index]?.kind === 'number') : [`  ${whenEmpty}`];
  return ['', title, ...body];
}

export async function status(options: OutputOptions & { readonly range: string }): Promise<void> {
  const path = `/admin/status?range=${options.range}`;
  const report = await askForJson<StatusReport>(options, path, ({ format }) => format === STATUS_FORMAT);
  if (options.json) return printJson(report);
  const lines = [
    summary(report),
    ...problems(report).map((problem) => `! ${printable(problem)}`),
    ...(report.observing.length > 0 ? [`Observing ${printable(report.observing.join(', '))}: nothing is kept`] : []),
    '',
    ...columns(
      headlines(report).map(({ label, value, note }) => [label, value, note]),
      (index) => index === 1,
    ),
    '',
    'Over time',
    ...overTime(report),
    ...tables(report).flatMap(tableLines),
  ];
  console.log(lines.join('\n'));
}
