import { CacheError } from '../base/errors.ts';
import {
  type Body,
  type ByteRange,
  chunksOf,
  closeBody,
  collectBody,
  contentLength,
  type Reply,
} from '../base/http.ts';
import { formatBytes } from '../base/units.ts';
import { demandOf, withDemand } from '../origin/demand.ts';
import type { Storage } from '../store/open.ts';
import type { Spool } from '../store/spool.ts';
import { SMALL_BODY_BYTES } from '../store/store.ts';
import type { Events } from '../telemetry/events.ts';
import type { Logger } from '../telemetry/log.ts';
import { findCachedBody } from './cached-body.ts';
import { CachedRead } from './cached-read.ts';
import { EntryWriter } from './entry-writer.ts';
import { type FillProgress, Fills } from './fills.ts';
import { privateGrants } from './grant-store.ts';
import { Grants } from './grants.ts';
import { Keys, plainKey } from './keys.ts';
import { MissCauses } from './miss-causes.ts';
import { Observer, type Tap, tapReply } from './observation.ts';
import type { EngineParts } from './parts.ts';
import type {
  Access,
  AccessCheck,
  Admission,
  Answer,
  Cache,
  CachePlan,
  Call,
  EntryAddress,
  EntryKey,
  EntrySummary,
  PassPlan,
  Plan,
} from './plan.ts';
import { present, type Selection, wantsWholeBody } from './present.ts';
import { Recording } from './recording.ts';
import { bodyTooLarge, receiveBody } from './request-body.ts';
import { Silences } from './silence.ts';

export interface EngineOptions {
  readonly storage: Storage;
  /** Keys the hashes of credentials. */
  readonly secret: string;
  readonly events: Events;
  readonly log: Logger;
}

/** The largest body that the hook sends itself. The store has one of this size in memory as soon as it is opened. */
export const MAX_ANSWER_BYTES: number = SMALL_BODY_BYTES;

/** What can be done for a `CachePlan` without waiting for an origin. */
export type Lookup =
  | { readonly kind: 'answer'; readonly answer: Answer & { readonly reply: { readonly body: Buffer } } }
  | { readonly kind: 'record'; readonly recording: Recording }
  | { readonly kind: 'stream' };

/** Runs plans: `run` for the stream port, and `lookup` for the hook. */
export class Engine implements Cache {
  readonly observer: Observer;
  readonly causes: MissCauses;
  readonly #parts: EngineParts;
  readonly #storage: Storage;
  readonly #options: EngineOptions;

  constructor(options: EngineOptions, foreground?: Engine) {
    const { storage, secret, events, log } = options;
    this.#options = options;
    this.#storage = storage;
    const keys = new Keys(storage.metadata, secret);
    const fills = foreground ? foreground.#parts.fills : new Fills();
    const silences = new Silences();
    const grants = new Grants(foreground ? privateGrants() : storage.metadata, keys, silences);
    this.causes = foreground?.causes ?? new MissCauses(secret, storage.store.maxTtlMs);
    const background = foreground !== undefined;
    this.#parts = { store: storage.store, keys, grants, fills, silences, causes: this.causes, events, log, background };
    this.observer = foreground?.observer ?? new Observer(events, secret, storage.store.maxTtlMs);
    if (!background) storage.onPurge((scope) => fills.abortScope(scope).then(() => this.causes.notePurge(scope)));
  }

