/** Ref listings: the advertisement and `ls-refs`. They come from the origin each time, unless the config says otherwise. */
import { filterHeaders, type HeaderMap, peekBody, type Reply } from '../../../base/http.ts';
import { KIB } from '../../../base/units.ts';
import type { Freshness, PassPlan, Plan, Verifier } from '../../../engine/plan.ts';
import { lineOf, PktLineDecoder, pktLine } from '../../../git/pkt-line.ts';
import { ADVERTISEMENT_ENDPOINT, ADVERTISEMENT_TYPE, declineReason } from '../../../git/smart-http.ts';
import { type Remote, SILENT_ORIGIN_MS, storedHeaders } from '../remote.ts';

export interface RefsQuestion {
  /** Tells this listing from the repository's others. */
  readonly key: readonly string[];
  readonly contentType: string;
  readonly ask: (signal: AbortSignal) => Promise<Reply>;
}

const MAX_V2_ADVERTISEMENT_BYTES = 16 * KIB;

/** An empty listing makes `fetch --prune` delete every ref, so one is kept only when it ends with its flush. */
class ListingVerifier implements Verifier {
  readonly #decoder = new PktLineDecoder();
  #lines = 0;
  #flushed = false;
  #afterBanner = false;
  #declined: string | undefined;

  get shareable(): boolean {
    return this.#lines > 0 && !this.#declined;
  }

  push(chunk: Buffer): Buffer[] {
    try {
      for (const { kind, payload } of this.#declined ? [] : this.#decoder.decode(chunk)) {
        const start = payload.toString('latin1', 0, 10);
        if (start.startsWith('ERR ')) this.#declined = 'origin-error';
        this.#flushed = kind === 'flush' && !this.#afterBanner;
        this.#afterBanner = start === '# service=';
        if (kind === 'data' && !this.#afterBanner) this.#lines++;
      }
    } catch {
      this.#declined = 'unknown-answer';
    }
    return [chunk];
  }

  end(): { tail: Buffer[]; declined: string | undefined } {
    const whole = this.#flushed && this.#decoder.pending.length === 0;
    return { tail: [], declined: this.#declined ?? (whole ? undefined : 'unknown-answer') };
  }
}

function refsFreshness(maxAgeMs: number, staleIfErrorMs: number): Freshness {
  return {
    // An answer that was already on its way may be from before a push that this caller has seen.
    joinWindowMs: maxAgeMs - 1,
    judge: (head, nowMs) => (maxAgeMs > 0 && nowMs - head.checkedAtMs < maxAgeMs ? 'fresh' : 'stale'),
    patienceMs: SILENT_ORIGIN_MS,
    survivesOutage: (head, nowMs) => staleIfErrorMs > 0 && nowMs - head.checkedAtMs < maxAgeMs + staleIfErrorMs,
  };
}

function freshRefsPlan(remote: Remote, { ask }: RefsQuestion): PassPlan {
  return {
    kind: 'pass',
    reason: 'fresh-refs',
    forwardable: false,
    access: remote.access,
    source: ({ signal }) => ask(signal),
  };
}

export function refsPlan(remote: Remote, question: RefsQuestion): Plan {
  if (!remote.keepsRefs) return freshRefsPlan(remote, question);
  const { access, location, subject, settings, context } = remote;
  return {
    kind: 'cache',
    address: {
      scope: location.name,
      key: ['git-refs', remote.url, ...question.key],
      lifetime: 'mutable',
      privateTo: access.credential,
    },
    subject,
    access,
    freshness: refsFreshness(settings.refsMaxAge, context.config.staleIfError),
    source: {
      kind: 'source',
      checksAccess: true,
      recordable: false,
      open: ({ signal }) => question.ask(signal),
      admit(reply) {
        const declined = declineReason(reply, question.contentType);
        return declined
          ? { declined }
          : { status: 200, headers: storedHeaders(question.contentType), verifier: new ListingVerifier() };
      },
    },
  };
}

/**
 * With `ref-in-want` git asks for refs by name, which no key can hold; without it, git asks for the same ids.
 * A session id belongs to one exchange, and an advertisement may be shared.
 */
function editCapability(line: string): string | undefined {
  if (line.startsWith('session-id')) return undefined;
  if (!line.startsWith('fetch=')) return line;
  const features = line
    .slice('fetch='.length)
    .split(' ')
    .filter((feature) => feature !== 'ref-in-want');
  return features.length > 0 ? `fetch=${features.join(' ')}` : 'fetch';
}

function editV2Advertisement(original: Buffer, mirrored: boolean): Buffer {
  const decoder = new PktLineDecoder();
  const edited: Buffer[] = [];
  let inV2 = false;
  let addObjectInfo = mirrored;
  try {
    for (const { kind, payload, raw } of decoder.decode(original)) {
      const line = lineOf(payload);
      inV2 ||= line === 'version 2';
      addObjectInfo &&= !/^object-info\b/.test(line);
      if (inV2 && addObjectInfo && kind === 'flush') edited.push(Buffer.from(pktLine('object-info\n')));
      const kept = inV2 ? editCapability(line) : line;
      if (kept !== undefined) edited.push(kept === line ? raw : Buffer.from(pktLine(`${kept}\n`)));
    }
  } catch {
    return original;
  }
  return Buffer.concat([...edited, decoder.pending]);
}

export function advertisementQuestion(remote: Remote, headers: HeaderMap): RefsQuestion {
  return {
    key: ['advertisement', headers['git-protocol'] ?? ''],
    contentType: ADVERTISEMENT_TYPE,
    async ask(signal) {
      const reply = await remote.send(ADVERTISEMENT_ENDPOINT, { method: 'GET', headers, signal });
      if (declineReason(reply, ADVERTISEMENT_TYPE) || headers['git-protocol'] !== 'version=2') return reply;
      const { body } = await peekBody(reply.body, MAX_V2_ADVERTISEMENT_BYTES);
      if (!Buffer.isBuffer(body)) return { ...reply, body };
      const withoutLength = filterHeaders(reply.headers, (name) => name !== 'content-length');
      const mirrored = remote.context.mirrors.ready(remote.location) !== undefined;
      return { ...reply, headers: withoutLength, body: editV2Advertisement(body, mirrored) };
    },
  };
}
