/** The page's charts, as inline SVG: one stacked bar for each step of the timeline. */

import { formatShare } from '../../base/format.ts';
import { formatBytes, HOUR_MS } from '../../base/units.ts';
import { sumOf } from '../../telemetry/usage.ts';
import { type StatusReport, savedBytes } from '../status-report.ts';
import { type Html, html } from './html.ts';

type Step = StatusReport['timeline'][number];

interface Layer {
  readonly label: string;
  /** A class in the style sheet. */
  readonly colour: 'good' | 'origin' | 'would';
  readonly value: (step: Step) => number;
}

interface Chart {
  readonly id: string;
  readonly title: string;
  /** From the bottom up. */
  readonly layers: readonly Layer[];
  readonly top: number;
  readonly axis: (value: number) => string;
  readonly format: (value: number) => string;
}

const VIEW = { width: 560, height: 184 };
const PLOT = { left: 62, top: 8, width: 494, height: 152 };
const TIME_LABELS = 6;

function timeLabel(atMs: number, stepMs: number): string {
  const iso = new Date(atMs).toISOString();
  return stepMs > HOUR_MS ? `${iso.slice(5, 10)} ${iso.slice(11, 13)}h` : iso.slice(11, 16);
}

function draw({ id, title, layers, top, axis, format }: Chart, { timeline, stepMs }: StatusReport): Html {
  const slot = PLOT.width / timeline.length;
  const heightOf = (value: number): number => (value / top) * PLOT.height;
  const bottom = PLOT.top + PLOT.height;
  const grid = [0, 0.25, 0.5, 0.75, 1].map((share) => {
    const y = bottom - share * PLOT.height;
    return html`<line x1="${PLOT.left}" x2="${PLOT.left + PLOT.width}" y1="${y}" y2="${y}"/>
      <text x="${PLOT.left - 8}" y="${y + 4}" text-anchor="end">${axis(share * top)}</text>`;
  });
  const bars = timeline.map((step, index) => {
    const x = PLOT.left + (index + 0.12) * slot;
    const time = timeLabel(step.startMs, stepMs);
    const shown = layers.filter(({ value }) => value(step) > 0);
    let y = bottom;
    const rectangles = shown.map(({ colour, value }) => {
      const height = heightOf(value(step));
      y -= height;
      return html`<rect class="${colour}" x="${x.toFixed(1)}" y="${y.toFixed(1)}" width="${(slot * 0.76).toFixed(1)}"
        height="${height.toFixed(1)}"/>`;
    });
    const tip = shown.map(({ label, value }) => `${label} ${format(value(step))}`).join(', ');
    return [
      shown.length > 0 && html`<g><title>${time} UTC: ${tip}</title>${rectangles}</g>`,
      index % (timeline.length / TIME_LABELS) === 0 &&
        html`<text x="${x.toFixed(1)}" y="${bottom + 17}">${time}</text>`,
    ];
  });
  const legend = layers.map(({ label, colour }) => html`<span><i class="${colour}"></i>${label}</span>`);
  return html`<section id="${id}"><div class="heading"><h2>${title}</h2><p class="legend">${legend}</p></div>
    <svg viewBox="0 0 ${VIEW.width} ${VIEW.height}" role="img" aria-label="${title}">${grid}${bars}</svg></section>`;
}

/** An observed request is neither a hit nor a miss, so here it is added to the whole. */
function hitRateChart(observing: boolean): Chart {
  const cacheable = (step: Step): number => step.hits + step.misses + step.observed || 1;
  const share = (label: string, colour: Layer['colour'], count: Layer['value']): Layer => ({
    label,
    colour,
    value: (step) => count(step) / cacheable(step),
  });
  // Without the misses, a minute in which nothing hit would look like one with no requests.
  const layers = [
    share('Hit', 'good', (step) => step.hits),
    ...(observing ? [share('Would have hit', 'would', (step) => step.wouldHit)] : []),
    share('Miss', 'origin', (step) => step.misses + step.observed - step.wouldHit),
  ];
  return { id: 'hit-rate', title: 'Hit rate', layers, top: 1, axis: (rate) => `${rate * 100}%`, format: formatShare };
}

function savingsChart({ timeline }: StatusReport, observing: boolean): Chart {
  const layers: Layer[] = [
    { label: 'From origins', colour: 'origin', value: (step) => Math.max(0, step.originBytes - step.wouldSaveBytes) },
    ...(observing
      ? [{ label: 'Would have saved', colour: 'would', value: (step) => step.wouldSaveBytes } as Layer]
      : []),
    { label: 'Saved', colour: 'good', value: (step) => Math.max(0, savedBytes(step)) },
  ];
  const tallest = Math.max(1024, ...timeline.map((step) => sumOf(layers, ({ value }) => value(step))));
  // A multiple of a quarter of a power of two, so that every grid line is a round size.
  const unit = 2 ** (Math.ceil(Math.log2(tallest)) - 2);
  const axis = (bytes: number): string => formatBytes(bytes).replace('.0 ', ' ');
  return { id: 'savings', title: 'Bytes', layers, top: Math.ceil(tallest / unit) * unit, axis, format: formatBytes };
}

export function charts(report: StatusReport): Html[] {
  const observing = report.totals.observed > 0;
  return [draw(hitRateChart(observing), report), draw(savingsChart(report, observing), report)];
}
