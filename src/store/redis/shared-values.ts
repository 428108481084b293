/**
 * Small values that live in Redis and are copied into each replica's memory. Every change is published, so a copy is
 * trusted while the subscription that it was read under is unbroken and the replica holds its lease. Otherwise it is read
 * again, and only when Redis cannot answer is it used unchecked.
 *
 * A change that Redis did not take is made good later by deleting the key. A missing value costs a miss, whereas a late
 * write could undo a newer one.
 */
import { LRUCache } from 'lru-cache';
import { CacheError } from '../../base/errors.ts';
import { HOUR_MS } from '../../base/units.ts';
import type { RedisConnection } from './connection.ts';
import type { RedisFleet } from './fleet.ts';
import type { RetiredValues } from './retired.ts';
import { DELETE, DELETE_VALUE, READ, REPLACED, WRITE, WRITE_EVEN_IF_FULL } from './shared-value-scripts.ts';

export interface SharedValue {
  readonly value: string;
  readonly expiresAtMs: number;
  /** This replica wrote it. */
  readonly own: boolean;
}

export interface ValueLookup {
  readonly shared: SharedValue | undefined;
  /** False when Redis could not be asked, so that the value is only the last one known. */
  readonly checked: boolean;
}

interface Copy extends SharedValue {
  readonly stretch: symbol | undefined;
  readonly readAtMs: number;
}

const MAX_COPIES = 200_000;
const MAX_OWED_DELETIONS = 100_000;
/** Even an undisturbed copy is read again after this long. */
export const TRUSTED_MS = HOUR_MS;

interface Change {
  readonly name: string;
  readonly value?: string;
  readonly keepMs?: number;
  readonly replaced?: string;
}

export interface SharedValueKind {
  readonly name: string;
  /** For a kind whose values never return. */
  readonly retired?: RetiredValues;
  /** For a kind that only clients with the right to write can make, since it takes Redis past `maxmemory`. */
  readonly writtenEvenIfFull?: boolean;
}

export class SharedValues {
  readonly #connection: RedisConnection;
  readonly #fleet: RedisFleet;
  readonly #kind: string;
  readonly #retired: RetiredValues | undefined;
  readonly #writeScript: string;
  readonly #onFault: (error: unknown) => void;
  readonly #copies = new LRUCache<string, Copy>({ max: MAX_COPIES });
  /** A change removes its name from here, which tells the read under way that its answer may be out of date. */
  readonly #reading = new Map<string, Promise<ValueLookup>>();
  readonly #owed = new Map<string, symbol>();
  #paying = false;
  #sweptStretch: symbol | undefined;

