/**
 * Files are polled, since a watch on one misses a rename over it and a ConfigMap's swap of a symbolic link above it.
 * A change is loaded only once it has stood for a whole poll, because half of a policy may be a valid, laxer policy.
 */
import { stat } from 'node:fs/promises';
import { setTimeout as sleep } from 'node:timers/promises';
import { codeOf } from '../base/errors.ts';
import { SECOND_MS } from '../base/units.ts';

const POLL_MS = 500;
/** A load may fail for a reason that passes, such as a full disk. */
const RETRY_MS = 30 * SECOND_MS;

async function fingerprint(file: string): Promise<string> {
  return String(
    await stat(file).then((stats) => [stats.dev, stats.ino, stats.size, stats.mtimeMs, stats.ctimeMs], codeOf),
  );
}

/** The files of one load, as they were before it read them. */
export class FilesRead {
  readonly #fingerprints = new Map<string, string>();

  /** Call it before reading them. */
  async add(files: readonly string[]): Promise<this> {
    for (const file of files) if (!this.#fingerprints.has(file)) this.#fingerprints.set(file, await fingerprint(file));
    return this;
  }

  /** Their state now, unless it is still what was read. */
  async change(): Promise<string | undefined> {
    const current = (await Promise.all([...this.#fingerprints.keys()].map(fingerprint))).join('\n');
    return current === [...this.#fingerprints.values()].join('\n') ? undefined : current;
  }
}

export interface Reloading<T> {
  /** Those of the first load. */
  readonly read: FilesRead;
  readonly signal: AbortSignal;
  /** Whether a load has been asked for since the last call, whatever the files say. */
  asked?(): boolean;
  /** It adds its files to `read`, and those are watched from then on. */
  load(read: FilesRead): Promise<T>;
  onLoaded(value: T): void | Promise<void>;
  /** The files changed again during the load, or the signal aborted. */
  onDiscarded?(value: T): Promise<unknown>;
  onFailed(thrown: unknown): void;
}

/** Runs until the signal aborts, and does not keep the process alive. */
export async function reloadOnChange<T>(reloading: Reloading<T>): Promise<void> {
  const { signal } = reloading;
  let { read } = reloading;
  let previous: string | undefined;
  let retryAt = Number.POSITIVE_INFINITY;
  while (await sleep(POLL_MS, true, { signal, ref: false }).catch(() => false)) {
    const change = await read.change();
    const due = change === undefined ? performance.now() >= retryAt : change === previous;
    previous = change;
    if (!reloading.asked?.() && !due) continue;
    read = new FilesRead();
    retryAt = Number.POSITIVE_INFINITY;
    const [outcome] = await Promise.allSettled([reloading.load(read)]);
    try {
      if (signal.aborted || (await read.change()) !== undefined) {
        retryAt = 0;
        if (outcome.status === 'fulfilled') await reloading.onDiscarded?.(outcome.value);
      } else if (outcome.status === 'fulfilled') await reloading.onLoaded(outcome.value);
      else throw outcome.reason;
    } catch (thrown) {
      retryAt = performance.now() + RETRY_MS;
      reloading.onFailed(thrown);
    }
  }
}
