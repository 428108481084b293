import { deferred } from '../base/async.ts';
import type { ReplyHead } from '../base/http.ts';
import { EntryWriter } from './entry-writer.ts';
import type { ActiveFill } from './fills.ts';
import type { ResolvedKey } from './keys.ts';
import type { Tap } from './observation.ts';
import type { EngineParts } from './parts.ts';
import type { CachePlan, Source } from './plan.ts';

/**
 * A copy of an answer that Envoy fetches for one client. It dies with that client, so nobody joins it before it is
 * whole, and it makes no grant, since Envoy may have added credentials of its own. No failure here reaches the client.
 */
export class Recording implements ActiveFill, Tap {
  readonly plan: CachePlan;
  readonly startedAtMs: number = Date.now();
  readonly done: Promise<void>;
  writer: EntryWriter | undefined;
  readonly #parts: EngineParts;
  readonly #source: Source;
  readonly #key: ResolvedKey;
  readonly #finished = deferred();
  #state: 'open' | 'committing' | 'closed' = 'open';

  constructor(parts: EngineParts, plan: CachePlan, source: Source, key: ResolvedKey) {
    this.#parts = parts;
    this.plan = plan;
    this.#source = source;
    this.#key = key;
    this.done = this.#finished.promise;
    parts.fills.recording.set(key.id, this);
    parts.fills.track(key.id, this);
  }

  async begin(reply: ReplyHead): ReturnType<Tap['begin']> {
    const { access, address } = this.plan;
    if (access) await this.#parts.grants.dropIfRefused(access, reply.status);
    const admission = this.#source.admit(reply, this.startedAtMs);
    const target = { ...this.#parts, plan: this.plan, address, key: this.#key, askedAtMs: this.startedAtMs };
    const writer = 'declined' in admission ? admission.declined : await EntryWriter.begin(target, admission);
    if (!(writer instanceof EntryWriter)) {
      this.abort();
      return { outcome: { result: 'miss', reason: writer }, wantsBody: false };
    }
    if (this.#state === 'open') this.writer = writer;
    else await writer.spool.release();
    const cause = this.#parts.causes.explain(this.plan, false);
    return { outcome: { result: 'miss', reason: 'recorded', stored: true, cause }, wantsBody: true };
  }

  async write(chunk: Buffer): Promise<void> {
    try {
      if (this.#state === 'open') await this.writer?.write(chunk);
    } catch {
      this.abort();
    }
  }

  /** Resolves once later callers can have the body, which is before it is in the store. */
  async end(): Promise<void> {
    const { writer } = this;
    if (this.#state !== 'open' || !writer) return;
    const declined = await writer.end().catch(() => 'broken');
    const { streaming } = this.#parts.fills;
    if (declined !== undefined || this.#state !== 'open' || streaming.has(this.#key.id)) {
      this.#close(declined === 'broken' ? 'failed' : 'unstored');
      return;
    }
    this.#state = 'committing';
    streaming.set(this.#key.id, writer);
    writer
      .commit(() => streaming.get(this.#key.id) === writer)
      .then(
        (stored) => this.#close(stored ? 'stored' : 'unstored'),
        () => this.#close('failed'),
      );
  }

  abort(): void {
    if (this.#state === 'open') this.#close('failed');
  }

  #close(ending: 'stored' | 'unstored' | 'failed'): void {
    if (this.#state === 'closed') return;
    this.#state = 'closed';
    if (this.writer) {
      this.#parts.fills.stopStreaming(this.#key.id, this.writer);
      if (ending === 'stored') this.#parts.causes.noteStored(this.plan, this.writer.record());
      this.#parts.events.emit('fillEnded', { protocol: this.plan.subject.protocol, kind: 'body', ending });
    }
    void Promise.resolve(this.writer?.spool.release()).then(() => this.#finished.resolve());
  }
}