  constructor(
    connection: RedisConnection,
    fleet: RedisFleet,
    { name: kind, retired, writtenEvenIfFull }: SharedValueKind,
    onFault: (error: unknown) => void,
  ) {
    this.#connection = connection;
    this.#fleet = fleet;
    this.#kind = kind;
    this.#retired = retired;
    this.#writeScript = writtenEvenIfFull ? WRITE_EVEN_IF_FULL : WRITE;
    this.#onFault = onFault;
    fleet.answer(`${kind}-changed`, async (change: Change) => this.#hear(change));
    fleet.answer(`${kind}-confirm`, async ({ name, value }: Change) => {
      if (value === undefined || this.held(name)?.value !== value) this.forget(name);
    });
    fleet.onBeat(() => void this.#payAll());
    fleet.onBeat(() => void this.#sweepRetired());
  }

  /** Never throws. A `script` stands in for the plain read, and gives a value and its time to live as that does. */
  async read(name: string, script = READ, ...args: (string | number)[]): Promise<ValueLookup> {
    const trusted = this.trusted(name);
    if (trusted) return { shared: trusted, checked: true };
    const underWay = this.#reading.get(name);
    if (underWay) return underWay;
    const stretch = this.#fleet.stretch;
    const reading: Promise<ValueLookup> = this.#fetch(name, script, args).then((finding) => {
      if (this.#reading.get(name) !== reading) return finding;
      this.#reading.delete(name);
      if (finding.checked && finding.shared)
        this.#copies.set(name, { ...finding.shared, stretch, readAtMs: Date.now() });
      else if (finding.checked) this.#copies.delete(name);
      return finding;
    });
    this.#reading.set(name, reading);
    return reading;
  }

  /** The copy in memory, if no change to it can have been missed. */
  trusted(name: string): SharedValue | undefined {
    const copy = this.#copies.get(name);
    if (!copy?.stretch || copy.stretch !== this.#fleet.stretch || !this.#fleet.holdsLease) return undefined;
    return Date.now() < Math.min(copy.expiresAtMs, copy.readAtMs + TRUSTED_MS) ? copy : undefined;
  }

  /** The copy in memory, checked or not. */
  held(name: string): SharedValue | undefined {
    const copy = this.#copies.get(name);
    return copy && copy.expiresAtMs > Date.now() ? copy : undefined;
  }

  /** Holds a value that stands in until Redis can be asked. */
  improvise(name: string, value: string): SharedValue {
    const copy = { value, expiresAtMs: Number.POSITIVE_INFINITY, own: true, stretch: undefined, readAtMs: 0 };
    this.#copies.set(name, copy);
    return copy;
  }

  /** False if Redis did not take the value, which holds on this replica even so. Never throws. */
  async write(name: string, value: string, keepMs: number): Promise<boolean> {
    const nowMs = Date.now();
    this.#hold(name, { value, expiresAtMs: nowMs + keepMs, own: true, stretch: this.#fleet.stretch, readAtMs: nowMs });
    const debt = this.#owed.get(name);
    try {
      await this.#change(this.#writeScript, { name, value, keepMs }, value, Math.ceil(keepMs));
      if (this.#owed.get(name) === debt) this.#owed.delete(name);
      return true;
    } catch (error) {
      this.#onFault(error);
      await this.#deleteInRedis(name);
      return false;
    }
  }

  /** False if Redis has yet to take the deletion. Never throws. */
  async delete(name: string): Promise<boolean> {
    this.forget(name);
    await this.#deleteInRedis(name);
    return !this.#owed.has(name);
  }

  /** Waits until no replica trusts anything but `value`. False if they could not be asked. */
  confirm(name: string, value?: string): Promise<boolean> {
    return this.#fleet.tell(`${this.#kind}-confirm`, { name, value });
  }

  /** The channel and the message by which a script makes the other replicas forget anything but `value`. */
  noticeOf(name: string, value: string): [channel: string, message: string] {
    return [this.#fleet.channel, this.#fleet.notice(`${this.#kind}-confirm`, { name, value })];
  }

  /** Throws unless Redis has every change to the name that this replica has made. */
  async settle(name: string): Promise<void> {
    const debt = this.#owed.get(name);
    if (!debt) return;
    await this.#change(DELETE, { name });
    if (this.#owed.get(name) === debt) this.#owed.delete(name);
  }

  forget(name: string): void {
    this.#reading.delete(name);
    this.#copies.delete(name);
  }

  /** Runs a script on the value's key. */
  run(name: string, script: string, ...args: (string | number)[]): Promise<unknown> {
    return this.#connection.quick.run((redis) =>
      redis.eval(script, 1, `${this.#connection.prefix}${this.#kind}:${name}`, ...args),
    );
  }

  #hold(name: string, copy: Copy): void {
    this.#reading.delete(name);
    this.#copies.set(name, copy);
  }

  /** A new value is taken only in place of a copy that was read from Redis: against an own write it could be older. */
  #hear({ name, value, keepMs = 0, replaced }: Change): void {
    if (replaced && replaced !== value) void this.#retired?.add(name, replaced);
    const copy = this.#copies.peek(name);
    if (!copy || copy.own || value === undefined) this.forget(name);
    else this.#hold(name, { ...copy, value, expiresAtMs: Date.now() + keepMs });
  }

  async #fetch(name: string, script: string, args: (string | number)[]): Promise<ValueLookup> {
    try {
      await this.settle(name);
      const [value, leftMs] = (await this.run(name, script, ...args)) as [string | null, number];
      if (value === null) return { shared: undefined, checked: true };
      if (this.#retired?.has(name, value)) {
        await this.#change(DELETE_VALUE, { name }, value);
        return await this.#fetch(name, script, args);
      }
      const held = this.held(name);
      const expiresAtMs = leftMs < 0 ? Number.POSITIVE_INFINITY : Date.now() + leftMs;
      return { shared: { value, expiresAtMs, own: held?.value === value && held.own }, checked: true };
    } catch (error) {
      this.#onFault(error);
      return { shared: this.held(name), checked: false };
    }
  }

  async #change(script: string, change: Change, ...args: (string | number)[]): Promise<void> {
    const notice = this.#fleet.notice(`${this.#kind}-changed`, { ...change, replaced: REPLACED });
    const replaced = (await this.run(change.name, script, this.#fleet.channel, notice, ...args)) as string;
    if (replaced && replaced !== change.value) await this.#retired?.add(change.name, replaced);
  }

  /** Redis may have gone back in time during a gap, and a replica that is newer than a change could not tell. */
  async #sweepRetired(): Promise<void> {
    const { stretch } = this.#fleet;
    if (stretch === this.#sweptStretch) return;
    this.#sweptStretch = stretch;
    try {
      for (const [name, value] of this.#retired?.all() ?? []) await this.#change(DELETE_VALUE, { name }, value);
    } catch (error) {
      this.#sweptStretch = undefined;
      this.#onFault(error);
    }
  }

  async #deleteInRedis(name: string): Promise<void> {
    if (this.#owed.size >= MAX_OWED_DELETIONS && !this.#owed.has(name)) {
      this.#owed.delete(this.#owed.keys().next().value as string);
      this.#onFault(new CacheError('change-lost', `too many changes wait for Redis, so one ${this.#kind} was dropped`));
    }
    this.#owed.set(name, Symbol('debt'));
    await this.settle(name).catch(this.#onFault);
  }

  async #payAll(): Promise<void> {
    if (this.#paying) return;
    this.#paying = true;
    try {
      for (const name of [...this.#owed.keys()]) await this.settle(name);
    } catch (error) {
      this.#onFault(error);
    } finally {
      this.#paying = false;
    }
  }
}
