/**
 * How long a caller who could be served stale waits for an origin.
 *
 * Slow is not down, so the wait is long. An origin that lets a whole wait pass and answers nothing else meanwhile is
 * known to be silent, and later callers wait only a moment. Their requests are still sent: an answer to any of them ends
 * the silence, and each that goes unanswered for a whole wait prolongs it.
 */
import { LRUCache } from 'lru-cache';
import { withDeadline } from '../base/async.ts';
import { SECOND_MS } from '../base/units.ts';
import { Attempts } from '../origin/attempts.ts';
import type { CachePlan } from './plan.ts';

/** How long a caller who could be served without the origin waits for it. */
export const OUTAGE_PATIENCE_MS = 10 * SECOND_MS;

/** What an origin that is known to be silent is still given, so that one that is back need cost no stale answer. */
const SILENT_PATIENCE_MS = 500;
/** With no new sign of it, a silence says nothing of the origin after this long. */
const SILENCE_KNOWN_MS = 30 * SECOND_MS;
const MAX_ORIGINS = 10_000;

/** Replaced at each answer, so a wait that began before the answer leaves its mark where nobody looks. */
interface SinceLastAnswer {
  /** By protocol, since each may have its own server and its own patience. */
  readonly silentUntilMs: Map<string, number>;
}

interface WaitOptions {
  /** It can only lengthen the wait. */
  readonly patienceMs?: number | undefined;
  /** Of the work that is waited for. Its time in the origin's budget is no silence. */
  readonly attempts?: Attempts;
}

/** A repository's name starts with its origin's. */
function originOf({ repository = '' }: CachePlan['subject']): string {
  return repository.split('/', 1)[0] as string;
}

export class Silences {
  readonly #origins = new LRUCache<string, SinceLastAnswer>({
    max: MAX_ORIGINS,
    memoMethod: () => ({ silentUntilMs: new Map() }),
  });

  noteAnswer(subject: CachePlan['subject']): void {
    this.#origins.delete(originOf(subject));
  }

  /**
   * Gives `undefined` when the caller has waited long enough. `asked` must not reject. `timedOut` tells a result that a
   * shorter limit, such as `idle-timeout`, has ended.
   */
  async wait<T>(
    subject: CachePlan['subject'],
    asked: Promise<T>,
    timedOut: (result: T) => boolean,
    { patienceMs = 0, attempts = new Attempts() }: WaitOptions = {},
  ): Promise<T | undefined> {
    const { silentUntilMs } = this.#origins.memo(originOf(subject));
    const patient = attempts.within(asked, Math.max(patienceMs, OUTAGE_PATIENCE_MS));
    void patient.then((result) => {
      if (result === undefined || timedOut(result)) silentUntilMs.set(subject.protocol, Date.now() + SILENCE_KNOWN_MS);
    });
    if (!this.#isSilent(subject)) return patient;
    const prompt = await withDeadline(patient, SILENT_PATIENCE_MS, () => undefined);
    return prompt ?? (this.#isSilent(subject) ? undefined : patient);
  }

  #isSilent(subject: CachePlan['subject']): boolean {
    return (this.#origins.get(originOf(subject))?.silentUntilMs.get(subject.protocol) ?? 0) > Date.now();
  }
}
