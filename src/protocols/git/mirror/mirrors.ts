/** Decides which repositories have a mirror, and keeps those mirrors current, compact and within their budget. */
import { join } from 'node:path';
import { isDeepStrictEqual } from 'node:util';
import type { ErrorCode } from '../../../base/error-codes.ts';
import { CacheError, hasCode, messageOf, toCacheError } from '../../../base/errors.ts';
import { type GitConfig, repositorySettings } from '../../../config/blocks/git.ts';
import type { ProtocolContext } from '../../protocol.ts';
import { GitRunner } from '../git-runner.ts';
import { type GitTransport, operatorTransport, type RepositoryAddress, urlOf } from '../transport.ts';
import type { RepositoryStats } from './bare-repository.ts';
import { MirrorDemand } from './demand.ts';
import type { MirrorLease } from './lease.ts';
import type { Mirror, UpdateOptions } from './mirror.ts';
import { MirrorRegistry, mayMirror } from './registry.ts';
import { isAbandoned, isOverdue, needsPrune, needsRefs, needsRepack, roundIntervalMs } from './upkeep.ts';

type MirrorsContext = Pick<ProtocolContext, 'config' | 'origins' | 'client' | 'credentials' | 'cache' | 'log'>;

export interface MirrorStatus extends Partial<RepositoryStats> {
  /** Folded: `github.com/acme/app`. */
  readonly repository: string;
  readonly url: string;
  /** `failed` is a repository that has no mirror, for the reason in `problem`. */
  readonly state: 'building' | 'ready' | 'failed';
  readonly refs: number | undefined;
  readonly builtAtMs: number | undefined;
  readonly updatedAtMs: number | undefined;
  readonly repackedAtMs: number | undefined;
  readonly usedAtMs: number | undefined;
  /** Why the last fetch failed. */
  readonly problem: string | undefined;
}

const MAX_WAITING_BUILDS = 100;
/** These say nothing about the repository, so they do not hold up the next try. */
const BLAMELESS_FAULTS: readonly ErrorCode[] = [
  'mirror-refused',
  'mirror-gone',
  'mirror-corrupt',
  'purged',
  'shutting-down',
];

export class Mirrors {
  readonly git: GitRunner = new GitRunner();
  readonly #registry: MirrorRegistry;
  readonly #demand = new MirrorDemand();
  readonly #loaded: Promise<void>;
  #context: MirrorsContext;
  #config: GitConfig;
  #timer: NodeJS.Timeout | undefined;
  #tending = false;
  #closedFor: CacheError | undefined;

