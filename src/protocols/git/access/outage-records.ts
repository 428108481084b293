/**
 * Who may have what while the origin cannot be asked, for callers who hold no grant of their own.
 *
 * There is a record for each audience of a repository, with the objects that the origin last gave one of its members.
 * Anyone belongs to `public`, whose record is made by callers with no login. `policy` is the callers for whom the policy
 * answers in an outage. Records are entries in the store, so they outlive the process, and a purge removes them.
 */
import { LRUCache } from 'lru-cache';
import { z } from 'zod';
import { KeyedLock } from '../../../base/async.ts';
import { messageOf } from '../../../base/errors.ts';
import { NO_BYTES } from '../../../base/http.ts';
import { parseJson } from '../../../base/json.ts';
import { MIB, MINUTE_MS } from '../../../base/units.ts';
import type { Access, EntryAddress } from '../../../engine/plan.ts';
import type { ProtocolContext } from '../../protocol.ts';
import { readEntry } from '../../stored-entry.ts';
import type { GitCaller } from '../caller.ts';
import { reachesCommits } from '../mirror/ancestry.ts';
import type { Mirrors } from '../mirror/mirrors.ts';
import type { RepositoryStates } from '../refs/state.ts';

type Audience = 'public' | 'policy';

interface OutageRecord {
  /** The oldest first. */
  readonly ids: Set<string>;
  advertisement: string | undefined;
  /** When the origin last admitted a member, or 0. */
  confirmedAtMs: number;
  /** When this copy was read from the store or written to it. */
  syncedAtMs: number;
}

/**
 * The owner of what is kept for the `policy` audience. Refusals are found by a hash under the ticket secret, and this puts
 * those entries under it too, so that a new secret cannot lose the refusals and keep what they guard.
 */
export const VOUCHED_CALLERS = 'vouched callers';

const FORMAT_VERSION = '1';
const storedRecord = z.object({ ids: z.array(z.string()), advertisement: z.string().optional() });

const MAX_IDS_PER_RECORD = 5000;
const MAX_IDS_IN_MEMORY = 100_000;
const IDS_FOR_EACH_RECORD = 50;
const MAX_RECORD_BYTES = MIB;
const SYNC_INTERVAL_MS = MINUTE_MS;

function addressOf({ location, url }: GitCaller, audience: Audience): EntryAddress {
  const privateTo = audience === 'policy' ? VOUCHED_CALLERS : undefined;
  return { scope: location.name, key: ['git-outage', FORMAT_VERSION, audience, url], lifetime: 'fixed', privateTo };
}

/**
 * A refusal is kept twice: as a grant of its own kind, which every replica sees at once, and as an entry, which outlives
 * the process as the records do. A purge of the repository removes neither.
 */
function refusalMark(
  { access, location }: GitCaller,
  wholeOrigin: boolean,
  ttlMs: number,
): { grant: Access; entry: EntryAddress } {
  const scope = location.origin.name;
  const resource = `refused ${wholeOrigin ? location.origin.url : access.resource}`;
  return {
    grant: { ...access, scope, resource, ttlMs, outageGraceMs: 0 },
    entry: { scope, key: ['git-outage', FORMAT_VERSION, resource], lifetime: 'fixed', privateTo: access.credential },
  };
}

interface OutageContext extends Pick<ProtocolContext, 'cache' | 'config' | 'log'> {
  readonly mirrors: Mirrors;
  readonly states: RepositoryStates;
}

