/**
 * One replica's past, for the status page. An event touches only the open usage. That is added to its minute and to its
 * hour when the minute ends, or when someone reads. An hour of minutes is kept, and a week of hours.
 */
import { HOUR_MS, MINUTE_MS } from '../base/units.ts';
import type { Events } from './events.ts';
import { OpenUsage } from './open-usage.ts';
import { isOwnTraffic, teamLimiter } from './traffic.ts';
import { type Figures, mergeUsage, noFigures, sumFigures, type Usage } from './usage.ts';

export const RANGES = {
  '1h': { stepMs: MINUTE_MS, steps: 60 },
  '24h': { stepMs: HOUR_MS, steps: 24 },
  '7d': { stepMs: 4 * HOUR_MS, steps: 42 },
} as const;

export type Range = keyof typeof RANGES;

/** `steps` stretches of `stepMs`, from `fromMs`. The replica that asks sets it, so that all answers line up. */
export interface Window {
  readonly fromMs: number;
  readonly stepMs: number;
  readonly steps: number;
}

export interface WindowUsage extends Usage {
  readonly timeline: readonly Figures[];
}

const UNITS = {
  minute: { lengthMs: MINUTE_MS, keptFor: '1h' },
  hour: { lengthMs: HOUR_MS, keptFor: '7d' },
} as const;

export interface Stretch {
  readonly unit: keyof typeof UNITS;
  readonly startMs: number;
  readonly usage: Usage;
}

export function windowOf(range: Range, nowMs: number): Window {
  const { stepMs, steps } = RANGES[range];
  return { fromMs: (Math.floor(nowMs / stepMs) + 1 - steps) * stepMs, stepMs, steps };
}

function ofRepository({ repositories, slowest }: Usage, name: string): Partial<Usage> {
  const own = repositories.filter(({ repository }) => repository === name);
  return { totals: own[0], repositories: own, slowest: slowest.filter(({ repository }) => repository === name) };
}

export class History {
  readonly #now: () => number;
  /** A stretch never changes: a new one takes its place. */
  readonly #stretches = new Map<string, Stretch>();
  #open = new OpenUsage();
  #openMinuteMs = 0;

  constructor(events: Events, now: () => number = Date.now) {
    this.#now = now;
    const limited = teamLimiter();
    events.on('request', (request) => {
      if (!isOwnTraffic(request)) this.#current().addRequest(request, request.team && limited(request.team), now());
    });
    events.on('originRequest', (subject) => this.#current().add(subject, 'originRequests', 1));
    events.on('originBytes', (subject, bytes) => this.#current().add(subject, 'originBytes', bytes));
    events.on('originBodyEnded', (subject, bytes) => this.#current().add(subject, 'endedOriginBytes', bytes));
    events.on('eviction', (eviction) => this.#current().addEviction(eviction));
    events.on('observed', (observed) => {
      const open = this.#current();
      open.add(observed, 'observed', 1);
      open.add(observed, 'wouldHit', Number(observed.wouldHit));
      open.add(observed, 'wouldSaveBytes', observed.wouldHit ? observed.bytes : 0);
    });
  }

  /** All that is kept, up to this moment. */
  stretches(): Stretch[] {
    this.#close();
    return [...this.#stretches.values()];
  }

  /** Adds to what the stretch already has. */
  add({ unit, startMs, usage }: Stretch): void {
    const key = `${unit} ${startMs}`;
    this.#stretches.set(key, { unit, startMs, usage: mergeUsage([this.#stretches.get(key)?.usage ?? {}, usage]) });
  }

  usage({ fromMs, stepMs, steps }: Window, repository?: string): WindowUsage {
    const wanted = stepMs < HOUR_MS ? 'minute' : 'hour';
    const parts = this.stretches()
      .filter(({ unit, startMs }) => unit === wanted && startMs >= fromMs)
      .map(({ startMs, usage }) => ({
        // This replica's clock may be ahead of the asker's.
        step: Math.min(steps - 1, Math.floor((startMs - fromMs) / stepMs)),
        usage: repository === undefined ? usage : ofRepository(usage, repository),
      }));
    const timeline = Array.from({ length: steps }, (_, index) =>
      sumFigures(parts.filter(({ step }) => step === index).map(({ usage }) => usage.totals ?? noFigures())),
    );
    return { ...mergeUsage(parts.map(({ usage }) => usage)), timeline };
  }

  #current(): OpenUsage {
    const nowMs = this.#now();
    const minuteMs = nowMs - (nowMs % MINUTE_MS);
    if (minuteMs !== this.#openMinuteMs) this.#close();
    this.#openMinuteMs = minuteMs;
    return this.#open;
  }

  #close(): void {
    if (!this.#open.empty) {
      const usage = this.#open.usage();
      for (const unit of ['minute', 'hour'] as const)
        this.add({ unit, startMs: this.#openMinuteMs - (this.#openMinuteMs % UNITS[unit].lengthMs), usage });
      this.#open = new OpenUsage();
    }
    for (const [key, { unit, startMs }] of this.#stretches)
      if (startMs < windowOf(UNITS[unit].keptFor, this.#now()).fromMs) this.#stretches.delete(key);
  }
}
