/**
 * Warms the images and downloads of the `warm` block, and those that an operator asks for. Repositories are warmed by
 * git's own schedule.
 *
 * Every replica warms everything, since any may be the one that jobs reach. They take turns at each target, so that the
 * later ones find it in Redis or S3. A replica claims a target and then asks who else has; two who claim at once both
 * step back, for a random time. Within a replica, one origin's targets go one after another.
 */
import { setMaxListeners } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import { KeyedLock, MAX_TIMER_MS, unlessAborted, withDeadline } from '../../base/async.ts';
import { CacheError, messageOf } from '../../base/errors.ts';
import { HOUR_MS, MINUTE_MS, SECOND_MS } from '../../base/units.ts';
import type { Protocol } from '../../protocols/protocol.ts';
import type { FleetAnswers } from '../../store/contract.ts';
import type { WarmState } from '../../telemetry/events.ts';
import type { OperationsContext } from '../context.ts';
import { downloadRequest, fetchDownload } from './download.ts';
import { imageRequest, pullImage } from './image.ts';
import { OwnReader, Warmed } from './reader.ts';

export interface WarmTarget {
  readonly kind: 'image' | 'download';
  readonly name: string;
  readonly platforms: readonly string[];
}

export interface WarmOrder {
  /** The same in each request about one order. */
  readonly id: string;
  readonly target: WarmTarget;
}

const CLAIM_TOPIC = 'warm-claim/1';
const ORDER_TOPIC = 'warm-order/1';
const ANSWER_TIMEOUT_MS = 5 * SECOND_MS;
/** An order is answered with how it stands after this long, so that no request has to outlast a large image. */
const ORDER_WAIT_MS = 2 * SECOND_MS;
const ORDER_KEPT_MS = 10 * MINUTE_MS;
const MAX_ORDERS = 1000;
const MAX_TURN_WAIT_MS = HOUR_MS;
const FIRST_RETRY_MS = MINUTE_MS;

const KINDS = {
  image: { request: imageRequest, warm: pullImage },
  download: { request: downloadRequest, warm: fetchDownload },
};

/** A query may hold a signature. */
function stateOf({ kind, name }: WarmTarget, listed: boolean): WarmState {
  return { kind, name: name.replace(/\?.*/, ''), listed, state: 'warming', atMs: Date.now() };
}

/** Begins the order on every replica that has not heard of it, and says how it stands on each. */
export function orderWarming({ storage }: OperationsContext, order: WarmOrder): Promise<FleetAnswers<WarmState>> {
  return storage.fleet.ask(ORDER_TOPIC, order, ANSWER_TIMEOUT_MS);
}

/** It serves no path. Each config gets one of its own, so a reload closes the older and starts the new. */
export class Warmer implements Protocol {
  readonly #context: OperationsContext;
  readonly #stopper = new AbortController();
  readonly #origins = new KeyedLock();
  readonly #claimed = new Set<string>();
  readonly #orders = new Map<string, Promise<WarmState>>();
  readonly #timers = new Set<NodeJS.Timeout>();
  readonly #shown = new Set<string>();
  #reader: OwnReader | undefined;

