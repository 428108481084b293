/** The mirrors on this replica's disk: finding them after a start, their budget, and their removal. */
import { randomUUID } from 'node:crypto';
import { mkdir, readdir, rm } from 'node:fs/promises';
import { join } from 'node:path';
import { Semaphore } from '../../../base/async.ts';
import { type CacheError, messageOf } from '../../../base/errors.ts';
import { MIB } from '../../../base/units.ts';
import { type GitConfig, repositorySettings } from '../../../config/blocks/git.ts';
import type { Origins } from '../../../origin/origins.ts';
import type { Logger } from '../../../telemetry/log.ts';
import type { GitRunner } from '../git-runner.ts';
import { type RepositoryAddress, urlOf } from '../transport.ts';
import type { MirrorLease } from './lease.ts';
import { Mirror, type MirrorParts } from './mirror.ts';
import { type MirrorRecord, readMirrorRecord } from './record.ts';

const MAX_MIRRORS = 5000;
const MAX_BUILDS = 2;

export interface RegistryOptions {
  readonly directory: string;
  readonly config: GitConfig;
  readonly origins: Origins;
  readonly git: GitRunner;
  readonly log: Logger;
  readonly onCorrupt: MirrorParts['onCorrupt'];
}

export function mayMirror(config: GitConfig, { origin, name }: RepositoryAddress): boolean {
  return origin.config?.mode !== 'observe' && repositorySettings(config, name).mirror !== 'never';
}

function isRequired({ settings }: Mirror): boolean {
  return settings.mirror === 'always';
}

function sizeOf(mirrors: readonly Mirror[]): number {
  return mirrors.reduce((sum, { stats }) => sum + stats.sizeBytes, 0);
}

export class MirrorRegistry {
  #parts: RegistryOptions;
  readonly #builds = new Semaphore(MAX_BUILDS);
  readonly #byUrl = new Map<string, Mirror>();
  /** Out of the registry, and still on disk until their readers finish. */
  readonly #leaving = new Set<Mirror>();
  readonly #leases = new Map<MirrorLease, string>();

  constructor(parts: RegistryOptions) {
    this.#parts = parts;
  }

