/** Keeps the snapshots of the `warm` list, and of repositories that are in use, within `snapshot-interval`. */
import { LRUCache } from 'lru-cache';
import { MAX_TIMER_MS } from '../../../base/async.ts';
import { hasCode, messageOf } from '../../../base/errors.ts';
import { MINUTE_MS } from '../../../base/units.ts';
import { repositorySettings } from '../../../config/blocks/git.ts';
import type { WarmState } from '../../../telemetry/events.ts';
import type { GitContext } from '../context.ts';
import { repositoryAt } from '../location.ts';
import { type RepositoryAddress, urlOf } from '../transport.ts';
import type { Catalog, Snapshot, SnapshotCaller } from './catalog.ts';

interface Job {
  readonly target: RepositoryAddress;
  /** It is on the `warm` list, so it is never dropped. */
  readonly listed: boolean;
  usedAtMs: number;
  refreshing: boolean;
  /** After a failure, no caller starts another try before this. */
  pausedUntilMs: number;
  timer?: NodeJS.Timeout;
}

const MAX_REPOSITORIES_IN_USE = 1000;
const RETRY_MS = MINUTE_MS;

export class Schedule {
  readonly #context: GitContext;
  readonly #catalog: Catalog;
  readonly #listed = new Map<string, Job>();
  /** The names on the `warm` list, which the status page shows. */
  readonly #shown = new Set<string>();
  readonly #inUse = new LRUCache<string, Job>({
    max: MAX_REPOSITORIES_IN_USE,
    dispose: ({ timer }) => clearTimeout(timer),
  });

  constructor(context: GitContext, catalog: Catalog) {
    this.#context = context;
    this.#catalog = catalog;
  }

  start(): void {
    const { config, git, origins, mirrors, log } = this.#context;
    for (const url of [...git.settings.warm, ...(config.warm?.repositories ?? [])]) {
      const target = repositoryAt(origins, new URL(url));
      const name = target?.name ?? url;
      this.#shown.add(name);
      if (target && mirrors.allows(target)) {
        this.#listed.set(urlOf(target), jobFor(target, true));
        this.#show(name, { state: 'warming' });
      } else {
        log.warn({ url }, 'this is on the warm list, but may not be mirrored');
        this.#show(name, { state: 'failed', error: 'it may not be mirrored' });
      }
    }
    for (const job of this.#listed.values()) this.#plan(job, 0);
  }

  close(): void {
    for (const name of this.#shown) this.#context.events.emit('warming', `repository ${name}`, undefined);
    this.#shown.clear();
    for (const { timer } of this.#listed.values()) clearTimeout(timer);
    this.#listed.clear();
    this.#inUse.clear();
  }

  /** A caller with a grant is getting `snapshot`. If it is overdue, theirs may be the only login that can renew it. */
  noteUse(target: RepositoryAddress, snapshot: Snapshot, caller: SnapshotCaller): void {
    const intervalMs = this.#intervalMs(target);
    if (intervalMs === 0) return;
    const nowMs = Date.now();
    const dueInMs = snapshot.checkedAtMs + intervalMs - nowMs;
    let job = this.#jobOf(target);
    if (!job) {
      job = jobFor(target, false);
      this.#inUse.set(urlOf(target), job);
      this.#plan(job, dueInMs > 0 ? dueInMs : intervalMs);
    }
    job.usedAtMs = nowMs;
    if (dueInMs <= 0 && nowMs >= job.pausedUntilMs) void this.#refresh(job, caller);
  }

  #show(name: string, facts: Pick<WarmState, 'state' | 'error' | 'sizeBytes'>): void {
    const state: WarmState = { kind: 'repository', name, listed: true, atMs: Date.now(), ...facts };
    if (this.#shown.has(name)) this.#context.events.emit('warming', `repository ${name}`, state);
  }

  #jobOf(target: RepositoryAddress): Job | undefined {
    return this.#listed.get(urlOf(target)) ?? this.#inUse.get(urlOf(target));
  }

  #intervalMs({ name }: RepositoryAddress): number {
    return repositorySettings(this.#context.git, name).snapshotInterval;
  }

  #plan(job: Job, delayMs: number): void {
    job.timer = setTimeout(() => void this.#round(job), Math.min(delayMs, MAX_TIMER_MS)).unref();
  }

  async #round(job: Job): Promise<void> {
    const { target, listed } = job;
    const intervalMs = this.#intervalMs(target);
    // What was purged or evicted comes back only when someone asks for it.
    const wanted =
      listed ||
      (Date.now() - job.usedAtMs < this.#context.cache.limits.maxTtlMs &&
        (await this.#catalog.held(target).catch(() => undefined)));
    if (!wanted) return void this.#inUse.delete(urlOf(target));
    const refreshed = await this.#refresh(job, undefined);
    const delayMs = refreshed || !listed ? intervalMs : Math.min(intervalMs || RETRY_MS, RETRY_MS);
    const kept = (listed ? this.#listed.get(urlOf(target)) : this.#inUse.peek(urlOf(target))) === job;
    if (kept && delayMs > 0) this.#plan(job, delayMs);
  }

  async #refresh(job: Job, caller: SnapshotCaller | undefined): Promise<boolean> {
    const { target, listed } = job;
    if (job.refreshing) return true;
    job.refreshing = true;
    const intervalMs = this.#intervalMs(target);
    try {
      // Another replica, or this one before a restart, may have just done it.
      const slackMs = (await this.#catalog.held(target)) ? intervalMs / 2 : 0;
      const { sizeBytes } = await this.#catalog.refresh(target, caller, Date.now() - slackMs, true);
      const trunk = { ...target, kind: 'trunk' } as const;
      if (await this.#catalog.held(trunk)) await this.#catalog.refresh(trunk, caller, Date.now() - slackMs, true);
      this.#show(target.name, { state: 'warm', sizeBytes });
      return true;
    } catch (error) {
      if (caller) job.pausedUntilMs = Date.now() + Math.min(intervalMs, RETRY_MS);
      // A private repository with no operator's login is renewed by its callers.
      const expected = hasCode(error, 'shutting-down') || (hasCode(error, 'mirror-refused') && !listed);
      const facts = { repository: target.name, error: messageOf(error) };
      this.#context.log[expected ? 'debug' : 'warn'](facts, 'a snapshot could not be renewed');
      if (!caller) this.#show(target.name, { state: 'failed', error: facts.error });
      return false;
    } finally {
      job.refreshing = false;
    }
  }
}

function jobFor(target: RepositoryAddress, listed: boolean): Job {
  return { target, listed, usedAtMs: Date.now(), refreshing: false, pausedUntilMs: 0 };
}
