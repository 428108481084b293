/**
 * A grant is made by a success and dropped by a refusal. It is dated by when its request began, so an answer that was
 * slow to come cannot lengthen it. Callers with one credential who need a probe at the same moment share it.
 *
 * A probe goes on when its callers stop waiting for it in an outage, so its late answer still makes or drops the grant.
 * It waits out a rate limit only for callers who have nothing to stand in for it, so the two kinds share none.
 */
import { CacheError, toCacheError } from '../base/errors.ts';
import { closeBody, filterHeaders, isOutage, NO_BYTES, peekBody, type Reply } from '../base/http.ts';
import { KIB, SECOND_MS } from '../base/units.ts';
import { Attempts } from '../origin/attempts.ts';
import { type Demand, withDemand } from '../origin/demand.ts';
import { Waits, waitsOf } from '../telemetry/waits.ts';
import type { GrantStore } from './grant-store.ts';
import type { Keys } from './keys.ts';
import type { Access, AccessCheck, CachePlan } from './plan.ts';
import type { Silences } from './silence.ts';

const PROBE_TIMEOUT_MS = 30 * SECOND_MS;
const PROOF_BYTES = 16 * KIB;

export function isRefusal(status: number): boolean {
  return status === 401 || status === 403 || status === 404 || status === 410;
}

export function isTimeout(result: unknown): boolean {
  return result instanceof CacheError && result.code === 'origin-silent';
}

function isRateLimited(result: AccessCheck | CacheError): boolean {
  return result instanceof CacheError
    ? result.status === 429
    : result.kind === 'unproven' && result.reply.status === 429;
}

interface Probe {
  readonly attempts: Attempts;
  readonly result: Promise<AccessCheck>;
  readonly waits: Waits;
}

/** Keeps cached bytes from everyone whom the origin has not lately admitted with their own credential. */
export class Grants {
  readonly #metadata: GrantStore;
  readonly #keys: Keys;
  readonly #silences: Silences;
  readonly #probes = new Map<string, Probe>();

  constructor(metadata: GrantStore, keys: Keys, silences: Silences) {
    this.#silences = silences;
    this.#metadata = metadata;
    this.#keys = keys;
  }

  async holds(access: Access, graceMs = 0): Promise<boolean> {
    if (access.claim && !access.claim.holds(graceMs)) return false;
    const grantedAtMs = await this.#metadata.grantedAtMs(await this.#keys.ofGrant(access));
    return grantedAtMs !== undefined && Date.now() - grantedAtMs < access.ttlMs + graceMs;
  }

  async holdsInOutage(access: Access): Promise<boolean> {
    return (await this.holds(access, access.outageGraceMs)) || ((await access.openInOutage?.()) ?? false);
  }

  /** Probes the origin unless the grant is held. Throws if the origin gives no answer and no old grant stands in. */
  async check(
    access: Access,
    subject: CachePlan['subject'],
    caller: Pick<Demand, 'client' | 'sinceMs'> = { client: '', sinceMs: Date.now() },
    waits = new Waits(),
  ): Promise<AccessCheck> {
    if (await this.holds(access)) return { kind: 'granted' };
    const urgent = await this.holdsInOutage(access);
    const key = [await this.#keys.ofGrant(access), access.claim?.id(), access.probeKey, urgent].join('\n');
    const begin = (): Probe => this.#probes.get(key) ?? this.#begin(key, access, subject, { ...caller, urgent });
    const joined = this.#probes.has(key);
    const probe = begin();
    const { attempts, result: probed } = probe;
    const outcomeOf = (each: Probe): Promise<AccessCheck> => waits.share(each.waits, each.result);
    // The caller who began it may have been unable to wait as long as this one can.
    if (!urgent)
      return joined && isRateLimited(await outcomeOf(probe).catch(toCacheError))
        ? outcomeOf(begin())
        : outcomeOf(probe);
    const patience = { patienceMs: access.patienceMs, attempts };
    const result = await waits.share(
      probe.waits,
      this.#silences.wait(subject, probed.catch(toCacheError), isTimeout, patience),
    );
    if (!result) return { kind: 'outage' };
    if (result instanceof CacheError) return isOutage(result.status) ? { kind: 'outage' } : Promise.reject(result);
    return result.kind === 'unproven' && isOutage(result.reply.status) ? { kind: 'outage' } : result;
  }

  /** Makes or drops the grant by an answer that the origin gave this caller. Gives the answer back, still unread. */
  async learn(access: Access, reply: Reply, askedAtMs: number): Promise<Reply> {
    return (await this.#examine(access, reply, askedAtMs)).reply;
  }

  async grant(access: Access, askedAtMs: number): Promise<void> {
    await this.#metadata.grant(await this.#keys.ofGrant(access), askedAtMs, access.ttlMs + access.outageGraceMs);
  }

  async drop(access: Access): Promise<void> {
    await this.#metadata.dropGrant(await this.#keys.ofGrant(access));
  }

  async dropIfRefused(access: Access, status: number): Promise<void> {
    if (isRefusal(status)) await this.drop(access);
  }

  async #examine(access: Access, reply: Reply, askedAtMs: number): Promise<{ reply: Reply; proven: boolean }> {
    await this.dropIfRefused(access, reply.status);
    const { start, body } = await peekBody(reply.body, PROOF_BYTES);
    const proven = access.provenBy(reply, start);
    if (proven) await this.grant(access, askedAtMs);
    return { reply: { ...reply, body }, proven };
  }

  #begin(key: string, access: Access, subject: CachePlan['subject'], demand: Demand): Probe {
    const attempts = new Attempts();
    const aborter = new AbortController();
    const signal = withDemand(aborter.signal, { ...demand, attempts });
    const result = this.#probe(access, subject, signal, attempts).finally(() => this.#probes.delete(key));
    void attempts.within(result.catch(toCacheError), PROBE_TIMEOUT_MS).then((ended) => {
      if (ended) return;
      const message = `the origin did not answer within ${PROBE_TIMEOUT_MS / SECOND_MS} s`;
      aborter.abort(new CacheError('origin-silent', message, { status: 504 }));
    });
    const probe = { attempts, result, waits: waitsOf(signal) };
    this.#probes.set(key, probe);
    return probe;
  }

  async #probe(
    access: Access,
    subject: CachePlan['subject'],
    signal: AbortSignal,
    attempts: Attempts,
  ): Promise<AccessCheck> {
    const answer = await access.probe(signal);
    const { askedAtMs } = attempts;
    this.#silences.noteAnswer(subject);
    const { reply, proven } = await this.#examine(access, answer, askedAtMs);
    closeBody(reply.body);
    if (proven) access.claim?.prove(askedAtMs);
    if (proven) return { kind: 'granted' };
    const whole = Buffer.isBuffer(reply.body);
    const headers = filterHeaders(
      reply.headers,
      (name) => name !== 'content-length' && (whole || name !== 'content-encoding'),
    );
    // A success that proves nothing, such as a login page, must not pass for the thing that was asked for.
    const status = reply.status < 300 ? 403 : reply.status;
    return { kind: 'unproven', reply: { status, headers, body: whole ? reply.body : NO_BYTES } };
  }
}