  get #limitBytes(): number {
    return this.#parts.config.mirrorLimitMb * MIB;
  }

  get all(): Mirror[] {
    return [...this.#byUrl.values()];
  }

  find(target: RepositoryAddress): Mirror | undefined {
    return this.#byUrl.get(urlOf(target));
  }

  /** Removes half-built mirrors, old leases, and mirrors that the config no longer allows. */
  async load(): Promise<void> {
    const { directory: root } = this.#parts;
    await mkdir(root, { recursive: true, mode: 0o700 });
    for (const entry of await readdir(root)) {
      const directory = join(root, entry);
      const record = await readMirrorRecord(directory);
      const target = record && this.#allowedTarget(record);
      if (target && !this.find(target)) {
        const mirror = this.add(target, directory, record);
        mirror.stats = await mirror.repository.stats();
      } else {
        await rm(directory, { recursive: true, force: true });
      }
    }
  }

  /** Removes the mirrors that a start would, and gives the others their new settings. */
  reconfigure(config: GitConfig, origins: Origins): void {
    this.#parts = { ...this.#parts, config, origins };
    for (const mirror of this.all) {
      const { target } = mirror;
      if (this.#allowedTarget({ ...target, origin: target.origin.name, url: urlOf(target) }))
        Object.assign(mirror.settings, repositorySettings(config, target.name));
      else this.discard(mirror, 'reconfigured');
    }
  }

  add({ origin, path, name }: RepositoryAddress, directory = this.#newDirectory(), record?: MirrorRecord): Mirror {
    const { git, config, onCorrupt } = this.#parts;
    const target = { origin, path, name };
    const settings = { ...repositorySettings(config, name) };
    // A mirror that the config only allows never pushes out one that it asks for.
    const roomBytes = (): number =>
      this.#limitBytes - (settings.mirror === 'always' ? 0 : sizeOf(this.all.filter(isRequired)));
    const shared = { roomBytes, builds: this.#builds };
    const mirror = new Mirror({ target, directory, git, settings, onCorrupt, ...shared }, record);
    this.#byUrl.set(urlOf(target), mirror);
    return mirror;
  }

  async lease(mirror: Mirror): Promise<MirrorLease> {
    const directory = this.#newDirectory();
    // Inside `use`, so that a purge waits until the lease can be found.
    return mirror.use(async () => {
      try {
        const lease = await mirror.lease(directory);
        mirror.repository.signal.throwIfAborted();
        this.#leases.set(lease, mirror.target.name);
        void lease.released.then(() => this.#leases.delete(lease));
        return lease;
      } catch (error) {
        await rm(directory, { recursive: true, force: true });
        throw error;
      }
    });
  }

  /** The mirror cannot be found from this moment on. Its files go when its readers have finished. */
  discard(mirror: Mirror, why: string): void {
    if (this.find(mirror.target) !== mirror) return;
    const { log } = this.#parts;
    const repository = mirror.target.name;
    if (mirror.record) log.info({ repository, reason: why }, 'a mirror is being removed');
    this.#remove(mirror).catch((error) => log.warn({ repository, error: messageOf(error) }, 'cannot remove a mirror'));
  }

  /** Evicts the longest unused until the rest fit, those that the config asks for last. Gives the evicted ones. */
  trim(keep?: Mirror): Mirror[] {
    let sizeBytes = sizeOf(this.all);
    const rank = (mirror: Mirror): number => Number(isRequired(mirror));
    const candidates = this.all
      .filter((mirror) => mirror.record && mirror !== keep)
      .sort((left, right) => rank(left) - rank(right) || left.usedAtMs - right.usedAtMs);
    const evicted: Mirror[] = [];
    for (const mirror of candidates) {
      if (sizeBytes <= this.#limitBytes && this.#byUrl.size <= MAX_MIRRORS) break;
      sizeBytes -= mirror.stats.sizeBytes;
      this.discard(mirror, 'evicted');
      evicted.push(mirror);
    }
    return evicted;
  }

  /** Resolves when no byte of the repository is left. */
  async purge(name: string, reason: CacheError): Promise<void> {
    const mirrors = [...this.all, ...this.#leaving].filter(({ target }) => target.name === name);
    const leases = [...this.#leases].flatMap(([lease, leased]) => (leased === name ? [lease] : []));
    await Promise.all([
      ...mirrors.map((mirror) => this.#remove(mirror, reason)),
      ...leases.map((lease) => lease.revoke(reason)),
    ]);
  }

  async close(reason: CacheError): Promise<void> {
    await Promise.all([
      ...[...this.all, ...this.#leaving].map((mirror) => mirror.close(reason)),
      ...[...this.#leases.keys()].map((lease) => lease.revoke(reason)),
    ]);
  }

  #allowedTarget(record: Pick<MirrorRecord, 'origin' | 'url' | 'path' | 'name'>): RepositoryAddress | undefined {
    const origin = this.#parts.origins.byHost(record.origin);
    const target = origin && { origin, path: record.path, name: record.name };
    const same = target && origin.name === record.origin && urlOf(target) === record.url;
    return same && mayMirror(this.#parts.config, target) ? target : undefined;
  }

  async #remove(mirror: Mirror, reason?: CacheError): Promise<void> {
    if (this.find(mirror.target) === mirror) this.#byUrl.delete(urlOf(mirror.target));
    this.#leaving.add(mirror);
    await mirror.remove(reason);
    this.#leaving.delete(mirror);
  }

  /** Nothing that a client or an origin chose is ever part of a path. */
  #newDirectory(): string {
    return join(this.#parts.directory, randomUUID());
  }
}