  constructor(context: MirrorsContext, config: GitConfig) {
    const { origins, log, cache } = context;
    this.#context = context;
    this.#config = config;
    const directory = join(context.config.state, 'mirrors');
    const onCorrupt = (mirror: Mirror, error: CacheError): void => this.#onCorrupt(mirror, error);
    this.#registry = new MirrorRegistry({ directory, config, origins, git: this.git, log, onCorrupt });
    this.#loaded = this.#registry
      .load()
      .catch((error) => log.warn({ error: messageOf(error) }, 'cannot read the mirrors'));
    cache.onPurge(async (name) => {
      await this.#loaded;
      this.#demand.forget(name);
      await this.#registry.purge(
        name,
        new CacheError('purged', 'this was purged meanwhile; try again', { status: 503 }),
      );
    });
  }

  async start(): Promise<void> {
    await this.#loaded;
    clearInterval(this.#timer);
    this.#timer = setInterval(() => void this.#tend(), roundIntervalMs(this.#config, this.#maxTtlMs)).unref();
  }

  /** For a reload. Upkeep stops until the next `start`, and with git turned off the mirrors only wait on disk. */
  reconfigure(context: MirrorsContext, config: GitConfig | undefined): void {
    clearInterval(this.#timer);
    const same = isDeepStrictEqual([this.#config, this.#context.config.origins], [config, context.config.origins]);
    if (!config) return;
    [this.#context, this.#config] = [context, config];
    if (same) return;
    // The edit may be what mends a mirror.
    for (const { name } of this.#demand.troubled()) this.#demand.forget(name);
    this.#registry.reconfigure(config, context.origins);
    this.#trim();
  }

  async close(): Promise<void> {
    this.#closedFor = new CacheError('shutting-down', 'the cache is shutting down', { status: 503 });
    clearInterval(this.#timer);
    await this.#loaded;
    await Promise.all([this.#registry.close(this.#closedFor), this.git.close()]);
  }

  /** False with `mirror = "never"`, and for an origin that is only observed. */
  allows(target: RepositoryAddress): boolean {
    return mayMirror(this.#config, target);
  }

  /** The mirror, if it is whole and may be served from. It does no I/O. */
  ready(target: RepositoryAddress): Mirror | undefined {
    const mirror = this.#registry.find(target);
    return mirror?.record && !isOverdue(mirror.record, this.#maxTtlMs) ? mirror : undefined;
  }

  /** Whether the repository's misses call for a mirror. */
  wanted(target: RepositoryAddress): boolean {
    if (!this.allows(target) || this.#demand.paused(target)) return false;
    return repositorySettings(this.#config, target.name).mirror === 'always' || this.#demand.keepsMissing(target);
  }

  /** The origin is making a pack. With the `caller` whom it has just admitted, that may start a build. */
  notePack(target: RepositoryAddress, packKey: string, caller: GitTransport | undefined): void {
    if (!this.allows(target)) return;
    this.#demand.notePack(target, packKey);
    if (!caller || !this.wanted(target) || this.#current(target)) return;
    const waiting = this.#registry.all.filter(({ record }) => !record).length;
    if (waiting < MAX_WAITING_BUILDS) this.update(target, caller).catch(() => {});
  }

  /** A caller with a grant was served. Theirs may be the only credentials that can keep the mirror from going overdue. */
  noteUse(mirror: Mirror, caller: GitTransport): void {
    mirror.usedAtMs = Date.now();
    const current = async (): Promise<boolean> => !mirror.record || !needsRefs(mirror.record, this.#maxTtlMs);
    if (!mirror.record || !needsRefs(mirror.record, this.#maxTtlMs) || this.#demand.paused(mirror.target)) return;
    this.refresh(mirror, caller, { satisfied: current }).catch(() => {});
  }

  /**
   * Builds the mirror, or brings it up to what the origin had at some moment after this call. Calls that wait together
   * share one fetch, so this proves nothing about `caller`: check their grant first. With no caller, it fetches with the
   * operator's credentials, or with none.
   */
  async update(target: RepositoryAddress, caller?: GitTransport, options?: UpdateOptions): Promise<Mirror> {
    await this.#loaded;
    if (!this.allows(target)) throw new CacheError('no-mirror', 'this repository is not mirrored', { status: 404 });
    const mirror = this.#current(target) ?? this.#registry.add(target);
    await this.refresh(mirror, caller, options);
    return mirror;
  }

  /** Like `update`, for this very mirror. */
  async refresh(mirror: Mirror, caller: GitTransport | undefined, options?: UpdateOptions): Promise<void> {
    const { target } = mirror;
    const first = !mirror.record && mirror.idle;
    try {
      const obstacle = this.#closedFor ?? this.#demand.lastingFault(target);
      if (obstacle) throw obstacle;
      await mirror.update(caller ?? this.#operatorTransport(target), options);
    } catch (error) {
      this.#onFailure(mirror, toCacheError(error));
      throw error;
    }
    if (first) this.#context.log.info({ repository: target.name, ...mirror.stats }, 'a mirror was built');
    this.#demand.succeeded(target);
    this.#trim(mirror);
    if (needsRepack(mirror)) void this.#tend();
  }

  /**
   * The mirror as a directory that nothing changes. It is first built or brought up to date, as by `update`, unless the
   * origin was asked within `maxAgeMs`.
   */
  async lease(
    target: RepositoryAddress,
    options: { caller?: GitTransport; maxAgeMs?: number } = {},
  ): Promise<MirrorLease> {
    await this.#loaded;
    const attempt = async (): Promise<MirrorLease> => {
      const held = this.ready(target);
      const recent = held?.record && options.maxAgeMs && Date.now() - held.record.updatedAtMs < options.maxAgeMs;
      return this.#registry.lease(recent ? held : await this.update(target, options.caller));
    };
    return attempt().catch((error) => (hasCode(error, 'mirror-corrupt') ? attempt() : Promise.reject(error)));
  }

  /** For a webhook: fetches into this replica's mirrors of a folded name. Gives how many are now current, and never throws. */
  async warm(name: string): Promise<number> {
    await this.#loaded;
    const mirrors = this.#registry.all.filter(({ target }) => target.name === name);
    const results = await Promise.allSettled(mirrors.map((mirror) => this.refresh(mirror, undefined)));
    return results.filter(({ status }) => status === 'fulfilled').length;
  }

  /** It does no I/O. Sizes are those after the last fetch or repack. */
  status(): MirrorStatus[] {
    const failed = this.#demand.troubled().filter((target) => !this.#registry.find(target));
    return [...this.#registry.all.map(({ target }) => target), ...failed].map((target) => {
      const mirror = this.#registry.find(target);
      const record = mirror?.record;
      return {
        repository: target.name,
        url: urlOf(target),
        state: record ? 'ready' : mirror ? 'building' : 'failed',
        ...mirror?.stats,
        refs: record?.refs,
        builtAtMs: record?.builtAtMs,
        updatedAtMs: record?.updatedAtMs,
        repackedAtMs: record?.repackedAtMs || undefined,
        usedAtMs: mirror?.usedAtMs,
        problem: this.#demand.problem(target)?.message,
      };
    });
  }

  get #maxTtlMs(): number {
    return this.#context.cache.limits.maxTtlMs;
  }

  /** The mirror that is whole or being built. */
  #current(target: RepositoryAddress): Mirror | undefined {
    const mirror = this.#registry.find(target);
    if (mirror?.record && isOverdue(mirror.record, this.#maxTtlMs)) this.#registry.discard(mirror, 'overdue');
    return this.#registry.find(target);
  }

  #operatorTransport(target: RepositoryAddress): GitTransport {
    const login = this.#context.credentials.forWork(target.origin, target.name);
    return operatorTransport(this.#context.client, target, login);
  }

  #trim(keep?: Mirror): void {
    for (const { target } of this.#registry.trim(keep)) this.#demand.evicted(target);
  }

  #onFailure(mirror: Mirror, error: CacheError): void {
    const { target } = mirror;
    if ((!mirror.record && mirror.idle) || error.code === 'mirror-too-large')
      this.#registry.discard(mirror, error.code);
    if (BLAMELESS_FAULTS.includes(error.code) || !this.#demand.failed(target, error)) return;
    const facts = { repository: target.name, reason: error.code, error: error.message };
    this.#context.log.warn(facts, 'a mirror could not fetch, so the origin answers');
  }

  #onCorrupt(mirror: Mirror, error: CacheError): void {
    const { log, cache } = this.#context;
    const { target } = mirror;
    log.warn({ repository: target.name, error: error.message }, 'a mirror is corrupt');
    this.#registry.discard(mirror, error.code);
    this.#demand.lost(target);
    // Packs that were made from it may carry the damage.
    cache.invalidate(target.name).catch((thrown) => log.warn({ error: messageOf(thrown) }, 'no new epoch'));
  }

  /** One mirror at a time, so that upkeep takes one git process at most. */
  async #tend(): Promise<void> {
    for (const mirror of this.#registry.all) {
      if (this.#current(mirror.target) && isAbandoned(mirror)) this.#registry.discard(mirror, 'unused');
    }
    if (this.#tending) return;
    this.#tending = true;
    for (const mirror of this.#registry.all) {
      await this.#tendOne(mirror).catch((error) => {
        if (hasCode(error, ...BLAMELESS_FAULTS)) return;
        this.#demand.failed(mirror.target, toCacheError(error));
        this.#context.log.warn({ repository: mirror.target.name, error: messageOf(error) }, 'a repack failed');
      });
    }
    this.#trim();
    this.#tending = false;
  }

  async #tendOne(mirror: Mirror): Promise<void> {
    const { target } = mirror;
    const maxTtlMs = this.#maxTtlMs;
    if (!mirror.record || this.#closedFor || this.#registry.find(target) !== mirror) return;
    if (needsRefs(mirror.record, maxTtlMs) && Date.now() - mirror.askedUnpromptedAtMs > maxTtlMs / 8) {
      mirror.askedUnpromptedAtMs = Date.now();
      await this.refresh(mirror, undefined).catch(() => {});
    }
    if (this.#demand.paused(target) && !this.#demand.lastingFault(target)) return;
    if (needsPrune(mirror.record, maxTtlMs)) await mirror.prune();
    else if (needsRepack(mirror)) await mirror.repack();
  }
}
