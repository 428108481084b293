/**
 * Purges for a fleet. The log drives them: a replica carries out each line that it has not yet done, when it is asked
 * to, and at every heartbeat in case it missed the question. The replica that took the request erases Redis and S3 last,
 * once the others have stopped their uploads.
 */
import { LRUCache } from 'lru-cache';
import { KeyedLock, withDeadline } from '../../base/async.ts';
import { CacheError, messageOf } from '../../base/errors.ts';
import { MINUTE_MS, SECOND_MS } from '../../base/units.ts';
import { nameOf } from '../changes.ts';
import type { EntryKey } from '../contract.ts';
import { distinct, outside, type PurgeListener, type PurgeResult, type Purger, purgeLocally, Steps } from '../purge.ts';
import type { Store } from '../store.ts';
import type { RedisFleet } from './fleet.ts';
import type { RedisMetadataStore } from './metadata.ts';
import { MAX_LOGGED_PURGES, type PurgeLog } from './purge-log.ts';

const CONFIRM_TIMEOUT_MS = 15 * SECOND_MS;
/** A start waits this long for the purges that the replica missed. Epochs hide those entries meanwhile. */
const CATCH_UP_AT_START_MS = 10 * SECOND_MS;
/** For this long after a start, a new listener is told of the purges that were carried out before it came. */
const LISTENERS_EXPECTED_MS = 5 * MINUTE_MS;
const MAX_REPORTED_KEYS = 200_000;

export interface FleetPurgerParts {
  readonly store: Store;
  readonly metadata: RedisMetadataStore;
  readonly fleet: RedisFleet;
  readonly log: PurgeLog;
  readonly onFault: (error: unknown) => void;
}

export class FleetPurger implements Purger {
  readonly #parts: FleetPurgerParts;
  readonly #listeners: PurgeListener[] = [];
  readonly #order = new KeyedLock();
  readonly #startedAtMs = Date.now();
  readonly #early = new Set<string>();
  /** What each recent purge found here. A heartbeat may carry one out before the question about it comes. */
  readonly #found = new LRUCache<string, EntryKey[]>({
    maxSize: MAX_REPORTED_KEYS,
    sizeCalculation: (keys) => keys.length + 1,
    ttl: MINUTE_MS,
  });
  /** Lines that are done, behind one that failed. */
  readonly #done = new Set<string>();
  #polling = false;

  constructor(parts: FleetPurgerParts) {
    this.#parts = parts;
    parts.fleet.answer('purge', async (scope: string) => {
      await this.#catchUp();
      const found = this.#found.get(scope) ?? [];
      this.#found.delete(scope);
      return found;
    });
    parts.fleet.onBeat(() => void this.#poll());
  }

  async start(): Promise<void> {
    await withDeadline(this.#catchUp().catch(this.#parts.onFault), CATCH_UP_AT_START_MS, () => {});
  }

  listen(listener: PurgeListener): void {
    this.#listeners.push(listener);
    const early = [...this.#early];
    void this.#order.run('log', async () => {
      for (const scope of early) await listener(scope).catch(this.#parts.onFault);
    });
  }

  async purge(scope: string): Promise<PurgeResult> {
    const { store, metadata } = this.#parts;
    const steps = new Steps();
    await metadata.rotateEpoch(scope);
    await steps.attempt(() => metadata.settleEpoch(scope));
    const shared = (await steps.attempt(() => store.find('shared', scope))) ?? [];
    const result = await steps.attempt(() => this.#purgeReplicas(scope, shared));
    if (!result) await steps.attempt(() => purgeLocally(store, this.#listeners, scope, shared));
    await steps.attempt(() => store.eraseIn('shared', scope, outside(scope, result?.found ?? shared)));
    try {
      steps.finish();
    } catch (error) {
      const message = `the purge is not complete, so repeat it: ${messageOf(error)}`;
      throw new CacheError('purge-incomplete', message, { status: 503, cause: error });
    }
    const { found = [], confirmed = [], unconfirmed = [] } = result ?? {};
    return { entries: found.length, confirmed, unconfirmed };
  }

  async #purgeReplicas(scope: string, shared: readonly EntryKey[]) {
    const first = await this.#round(scope, outside(scope, shared));
    const found = distinct([...shared, ...first.found]);
    // A link that only one replica held may name a body that another holds.
    const told = new Set(shared.map(nameOf));
    const untold = outside(scope, found).filter((key) => !told.has(nameOf(key)));
    return { ...(untold.length > 0 ? await this.#round(scope, untold) : first), found };
  }

  async #round(scope: string, also: readonly EntryKey[]) {
    const { log, fleet } = this.#parts;
    await log.append({ scope, also });
    const { answers, silent } = await fleet.ask<string, EntryKey[]>('purge', scope, CONFIRM_TIMEOUT_MS);
    return {
      found: answers.flatMap(({ answer }) => answer),
      confirmed: answers.map(({ replica }) => replica),
      unconfirmed: [...silent],
    };
  }

  async #poll(): Promise<void> {
    if (this.#polling) return;
    this.#polling = true;
    await this.#catchUp().catch(this.#parts.onFault);
    this.#polling = false;
  }

  /** A line that fails is tried again at the next heartbeat, and does not hold up the lines that were read with it. */
  #catchUp(): Promise<void> {
    const { log, store, onFault } = this.#parts;
    return this.#order.run('log', async () => {
      for (let unread = await log.unread(); unread; unread = await log.unread()) {
        const steps = new Steps();
        if (unread.lost) {
          const message = `this replica missed more than ${MAX_LOGGED_PURGES} purges, so it erases all that it holds`;
          onFault(new CacheError('purges-lost', message));
          for (const scope of await store.scopes('local')) await steps.attempt(() => this.#carryOut(scope, []));
        }
        for (const { id, scope, also } of unread.purges.filter(({ id }) => !this.#done.has(id))) {
          await steps.attempt(() => this.#carryOut(scope, also).then(() => this.#done.add(id)));
        }
        steps.finish();
        await unread.markDone();
        this.#done.clear();
      }
    });
  }

  async #carryOut(scope: string, also: readonly EntryKey[]): Promise<void> {
    if (Date.now() - this.#startedAtMs < LISTENERS_EXPECTED_MS) this.#early.add(scope);
    else this.#early.clear();
    this.#parts.metadata.forgetEpoch(scope);
    const found = await purgeLocally(this.#parts.store, [...this.#listeners], scope, also);
    this.#found.set(scope, [...(this.#found.get(scope) ?? []), ...found]);
  }
}
