/** The page's charts: one stacked bar for each step of the timeline. Only the bars are SVG, so text keeps its size. */

import { formatCount, formatShare } from '../../base/format.ts';
import { formatBytes, HOUR_MS } from '../../base/units.ts';
import { savedBytes, savedRequests, sumOf } from '../../telemetry/usage.ts';
import type { StatusReport } from '../status-report.ts';
import { type Html, html } from './html.ts';

type Step = StatusReport['timeline'][number];

interface Layer {
  readonly label: string;
  /** A class in the style sheet. */
  readonly colour: 'saved' | 'origin' | 'would' | 'failed';
  readonly value: (step: Step) => number;
}

interface Chart {
  readonly id: string;
  readonly title: string;
  /** From the bottom up. */
  readonly layers: readonly Layer[];
  /** A round value that is at least that of the tallest bar. */
  readonly top: (tallest: number) => number;
  readonly format: (value: number) => string;
}

const HEIGHT = 100;
const MIN_FAILED_HEIGHT = 4;
const TIME_LABELS = 3;

function timeLabel(atMs: number, stepMs: number): string {
  const iso = new Date(atMs).toISOString();
  return stepMs > HOUR_MS ? `${iso.slice(5, 10)} ${iso.slice(11, 13)}h` : iso.slice(11, 16);
}

function draw({ id, title, layers, top: topFor, format }: Chart, { timeline, stepMs }: StatusReport): Html {
  const top = topFor(Math.max(...timeline.map((step) => sumOf(layers, ({ value }) => value(step)))));
  const bars = timeline.map((step, index) => {
    const shown = layers.filter(({ value }) => value(step) > 0);
    let y = HEIGHT;
    const rectangles = shown.map(({ colour, value }) => {
      // A few failures among many requests must still be seen.
      const height = Math.max((value(step) / top) * HEIGHT, colour === 'failed' ? MIN_FAILED_HEIGHT : 0);
      y -= height;
      return html`<rect class="${colour}" x="${index + 0.1}" y="${y.toFixed(1)}" width="0.8" height="${height.toFixed(1)}"/>`;
    });
    const tip = shown.map(({ label, value }) => `${label} ${format(value(step))}`).join(', ');
    return shown.length > 0 && html`<g><title>${timeLabel(step.startMs, stepMs)} UTC: ${tip}</title>${rectangles}</g>`;
  });
  const levels = [top, top / 2, 0].map((value) => html`<span>${format(value).replace(/\.0(?=\D)/, '')}</span>`);
  const times = timeline
    .filter((_, index) => index % (timeline.length / TIME_LABELS) === 0)
    .map(({ startMs }) => html`<span>${timeLabel(startMs, stepMs)}</span>`);
  const legend = layers.map(({ label, colour }) => html`<span><i class="${colour}"></i>${label}</span>`);
  return html`<section id="${id}"><div class="heading"><h2>${title}</h2><p class="legend">${legend}</p></div>
    <div class="plot"><div class="levels">${levels}</div>
    <svg viewBox="0 0 ${timeline.length} ${HEIGHT}" preserveAspectRatio="none" role="img" aria-label="${title}">${bars}</svg>
    <div class="times">${times}</div></div></section>`;
}

function requestsChart(): Chart {
  const layers: Layer[] = [
    { label: 'To origins', colour: 'origin', value: (step) => step.deliveredRequests - savedRequests(step) },
    { label: 'Saved', colour: 'saved', value: savedRequests },
    { label: 'Failed', colour: 'failed', value: (step) => step.failed },
  ];
  const top = (tallest: number): number => {
    const unit = 2 * 10 ** Math.max(0, Math.floor(Math.log10(tallest / 2)));
    return Math.max(1, Math.ceil(tallest / unit)) * unit;
  };
  return { id: 'request-chart', title: 'Requests', layers, top, format: formatCount };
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
    share('Hit', 'saved', (step) => step.hits),
    ...(observing ? [share('Would have hit', 'would', (step) => step.wouldHit)] : []),
    share('Miss', 'origin', (step) => step.misses + step.observed - step.wouldHit),
  ];
  return { id: 'hit-rate', title: 'Hit rate', layers, top: () => 1, format: formatShare };
}

function bytesChart(observing: boolean): Chart {
  const would: Layer = { label: 'Would have saved', colour: 'would', value: (step) => step.wouldSaveBytes };
  const layers: Layer[] = [
    { label: 'From origins', colour: 'origin', value: (step) => Math.max(0, step.originBytes - step.wouldSaveBytes) },
    ...(observing ? [would] : []),
    { label: 'Saved', colour: 'saved', value: savedBytes },
  ];
  const top = (tallest: number): number => {
    const unit = 2 ** (Math.ceil(Math.log2(Math.max(1024, tallest))) - 2);
    return Math.max(1, Math.ceil(tallest / unit)) * unit;
  };
  return { id: 'savings', title: 'Bytes', layers, top, format: formatBytes };
}

export function charts(report: StatusReport): Html[] {
  const observing = report.totals.observed > 0;
  return [requestsChart(), hitRateChart(observing), bytesChart(observing)].map((chart) => draw(chart, report));
}
