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
import { parseJson } from '../../../base/json.ts';
import { MIB, MINUTE_MS } from '../../../base/units.ts';
import type { Access, EntryAddress } from '../../../engine/plan.ts';
import { readEntry } from '../../stored-entry.ts';
import { reachesCommits } from '../mirror/ancestry.ts';
import type { Remote } from '../remote.ts';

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

const FORMAT_VERSION = '1';
const storedRecord = z.object({ ids: z.array(z.string()), advertisement: z.string().optional() });

const MAX_IDS_PER_RECORD = 5000;
const MAX_IDS_IN_MEMORY = 100_000;
const IDS_FOR_EACH_RECORD = 50;
const MAX_RECORD_BYTES = MIB;
const SYNC_INTERVAL_MS = MINUTE_MS;

function addressOf({ location, url }: Remote, audience: Audience): EntryAddress {
  return { scope: location.name, key: ['git-outage', FORMAT_VERSION, audience, url], lifetime: 'fixed' };
}

/** A refusal is kept as a grant of its own kind, so that every replica knows of it. A 401 is about the whole origin. */
function refusalMark({ access, location, context }: Remote, wholeOrigin: boolean): Access {
  const resource = `refused ${wholeOrigin ? location.origin.url : access.resource}`;
  return { ...access, scope: location.origin.name, resource, ttlMs: context.cache.limits.maxTtlMs, outageGraceMs: 0 };
}

export class OutageRecords {
  readonly #records = new LRUCache<string, OutageRecord>({
    maxSize: MAX_IDS_IN_MEMORY,
    sizeCalculation: ({ ids }) => IDS_FOR_EACH_RECORD + ids.size,
  });
  readonly #turns = new KeyedLock();

  /** The origin has shown or given these to the caller. */
  noteGiven(remote: Remote, ids: Iterable<string>): void {
    if (remote.location.origin.config?.mode === 'observe') return;
    const audiences: Audience[] = [];
    if (remote.anonymous) audiences.push('public');
    if (remote.allowedInOutage) audiences.push('policy');
    for (const audience of audiences) {
      void this.#change(remote, audience, (record) => {
        const given = [...ids].slice(0, MAX_IDS_PER_RECORD);
        const grown = given.filter((id) => !record.ids.delete(id)).length > 0;
        for (const id of given) record.ids.add(id);
        for (const id of [...record.ids].slice(0, -MAX_IDS_PER_RECORD)) record.ids.delete(id);
        const advertisement = record.advertisement;
        record.advertisement = remote.state.advertisement?.body.toString('latin1') ?? advertisement;
        const due = Date.now() - record.confirmedAtMs > SYNC_INTERVAL_MS;
        return grown || due || (!advertisement && record.advertisement !== undefined);
      });
    }
  }

  /** The origin has refused the caller at least one of these. */
  noteWithheld(remote: Remote, ids: readonly string[]): void {
    const forget = (record: OutageRecord): boolean => ids.filter((id) => record.ids.delete(id)).length > 0;
    if (remote.anonymous) void this.#change(remote, 'public', forget);
    if (remote.allowedInOutage) void this.#change(remote, 'policy', forget);
  }

  async noteRefusal(remote: Remote, status: number): Promise<void> {
    const { cache, config } = remote.context;
    if (config.staleIfError > 0)
      await cache.grant(refusalMark(remote, status === 401 && !remote.anonymous), Date.now());
    if (!remote.anonymous) return;
    await this.#change(remote, 'public', (record) => {
      record.ids.clear();
      record.advertisement = undefined;
      return record.confirmedAtMs > 0;
    });
  }

  /** Whether the policy answers for the caller, whom the origin has never refused. */
  async trusts(remote: Remote): Promise<boolean> {
    if (!remote.allowedInOutage) return false;
    const marks = [true, false].map((wholeOrigin) => remote.context.cache.holdsGrant(refusalMark(remote, wholeOrigin)));
    return !(await Promise.all(marks)).includes(true);
  }

  async allowsRepository(remote: Remote): Promise<boolean> {
    return (await this.#recordsFor(remote)).length > 0;
  }

  async advertisementFor(remote: Remote): Promise<Buffer | undefined> {
    const text = (await this.#recordsFor(remote)).find(({ advertisement }) => advertisement)?.advertisement;
    return text === undefined ? undefined : Buffer.from(text, 'latin1');
  }

  /** A commit that a recorded one reaches counts too, where there is a mirror to show that. */
  async allowsObjects(remote: Remote, ids: readonly string[]): Promise<boolean> {
    const records = await this.#recordsFor(remote);
    if (records.length === 0) return false;
    const lacking = ids.filter((id) => !records.some((record) => record.ids.has(id)));
    if (lacking.length === 0) return true;
    const mirror = remote.context.mirrors.ready(remote.location);
    const tips = records.flatMap((record) => [...record.ids]);
    return mirror !== undefined && reachesCommits(mirror, tips, lacking).catch(() => false);
  }

  async #recordsFor(remote: Remote): Promise<OutageRecord[]> {
    const { settings, context } = remote;
    const open = await this.#read(remote, 'public');
    const trusted = (await this.trusts(remote)) ? await this.#read(remote, 'policy') : undefined;
    const maxAgeMs = settings.grantTtl + context.config.staleIfError;
    return [
      ...(Date.now() - open.confirmedAtMs < context.cache.limits.maxTtlMs ? [open] : []),
      ...(trusted && Date.now() - trusted.confirmedAtMs < maxAgeMs ? [trusted] : []),
    ];
  }

  #read(remote: Remote, audience: Audience): Promise<OutageRecord> {
    const key = `${remote.state.id} ${audience}`;
    return this.#turns.run(key, () => this.#load(remote, audience, key));
  }

  /** `edit` says whether the store must learn of it. A failure costs only what an outage would have been spared. */
  #change(remote: Remote, audience: Audience, edit: (record: OutageRecord) => boolean): Promise<void> {
    const { cache, log } = remote.context;
    const key = `${remote.state.id} ${audience}`;
    const change = async (): Promise<void> => {
      const record = await this.#load(remote, audience, key);
      if (!edit(record)) return;
      const { ids, advertisement } = record;
      this.#records.set(key, { ...record, confirmedAtMs: ids.size > 0 ? Date.now() : 0, syncedAtMs: Date.now() });
      if (ids.size === 0) return cache.delete(addressOf(remote, audience));
      // A purge has come between.
      if (remote.context.states.of(remote.location) !== remote.state) return;
      const body = Buffer.from(JSON.stringify({ ids: [...ids], advertisement }));
      await cache.put(addressOf(remote, audience), { status: 200, headers: {}, uploaded: true }, body);
    };
    return this.#turns
      .run(key, change)
      .catch((error) => log.debug({ ...remote.subject, error: messageOf(error) }, 'cannot keep an outage record'));
  }

  async #load(remote: Remote, audience: Audience, key: string): Promise<OutageRecord> {
    const known = this.#records.get(key);
    if (known && Date.now() - known.syncedAtMs < SYNC_INTERVAL_MS) return known;
    const entry = await readEntry(remote.context.cache, addressOf(remote, audience), remote.subject, MAX_RECORD_BYTES);
    const { ids, advertisement } = storedRecord.safeParse(entry && parseJson(entry.body)).data ?? {};
    const confirmedAtMs = entry && ids ? entry.head.checkedAtMs : 0;
    const record = { ids: new Set(ids), advertisement, confirmedAtMs, syncedAtMs: Date.now() };
    this.#records.set(key, record);
    return record;
  }
}