export class OutageRecords {
  readonly #context: OutageContext;
  readonly #records = new LRUCache<string, OutageRecord>({
    maxSize: MAX_IDS_IN_MEMORY,
    sizeCalculation: ({ ids }) => IDS_FOR_EACH_RECORD + ids.size,
  });
  readonly #turns = new KeyedLock();

  constructor(context: OutageContext) {
    this.#context = context;
  }

  /** The origin has shown or given these to the caller. */
  noteGiven(caller: GitCaller, ids: Iterable<string>): void {
    if (caller.location.origin.config?.mode === 'observe') return;
    const audiences: Audience[] = [];
    if (caller.anonymous) audiences.push('public');
    if (caller.allowedInOutage) audiences.push('policy');
    for (const audience of audiences) {
      void this.#change(caller, audience, (record) => {
        const given = [...ids].slice(0, MAX_IDS_PER_RECORD);
        const grown = given.filter((id) => !record.ids.delete(id)).length > 0;
        for (const id of given) record.ids.add(id);
        for (const id of [...record.ids].slice(0, -MAX_IDS_PER_RECORD)) record.ids.delete(id);
        const advertisement = record.advertisement;
        record.advertisement = caller.state.advertisement?.body.toString('latin1') ?? advertisement;
        const due = Date.now() - record.confirmedAtMs > SYNC_INTERVAL_MS;
        return grown || due || (!advertisement && record.advertisement !== undefined);
      });
    }
  }

  /** The origin has refused the caller at least one of these. */
  noteWithheld(caller: GitCaller, ids: readonly string[]): void {
    const forget = (record: OutageRecord): boolean => ids.filter((id) => record.ids.delete(id)).length > 0;
    if (caller.anonymous) void this.#change(caller, 'public', forget);
    if (caller.allowedInOutage) void this.#change(caller, 'policy', forget);
  }

  /** The policy no longer answers for this login. */
  async markRefused(caller: GitCaller, wholeOrigin = false): Promise<void> {
    const { cache, config, log } = this.#context;
    if (config.staleIfError === 0 || caller.anonymous) return;
    const { grant, entry } = refusalMark(caller, wholeOrigin, cache.limits.maxTtlMs);
    await Promise.all([cache.grant(grant, Date.now()), cache.put(entry, { status: 200, headers: {} }, NO_BYTES)]).catch(
      (error) => log.warn({ ...caller.subject, error: messageOf(error) }, 'cannot keep a refusal'),
    );
  }

  async noteRefusal(caller: GitCaller, status: number): Promise<void> {
    // A 401 is about the whole origin.
    if (!caller.anonymous) return this.markRefused(caller, status === 401);
    await this.#change(caller, 'public', (record) => {
      record.ids.clear();
      record.advertisement = undefined;
      return record.confirmedAtMs > 0;
    });
  }

  /** Whether the policy answers for the caller, whom the origin has never refused. */
  async trusts(caller: GitCaller): Promise<boolean> {
    if (!caller.allowedInOutage) return false;
    const { cache } = this.#context;
    const marks = [true, false].map(async (wholeOrigin) => {
      const { grant, entry } = refusalMark(caller, wholeOrigin, cache.limits.maxTtlMs);
      return (await cache.holdsGrant(grant)) || (await cache.peek(entry)) !== undefined;
    });
    return !(await Promise.all(marks)).includes(true);
  }

  async allowsRepository(caller: GitCaller): Promise<boolean> {
    return (await this.#recordsFor(caller)).length > 0;
  }

  async advertisementFor(caller: GitCaller): Promise<Buffer | undefined> {
    const text = (await this.#recordsFor(caller)).find(({ advertisement }) => advertisement)?.advertisement;
    return text === undefined ? undefined : Buffer.from(text, 'latin1');
  }

  /** A commit that a recorded one reaches counts too, where there is a mirror to show that. */
  async allowsObjects(caller: GitCaller, ids: readonly string[]): Promise<boolean> {
    const records = await this.#recordsFor(caller);
    if (records.length === 0) return false;
    const lacking = ids.filter((id) => !records.some((record) => record.ids.has(id)));
    if (lacking.length === 0) return true;
    const mirror = this.#context.mirrors.ready(caller.location);
    const tips = records.flatMap((record) => [...record.ids]);
    return mirror !== undefined && reachesCommits(mirror, tips, lacking).catch(() => false);
  }

  async #recordsFor(caller: GitCaller): Promise<OutageRecord[]> {
    const { settings } = caller;
    const context = this.#context;
    const open = await this.#read(caller, 'public');
    const trusted = (await this.trusts(caller)) ? await this.#read(caller, 'policy') : undefined;
    const maxAgeMs = settings.grantTtl + context.config.staleIfError;
    return [
      ...(Date.now() - open.confirmedAtMs < context.cache.limits.maxTtlMs ? [open] : []),
      ...(trusted && Date.now() - trusted.confirmedAtMs < maxAgeMs ? [trusted] : []),
    ];
  }

  #read(caller: GitCaller, audience: Audience): Promise<OutageRecord> {
    const key = `${caller.state.id} ${audience}`;
    return this.#turns.run(key, () => this.#load(caller, audience, key));
  }

  /** `edit` says whether the store must learn of it. A failure costs only what an outage would have been spared. */
  #change(caller: GitCaller, audience: Audience, edit: (record: OutageRecord) => boolean): Promise<void> {
    const { cache, log } = this.#context;
    const key = `${caller.state.id} ${audience}`;
    const change = async (): Promise<void> => {
      const record = await this.#load(caller, audience, key);
      if (!edit(record)) return;
      const { ids, advertisement } = record;
      this.#records.set(key, { ...record, confirmedAtMs: ids.size > 0 ? Date.now() : 0, syncedAtMs: Date.now() });
      if (ids.size === 0) return cache.delete(addressOf(caller, audience));
      // A purge has come between.
      if (this.#context.states.of(caller.location) !== caller.state) return;
      const body = Buffer.from(JSON.stringify({ ids: [...ids], advertisement }));
      await cache.put(addressOf(caller, audience), { status: 200, headers: {}, uploaded: true }, body);
    };
    return this.#turns
      .run(key, change)
      .catch((error) => log.debug({ ...caller.subject, error: messageOf(error) }, 'cannot keep an outage record'));
  }

  async #load(caller: GitCaller, audience: Audience, key: string): Promise<OutageRecord> {
    const known = this.#records.get(key);
    if (known && Date.now() - known.syncedAtMs < SYNC_INTERVAL_MS) return known;
    const entry = await readEntry(this.#context.cache, addressOf(caller, audience), caller.subject, MAX_RECORD_BYTES);
    const { ids, advertisement } = storedRecord.safeParse(entry && parseJson(entry.body)).data ?? {};
    const confirmedAtMs = entry && ids ? entry.head.checkedAtMs : 0;
    const record = { ids: new Set(ids), advertisement, confirmedAtMs, syncedAtMs: Date.now() };
    this.#records.set(key, record);
    return record;
  }
}