  constructor(context: OperationsContext) {
    this.#context = context;
    // One for each origin.
    setMaxListeners(0, this.#stopper.signal);
  }

  match(): undefined {}

  async start(): Promise<void> {
    const { config, storage } = this.#context;
    storage.fleet.answer(CLAIM_TOPIC, async (name: string) => this.#claimed.has(name));
    storage.fleet.answer(ORDER_TOPIC, (order: WarmOrder) => this.#follow(order));
    if (!config.warm) return;
    const { images, downloads, platforms, interval } = config.warm;
    const targets = [
      ...[...new Set(images)].map((name): WarmTarget => ({ kind: 'image', name, platforms })),
      ...[...new Set(downloads)].map((name): WarmTarget => ({ kind: 'download', name, platforms })),
    ];
    for (const [index, target] of targets.entries()) {
      this.#show(`listed ${index}`, stateOf(target, true));
      void this.#keepWarm(`listed ${index}`, target, interval, FIRST_RETRY_MS);
    }
  }

  /** Nothing more is begun or shown. A body that is already coming ends as any fill does. */
  async close(): Promise<void> {
    for (const timer of this.#timers) clearTimeout(timer);
    for (const id of this.#shown) this.#show(id, undefined);
    this.#stopper.abort(new CacheError('shutting-down', 'the cache is stopping, or has a new config'));
  }

  async #follow({ id, target }: WarmOrder): Promise<WarmState> {
    const begun = stateOf(target, false);
    let done = this.#orders.get(id);
    if (!done) {
      if (this.#orders.size >= MAX_ORDERS)
        return { ...begun, state: 'failed', error: `${MAX_ORDERS} others are under way or have just ended` };
      this.#show(`order ${id}`, begun);
      done = this.#warm(`order ${id}`, target, false);
      this.#orders.set(id, done);
      const forget = (): void => void (this.#orders.delete(id) && this.#show(`order ${id}`, undefined));
      void done.then(() => this.#later(ORDER_KEPT_MS, forget));
    }
    const state = await withDeadline(done, ORDER_WAIT_MS, () => begun);
    // After a reload, the next request begins it again.
    return this.#stopper.signal.aborted ? begun : state;
  }

  async #keepWarm(id: string, target: WarmTarget, intervalMs: number, retryMs: number): Promise<void> {
    const failed = (await this.#warm(id, target, true)).state === 'failed';
    const delayMs = failed ? Math.min(retryMs, intervalMs || HOUR_MS) : intervalMs;
    if (delayMs > 0)
      this.#later(delayMs, () => void this.#keepWarm(id, target, intervalMs, failed ? 2 * retryMs : FIRST_RETRY_MS));
  }

  /** Never rejects. */
  async #warm(id: string, target: WarmTarget, listed: boolean): Promise<WarmState> {
    const { signal } = this.#stopper;
    let outcome: Partial<WarmState>;
    try {
      this.#reader ??= new OwnReader(this.#context);
      const reader = this.#reader;
      const { request, warm } = KINDS[target.kind];
      const { origin, protocol } = reader.match(request(reader, target.name));
      const warmed = new Warmed(reader, signal);
      const work = (): Promise<void> => warm(reader, target, warmed, signal).then(() => warmed.confirm());
      await this.#origins.run(origin?.name ?? '', () => unlessAborted(this.#inTurn(target, work), signal));
      outcome = { state: 'warm', protocol, sizeBytes: warmed.sizeBytes, fetchedBytes: warmed.fetchedBytes };
    } catch (error) {
      outcome = { state: 'failed', error: messageOf(error) };
    }
    const state = { ...stateOf(target, listed), ...outcome };
    const { kind, name, error } = state;
    if (error && !signal.aborted) this.#context.log.warn({ kind, name, error }, 'this could not be warmed');
    this.#show(id, state);
    return state;
  }

  async #inTurn(target: WarmTarget, work: () => Promise<void>): Promise<void> {
    const { fleet } = this.#context.storage;
    const { signal } = this.#stopper;
    const { name } = stateOf(target, false);
    for (const untilMs = Date.now() + MAX_TURN_WAIT_MS; ; ) {
      signal.throwIfAborted();
      this.#claimed.add(name);
      try {
        const { answers } = await fleet.ask<string, boolean>(CLAIM_TOPIC, name, ANSWER_TIMEOUT_MS);
        const taken = answers.some(({ replica, answer }) => answer && replica !== fleet.replica);
        if (!taken || Date.now() > untilMs) return await work();
      } finally {
        this.#claimed.delete(name);
      }
      await sleep(Math.random() * 2 * SECOND_MS, undefined, { ref: false });
    }
  }

  #show(id: string, state: WarmState | undefined): void {
    if (this.#stopper.signal.aborted) return;
    if (state) this.#shown.add(id);
    else this.#shown.delete(id);
    this.#context.events.emit('warming', id, state);
  }

  #later(delayMs: number, work: () => void): void {
    if (this.#stopper.signal.aborted) return;
    const timer = setTimeout(() => this.#timers.delete(timer) && work(), Math.min(delayMs, MAX_TIMER_MS)).unref();
    this.#timers.add(timer);
  }
}
