/**
 * Brings a large body from Redis or S3 onto this replica before any of it is sent. Whatever then happens to the tier, a
 * client gets the whole body or a miss. All who ask meanwhile share one copy, and the local tiers keep it afterwards.
 */
import { rm } from 'node:fs/promises';
import { type Deferred, deferred, Semaphore, withDeadline } from '../../base/async.ts';
import { CacheError } from '../../base/errors.ts';
import type { ByteRange } from '../../base/http.ts';
import { MIB, SECOND_MS } from '../../base/units.ts';
import type { Events } from '../../telemetry/events.ts';
import { type Changes, nameOf, type Tasks, type Watch } from '../changes.ts';
import type { Entry, EntryRecord, Readable } from '../contract.ts';
import type { LocalTiers } from '../local-tiers.ts';
import type { Spool } from '../spool.ts';

/** Clients wait about 30 s for a head. A copy that is healthy but takes longer than this is sent as it arrives. */
const MAX_WAIT_MS = 25 * SECOND_MS;
/** A copy is given up when it falls further than the allowance behind this pace. */
const MIN_BYTES_PER_SECOND = MIB;
const PACE_ALLOWANCE_MS = 10 * SECOND_MS;
const COPIES_AT_ONCE = 16;
const MAX_QUEUE_WAIT_MS = 10 * SECOND_MS;

export interface StagingParts {
  readonly local: LocalTiers;
  readonly changes: Changes;
  readonly tasks: Tasks;
  readonly events: Events;
  /** Stores the finished copy locally, unless the watch is outdated by then. */
  keep(watch: Watch, record: EntryRecord, spool: Spool): Promise<void>;
}

/** With `no-room`, the body can only be read straight from its tier. */
type Ending = 'copied' | 'no-room' | 'failed';

interface Copy {
  readonly ended: Deferred<Ending>;
  spool: Spool | undefined;
  /** Open entries, and the copying itself. */
  holders: number;
}

export class Staging {
  readonly #parts: StagingParts;
  readonly #copies = new Map<string, Copy>();
  readonly #places = new Semaphore(COPIES_AT_ONCE);

  constructor(parts: StagingParts) {
    this.#parts = parts;
  }

  /** Adds `copyToLocal` to an entry of a shared tier. The watch, begun before the entry was opened, ends with the entry. */
  wrap(tier: string, remote: Entry, watch: Watch): Entry {
    const { local, changes } = this.#parts;
    const { record } = remote;
    const name = record.bodyId + nameOf(watch.key);
    let source: Pick<Readable, 'read'> = remote;
    let letGo: (() => void) | undefined;
    let copied: Promise<boolean> | undefined;
    let closed = false;
    const reads: AsyncIterator<Buffer>[] = [];
    const copyToLocal = async (): Promise<boolean> => {
      const held = this.#copies.has(name) ? undefined : await local.openBody(watch.key, record.bodyId);
      if (closed) held?.close();
      if (closed) return false;
      if (held) {
        [source, letGo] = [held, held.close];
        return true;
      }
      const copy = this.#copies.get(name) ?? this.#start(name, tier, remote, watch);
      copy.holders++;
      letGo = () => this.#letGo(name, copy);
      const ending = await withDeadline<Ending>(copy.ended.promise, MAX_WAIT_MS, () => 'copied');
      const { spool } = copy;
      if (ending === 'copied' && spool) source = { read: (range) => follow(spool, range, record) };
      return ending !== 'failed';
    };
    return {
      record,
      copyToLocal: () => (copied ??= copyToLocal()),
      read: (range) => {
        const chunks = source.read(range)[Symbol.asyncIterator]();
        reads.push(chunks);
        return { [Symbol.asyncIterator]: () => whole(chunks, () => closed) };
      },
      close: () => {
        // A read that was left half way holds a file or a connection.
        for (const chunks of reads.splice(0)) chunks.return?.().catch(() => {});
        if (!closed) letGo?.();
        closed = true;
        changes.unwatch(watch);
      },
    };
  }

  #start(name: string, tier: string, remote: Entry, opened: Watch): Copy {
    const { changes, tasks, events } = this.#parts;
    const copy: Copy = { ended: deferred(), spool: undefined, holders: 1 };
    const watch = changes.watch(opened.key, opened.outdated);
    this.#copies.set(name, copy);
    void tasks.run(watch.key, async (signal) => {
      let ending: Ending = 'failed';
      try {
        ending = await this.#copy(copy, remote, watch, signal);
      } catch (error) {
        copy.spool?.fail(error);
        if (!signal.aborted) events.emit('tierFault', tier, error);
      }
      changes.unwatch(watch);
      // Readers have the file open. Without its name, a purge need not wait for them.
      if (copy.spool) await rm(copy.spool.path, { force: true }).catch(() => {});
      if (ending !== 'copied') this.#copies.delete(name);
      copy.ended.resolve(ending);
      this.#letGo(name, copy);
    });
    return copy;
  }

  async #copy(copy: Copy, remote: Entry, watch: Watch, signal: AbortSignal): Promise<Ending> {
    const leave = await this.#places.acquire(MAX_QUEUE_WAIT_MS);
    if (!leave) throw new CacheError('tier-backlog', 'a body waited too long for its turn to be read');
    try {
      const spool = await this.#parts.local.createSpool();
      if (!spool) return 'no-room';
      copy.spool = spool;
      const startedAtMs = Date.now();
      for await (const chunk of remote.read()) {
        signal.throwIfAborted();
        if (Date.now() - startedAtMs > PACE_ALLOWANCE_MS + (spool.sizeBytes / MIN_BYTES_PER_SECOND) * SECOND_MS) {
          throw new CacheError('tier-slow', 'a body came too slowly');
        }
        await spool.append(Buffer.from(chunk));
      }
      spool.end();
      await this.#parts.keep(watch, remote.record, spool);
      return 'copied';
    } catch (error) {
      if (!copy.spool?.overflowed || copy.spool.readers > 0) throw error;
      copy.spool.fail(error);
      return 'no-room';
    } finally {
      leave();
    }
  }

  #letGo(name: string, copy: Copy): void {
    if (--copy.holders > 0) return;
    if (this.#copies.get(name) === copy) this.#copies.delete(name);
    void copy.spool?.release();
  }
}

async function* follow(spool: Spool, range: ByteRange | undefined, record: EntryRecord): AsyncGenerator<Buffer> {
  const body = spool.follow();
  try {
    yield* body.read(range ?? { start: 0, end: record.sizeBytes });
  } finally {
    body.close();
  }
}

/** A read that `close` has ended must not pass for a whole body. */
async function* whole(chunks: AsyncIterator<Buffer>, isClosed: () => boolean): AsyncGenerator<Buffer> {
  yield* { [Symbol.asyncIterator]: () => chunks };
  if (isClosed()) throw new CacheError('client-left', 'the reader was closed');
}
