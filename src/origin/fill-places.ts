/**
 * The places for one origin's fills. A fill that nobody reads goes on while there is room, since the next caller will
 * want it. Once the places are crowded it gives way, whether it holds one or still waits for one.
 */
import { CacheError } from '../base/errors.ts';
import { type CallerPath, FairQueue, type ReleasePlace } from '../base/fair-queue.ts';
import { demandOf, type FillDemand } from './demand.ts';

export const MAX_FILLS_PER_ORIGIN = 64;
/** For callers who hold few places or none while others have taken all the rest. */
export const SPARE_FILLS_PER_ORIGIN = 16;
/** Nothing announces that a fill's last reader has left, so crowded places are looked over this often. */
const LOOK_OVER_MS = 250;

interface Claim {
  readonly fill: FillDemand | undefined;
  release: ReleasePlace | undefined;
}

export class FillPlaces {
  readonly #host: string;
  readonly #queue = new FairQueue(MAX_FILLS_PER_ORIGIN, SPARE_FILLS_PER_ORIGIN);
  /** Oldest first. */
  readonly #claims = new Set<Claim>();
  #timer: NodeJS.Timeout | undefined;

  constructor(host: string) {
    this.#host = host;
  }

  /** Throws a 503 if no place comes in time. */
  async take(caller: CallerPath, timeoutMs: number, signal: AbortSignal | undefined): Promise<ReleasePlace> {
    const { fill, urgent } = demandOf(signal) ?? {};
    const claim: Claim = { fill, release: undefined };
    const release = (): void => {
      this.#claims.delete(claim);
      claim.release?.();
    };
    const place = urgent ? this.#queue.seize(caller) : this.#queue.acquire(caller, timeoutMs, signal);
    this.#claims.add(claim);
    this.#watch();
    try {
      claim.release = await place;
    } finally {
      if (!claim.release) release();
    }
    if (claim.release) return release;
    const message = `${MAX_FILLS_PER_ORIGIN} downloads from ${this.#host} are under way; try again`;
    throw new CacheError('origin-busy', message, { status: 503 });
  }

  #watch(): void {
    if (this.#timer || !this.#queue.crowded) return;
    this.#timer = setTimeout(() => {
      this.#timer = undefined;
      this.#dropUnread();
      this.#watch();
    }, LOOK_OVER_MS).unref();
  }

  /** Those that wait go first, and then the youngest, since they have the least to lose. */
  #dropUnread(): void {
    const unread = [...this.#claims].filter(({ fill }) => fill && !fill.hasReader()).reverse();
    for (const claim of [...unread.filter(({ release }) => !release), ...unread.filter(({ release }) => release)]) {
      if (!this.#queue.crowded) return;
      this.#claims.delete(claim);
      claim.fill?.giveWay();
      claim.release?.();
    }
  }
}