  /** For work that no client asked for. It shares the store and the fills, and makes no grant that a client could use. */
  inBackground(): Engine {
    return new Engine(this.#options, this);
  }

  /** Waits for the end of a fill that is being read, and of its upload to a shared tier. True if the entry is held. */
  async whenStored(address: EntryAddress): Promise<boolean> {
    const key = await this.keyOf(address);
    await this.#parts.fills.whenEnded(key.id);
    await this.#parts.store.whenUploaded(key);
    return (await this.peek(address)) !== undefined;
  }

  get limits(): Cache['limits'] {
    const { maxTtlMs, maxObjectBytes } = this.#parts.store;
    return { maxTtlMs, maxObjectBytes };
  }

  async lookup(plan: CachePlan, selection: Selection, mayRecord: boolean): Promise<Lookup> {
    const { keys, grants, fills } = this.#parts;
    const key = await keys.ofEntry(plan.address);
    const held = await findCachedBody(this.#parts, key);
    if (!held) {
      const { source } = plan;
      const busy = fills.asking.has(key.id) || fills.streaming.has(key.id) || fills.recording.has(key.id);
      if (!mayRecord || busy || source.kind !== 'source' || !source.recordable || source.confirm)
        return { kind: 'stream' };
      return { kind: 'record', recording: new Recording(this.#parts, plan, source, key) };
    }
    const answerable =
      !held.growing &&
      (held.sizeBytes ?? 0) <= MAX_ANSWER_BYTES &&
      (plan.freshness?.judge(held.head, Date.now()) ?? 'fresh') === 'fresh' &&
      (!plan.access || (await grants.holds(plan.access)));
    if (!answerable) {
      held.content.close();
      return { kind: 'stream' };
    }
    const reply = present(plan, held, selection);
    const body = Buffer.isBuffer(reply.body) ? reply.body : await collectBody(reply.body, MAX_ANSWER_BYTES);
    return { kind: 'answer', answer: { reply: { ...reply, body }, outcome: { result: 'hit', reason: 'held' } } };
  }

  async run(first: Plan, call: Call, selection?: Selection): Promise<Answer> {
    const spools: Spool[] = [];
    const { client, signal } = call;
    if (client !== undefined && !demandOf(signal)) withDemand(signal, { client, sinceMs: Date.now() });
    try {
      for (let plan = first; ; ) {
        switch (plan.kind) {
          case 'reply':
            return plan;
          case 'pass':
            return await this.#pass(plan, call);
          case 'deferred':
            plan = await plan.next(call);
            break;
          case 'read-body':
            if ((contentLength(selection?.headers ?? {}) ?? 0) > plan.limitBytes) throw bodyTooLarge(plan.limitBytes);
            plan = await plan.next(
              await receiveBody(call.body, plan.limitBytes, this.#parts.store, (spool) => spools.push(spool)),
            );
            break;
          case 'cache': {
            if (call.observing) return await this.#observe(plan, call, selection);
            const key = await this.#parts.keys.ofEntry(plan.address);
            const result = await new CachedRead(this.#parts, plan, key, call.signal).run(wantsWholeBody(selection));
            if (result.kind === 'held') {
              const outcome = { ...result.outcome, lateFailure: result.held.lateFailure };
              return { reply: present(plan, result.held, selection), outcome };
            }
            plan = result;
          }
        }
      }
    } finally {
      for (const spool of spools) void spool.release();
    }
  }

  load(plan: Plan, call: Call, range?: ByteRange): Promise<Answer> {
    return this.run(
      plan,
      call,
      range && { method: 'GET', headers: { range: `bytes=${range.start}-${range.end - 1}` } },
    );
  }

  holdsGrant(access: Access): Promise<boolean> {
    return this.#parts.grants.holds(access);
  }

  checkAccess(access: Access): Promise<AccessCheck> {
    return this.#parts.grants.check(access, { protocol: 'access', repository: access.scope });
  }

  async refusalOf(access: Access): Promise<Reply | undefined> {
    const check = await this.checkAccess(access);
    return check.kind === 'unproven' ? check.reply : undefined;
  }

  grant(access: Access, askedAtMs: number): Promise<void> {
    return this.#parts.grants.grant(access, askedAtMs);
  }

  dropGrant(access: Access): Promise<void> {
    return this.#parts.grants.drop(access);
  }

  async peek(address: EntryAddress): Promise<EntrySummary | undefined> {
    const held = await findCachedBody(this.#parts, await this.#parts.keys.ofEntry(address));
    held?.content.close();
    return held && !held.growing ? { head: held.head, bodyId: held.bodyId, sizeBytes: held.sizeBytes ?? 0 } : undefined;
  }

  async put(address: EntryAddress, admission: Admission, body: Body | AsyncIterable<Buffer>): Promise<EntrySummary> {
    const { maxObjectBytes } = this.limits;
    const tooLarge = (): CacheError =>
      new CacheError('too-large', `the cache holds nothing larger than ${formatBytes(maxObjectBytes)}`, {
        status: 413,
      });
    const notStored = (reason: string): CacheError =>
      new CacheError(reason === 'disk-short' ? reason : 'not-stored', `the cache could not store this (${reason})`, {
        status: 507,
      });
    let writer: Awaited<ReturnType<typeof EntryWriter.begin>> | undefined;
    try {
      const key = await this.#parts.keys.ofEntry(address);
      writer = await EntryWriter.begin({ ...this.#parts, address, key, askedAtMs: Date.now() }, admission);
      if (!(writer instanceof EntryWriter)) throw writer === 'too-large' ? tooLarge() : notStored(writer);
      for await (const chunk of chunksOf(body)) {
        if (writer.spool.sizeBytes + chunk.length > maxObjectBytes) throw tooLarge();
        await writer.write(chunk);
      }
      const declined = await writer.end();
      if (declined !== undefined || !(await writer.commit())) throw notStored(declined ?? 'not-stored');
      return { head: writer.head, bodyId: writer.bodyId, sizeBytes: writer.spool.sizeBytes };
    } finally {
      if ('close' in body) closeBody(body);
      if (writer instanceof EntryWriter) await writer.spool.release();
    }
  }

  async delete(address: EntryAddress): Promise<void> {
    const { fills, store } = this.#parts;
    const key = await this.keyOf(address);
    fills.streaming.delete(key.id);
    await store.delete(key);
  }

  async deleteUpload(address: EntryAddress): Promise<void> {
    await this.#parts.store.deleteUpload(await this.#parts.keys.ofUpload(address));
  }

  async keyOf(address: EntryAddress): Promise<EntryKey> {
    return plainKey(await this.#parts.keys.ofEntry(address));
  }

  endFreshness(scope: string): Promise<void> {
    return this.#parts.keys.endFreshness(scope);
  }

  invalidate(scope: string): Promise<void> {
    return this.#storage.metadata.rotateEpoch(scope);
  }

  onPurge(listener: (scope: string) => Promise<void>): void {
    this.#storage.onPurge(listener);
  }

  fillsInProgress(): FillProgress[] {
    return this.#parts.fills.progress();
  }

  async close(): Promise<void> {
    await this.#parts.fills.close();
  }

  async #observe(plan: CachePlan, call: Call, selection: Selection | undefined): Promise<Answer> {
    const { source, access } = plan;
    if (source.kind !== 'source') return this.run(source, call, selection);
    const refusal = access && !source.checksAccess ? await this.refusalOf(access) : undefined;
    if (refusal) return { reply: refusal, outcome: { result: 'pass', reason: 'no-grant' } };
    return tapReply(this.observer.tap(plan) as Tap, await source.open({ signal: call.signal, validators: {} }));
  }

  async #pass({ source, access, reason }: PassPlan, call: Call): Promise<Answer> {
    const askedAtMs = Date.now();
    const answered = await source(call);
    const reply = access ? await this.#parts.grants.learn(access, answered, askedAtMs) : answered;
    return { reply, outcome: { result: 'pass', reason } };
  }
}
