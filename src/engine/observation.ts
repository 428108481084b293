import { LRUCache } from 'lru-cache';
import { hashParts, keyedHash } from '../base/hash.ts';
import { bodyStream, chunksOf, closeBody, type Reply, type ReplyHead } from '../base/http.ts';
import { MIB } from '../base/units.ts';
import type { Events } from '../telemetry/events.ts';
import type { Admission, CachePlan, EntryHead, Outcome } from './plan.ts';

/** Watches an answer that goes to the client whatever the watcher makes of it. */
export interface Tap {
  begin(reply: ReplyHead): Promise<{ readonly outcome: Outcome; readonly wantsBody: boolean }>;
  write(chunk: Buffer): Promise<void>;
  end(): Promise<void>;
  abort(): void;
}

const MAX_REMEMBERED_BYTES = 32 * MIB;
const BYTES_FOR_EACH_KEY = 300;

/** `mode = "observe"`: remembers which entries there would be, in memory and without their bodies, and serves none. */
export class Observer {
  readonly #events: Events;
  readonly #secret: string;
  readonly #seen: LRUCache<string, EntryHead>;

  constructor(events: Events, secret: string, maxTtlMs: number) {
    this.#events = events;
    this.#secret = secret;
    this.#seen = new LRUCache({
      maxSize: MAX_REMEMBERED_BYTES,
      sizeCalculation: (head) => BYTES_FOR_EACH_KEY + JSON.stringify(head).length,
      ttl: Math.ceil(maxTtlMs),
    });
  }

  /** `undefined` for a plan that would never fill an entry. */
  tap({ address, subject, source, freshness }: CachePlan): Tap | undefined {
    if (source.kind !== 'source') return undefined;
    const id = hashParts([address.scope, keyedHash(this.#secret, [address.privateTo ?? '']), ...address.key]);
    const askedAtMs = Date.now();
    let admission: Admission | undefined;
    let earlier: EntryHead | undefined;
    let bytes = 0;
    const abort = (): void => {
      if (admission && !earlier) this.#seen.delete(id);
      admission = undefined;
    };
    return {
      begin: async (reply) => {
        const admitted = source.admit(reply, askedAtMs);
        if ('declined' in admitted) return { outcome: { result: 'pass', reason: 'observed' }, wantsBody: false };
        admission = admitted;
        const held = this.#seen.get(id);
        // An unchanged validator shows that a revalidation would have saved the body.
        const unchanged = held?.headers.etag !== undefined && held.headers.etag === admitted.headers.etag;
        earlier = held && (unchanged || (freshness?.judge(held, askedAtMs) ?? 'fresh') === 'fresh') ? held : undefined;
        // Noted before the body has come, since a request in the meantime would have joined the fill.
        const { status, headers, notes = {} } = admitted;
        if (!earlier) this.#seen.set(id, { status, headers, notes, checkedAtMs: askedAtMs });
        return { outcome: { result: 'pass', reason: earlier ? 'observed-hit' : 'observed-miss' }, wantsBody: true };
      },
      write: async (chunk) => {
        bytes += chunk.length;
        try {
          admission?.verifier?.push(chunk);
        } catch {
          abort();
        }
      },
      end: async () => {
        try {
          if (!admission || admission.verifier?.end().declined) return abort();
        } catch {
          return abort();
        }
        admission = undefined;
        this.#events.emit('observed', { ...subject, wouldHit: earlier !== undefined, bytes });
      },
      abort,
    };
  }
}

/** Shows a tap an answer that the service itself relays. */
export async function tapReply(tap: Tap, reply: Reply): Promise<{ reply: Reply; outcome: Outcome }> {
  const { outcome, wantsBody } = await tap.begin(reply);
  async function* watched(): AsyncGenerator<Buffer> {
    for await (const chunk of chunksOf(reply.body)) {
      await tap.write(chunk);
      yield chunk;
    }
    await tap.end();
  }
  const close = (): void => {
    tap.abort();
    closeBody(reply.body);
  };
  return { reply: wantsBody ? { ...reply, body: bodyStream(watched(), close) } : reply, outcome };
}
