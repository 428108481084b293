import { deferred, withDeadline } from './async.ts';

/**
 * Who is asking, from the widest group to the narrowest: an address and then a login, say. Groups are compared first,
 * so making up logins wins nothing against other addresses.
 */
export type CallerPath = readonly string[];

/** Gives a place back. It may be called more than once. */
export type ReleasePlace = () => void;

/** The caller of `acquireLast`. It is told apart by identity. */
const LAST: CallerPath = ['last'];

interface Lane {
  /** A name for each group that the caller is in, widest first. */
  readonly groups: readonly string[];
  readonly last: boolean;
  readonly waiters: Set<(release: ReleasePlace) => void>;
}

/**
 * Shares a number of places among callers. A free place goes to the waiting caller who holds the fewest, and equals take
 * turns. One caller's requests are admitted in order of arrival.
 *
 * A caller who is alone may fill all of `size`, and may then hold it for long. So there are `spare` places beyond it,
 * of which a group may take one only while it holds fewer than are left. Each narrower level reaches a smaller part.
 */
export class FairQueue {
  readonly #size: number;
  readonly #spare: number;
  readonly #heldByGroup = new Map<string, number>();
  /** Callers who wait, the one served longest ago first. */
  readonly #lanes = new Map<string, Lane>();
  #held = 0;
  #waiting = 0;

  constructor(size: number, spare = 0) {
    this.#size = size;
    this.#spare = spare;
  }

  /** More places are held or waited for than `size`. */
  get crowded(): boolean {
    return this.#held + this.#waiting > this.#size;
  }

  get full(): boolean {
    return this.#held >= this.#size;
  }

  /** Resolves to `undefined` if no place came in time, and rejects if `signal` aborts first. */
  async acquire(caller: CallerPath, timeoutMs: number, signal?: AbortSignal): Promise<ReleasePlace | undefined> {
    signal?.throwIfAborted();
    const name = JSON.stringify(caller);
    const lane: Lane = this.#lanes.get(name) ?? { groups: groupsOf(caller), last: caller === LAST, waiters: new Set() };
    const turn = deferred<ReleasePlace | undefined>();
    const leave = (): void => {
      if (!lane.waiters.delete(turn.resolve)) return;
      this.#waiting--;
      if (lane.waiters.size === 0) this.#lanes.delete(name);
      turn.resolve(undefined);
    };
    this.#lanes.set(name, lane);
    lane.waiters.add(turn.resolve);
    this.#waiting++;
    this.#admit();
    signal?.addEventListener('abort', leave);
    await withDeadline<unknown>(turn.promise, timeoutMs, leave);
    signal?.removeEventListener('abort', leave);
    const release = await turn.promise;
    if (!release) signal?.throwIfAborted();
    return release;
  }

  /** For work that nobody waits for. It goes behind every caller, and leaves half of the places to those yet to come. */
  acquireLast(timeoutMs: number, signal?: AbortSignal): Promise<ReleasePlace | undefined> {
    return this.acquire(LAST, timeoutMs, signal);
  }

  /** Takes a place at once, even past the limit. It counts toward the caller's share like any other. */
  seize(caller: CallerPath): ReleasePlace {
    return this.#hold(groupsOf(caller));
  }

  #hold(groups: readonly string[]): ReleasePlace {
    this.#count(groups, 1);
    let held = true;
    return () => {
      if (!held) return;
      held = false;
      this.#count(groups, -1);
      this.#admit();
    };
  }

  #count(groups: readonly string[], change: number): void {
    this.#held += change;
    for (const group of groups) {
      const count = this.#heldBy(group) + change;
      if (count > 0) this.#heldByGroup.set(group, count);
      else this.#heldByGroup.delete(group);
    }
  }

  #heldBy(group: string | undefined): number {
    return this.#heldByGroup.get(group ?? '') ?? 0;
  }

  #admit(): void {
    for (let next = this.#nextLane(); next; next = this.#nextLane()) {
      const [name, lane] = next;
      const [waiter] = lane.waiters;
      if (!waiter) return;
      lane.waiters.delete(waiter);
      this.#waiting--;
      this.#lanes.delete(name);
      if (lane.waiters.size > 0) this.#lanes.set(name, lane);
      waiter(this.#hold(lane.groups));
    }
  }

  #nextLane(): [name: string, lane: Lane] | undefined {
    if (this.#held >= this.#size + this.#spare) return undefined;
    let next: [string, Lane] | undefined;
    for (const entry of this.#lanes) {
      if (this.#hasRoomFor(entry[1]) && (!next || this.#goesBefore(entry[1], next[1]))) next = entry;
    }
    return next;
  }

  #hasRoomFor({ groups, last }: Lane): boolean {
    if (last) return !this.full && this.#heldBy(groups[0]) < this.#size / 2;
    const left = this.#size + this.#spare - this.#held;
    const keptFrom = (level: number): number => (this.#spare * level) / groups.length;
    return this.#held < this.#size || groups.some((group, level) => this.#heldBy(group) < left - keptFrom(level));
  }

  #goesBefore(lane: Lane, other: Lane): boolean {
    if (lane.last || other.last) return other.last;
    const differences = lane.groups.map((group, level) => this.#heldBy(group) - this.#heldBy(other.groups[level]));
    return (differences.find((difference) => difference !== 0) ?? 0) < 0;
  }
}

function groupsOf(caller: CallerPath): string[] {
  return caller.map((_, level) => JSON.stringify(caller.slice(0, level + 1)));
}
