/**
 * A listing is what a file's request needs of an index: each file's hash and URL, one to a line, so that it is searched
 * without being parsed. Each login has its own, and all forms of one index share it.
 *
 * It is made again when a client is served a newer index, when it lacks a file that is asked for, after a write or a
 * purge, and after `max-ttl`. The anonymous one is kept past that, since in an outage it is the only way to its files.
 */
import { setImmediate as nextTurn } from 'node:timers/promises';
import { LRUCache } from 'lru-cache';
import { KeyedLock } from '../../../base/async.ts';
import { CacheError } from '../../../base/errors.ts';
import { sha256Hex } from '../../../base/hash.ts';
import {
  bodyStream,
  closeBody,
  collectBody,
  filterHeaders,
  NO_BYTES,
  type Reply,
  textReply,
} from '../../../base/http.ts';
import { KIB, MIB } from '../../../base/units.ts';
import {
  type CachePlan,
  type Call,
  type EntryAddress,
  type EntryHead,
  replyPlan,
  type Source,
} from '../../../engine/plan.ts';
import { heldOnlyPlan, readEntry } from '../../stored-entry.ts';
import { addressOf } from '../stored.ts';
import { type RegistryCaller, registryDownload } from './caller.ts';
import { MAX_INDEX_BYTES } from './index-text.ts';
import { type LoadedIndex, loadIndex } from './loaded-index.ts';
import { isAlikeForAll } from './public-packages.ts';
import { type FoundFile, type IndexRoute, type ListedFile, type Listings, strongestDigest } from './registry.ts';
import { keyOfUrl } from './site.ts';

const MAX_NOTED_INDEXES = 64;
const MAX_REFUSAL_BYTES = 64 * KIB;
const ROWS_PER_TURN = 200;
const REGISTRY_OUT = replyPlan('origin-outage', textReply(503, 'cachew: the registry does not answer'));

/** A distribution's listing has megabytes, and is searched for each of its files. */
const largeListings = new LRUCache<string, Buffer>({ maxSize: 64 * MIB, sizeCalculation: (rows) => rows.length });
const notedLocks = new KeyedLock();

/** The registry's own answer, to a caller for whom it has no index. */
export class IndexRefusal extends CacheError {
  readonly reply: Reply;

  constructor(reply: Reply) {
    super('origin-status', `the registry answered ${reply.status} for its index`, { status: reply.status });
    this.reply = reply;
  }
}

function rowStart(key: string): string {
  return `\n${sha256Hex(key).slice(0, 24)} `;
}

function findRow(rows: Buffer, key: string): FoundFile | undefined {
  const start = rows.indexOf(rowStart(key));
  if (start < 0) return undefined;
  const [, algorithm = '', hex, url = ''] = rows.toString('utf8', start, rows.indexOf('\n', start + 1)).split(' ');
  return { url, digest: strongestDigest({ [algorithm]: hex }) };
}

async function* rowsOf({ caller, route }: LoadedIndex, files: readonly ListedFile[]): AsyncGenerator<Buffer> {
  for (let start = 0; start < files.length; start += ROWS_PER_TURN) {
    const rows = files.slice(start, start + ROWS_PER_TURN).map(({ key, url, digest }) => {
      const real = key === undefined ? caller.site.realUrlOf(url) : url;
      const link = route.format?.rewrite ? real : '';
      return `${rowStart(key ?? keyOfUrl(real))}${digest?.algorithm ?? ''} ${digest?.hex ?? ''} ${link}`;
    });
    yield Buffer.from(rows.join(''));
    await nextTurn();
  }
  yield Buffer.from('\n');
}

export class CallerListings implements Listings {
  readonly #caller: RegistryCaller;
  readonly #call: Call;

  constructor(caller: RegistryCaller, call: Call) {
    this.#caller = caller;
    this.#call = call;
  }

  async inIndex(route: IndexRoute, key: string): Promise<FoundFile | undefined> {
    const held = await this.#load(await this.#plan(route, 0));
    const found = findRow(held.rows, key);
    // It may have been published since.
    return (
      found ?? (held.current ? undefined : findRow((await this.#load(await this.#plan(route, Infinity))).rows, key))
    );
  }

  async inAnyIndex(key: string): Promise<FoundFile | undefined> {
    for (const listing of await this.#noted()) {
      const held = await this.#load(heldOnlyPlan(this.#address(undefined, listing), this.#subject(undefined))).catch(
        () => undefined,
      );
      const found = held && findRow(held.rows, key);
      if (found) return found;
    }
    return undefined;
  }

  realUrlOf(link: string): string {
    return this.#caller.site.realUrlOf(link);
  }

  /** Brings the listing up to an index that a client is about to get, before it can ask for the files. */
  async learn(index: LoadedIndex): Promise<void> {
    const { route } = index;

    const { reply, outcome } = await this.#caller.context.cache.load(
      await this.#plan(route, index.askedAtMs, index),
      this.#call,
    );
    closeBody(reply.body);
    if (route.noted && reply.status === 200) await this.#note(route.listing ?? route.path, outcome.result === 'miss');
  }

  async forget({ name, listing, path }: IndexRoute): Promise<void> {
    const { cache } = this.#caller.context;
    const address = this.#address(name, listing ?? path);
    if (await cache.peek(address)) await cache.delete(address);
  }

  #subject(name: string | undefined): CachePlan['subject'] {
    const { site } = this.#caller;
    return { protocol: site.registry.name, repository: site.repositoryOf(name) };
  }

  #address(name: string | undefined, listing: string): EntryAddress {
    const download = registryDownload(this.#caller, name, listing);
    return {
      ...addressOf(download, download.credential, 'listing-1'),
      lifetime: download.credential ? 'fixed' : 'digest',
    };
  }

  async #load(plan: CachePlan): Promise<{ rows: Buffer; current: boolean }> {
    let id = '';
    const present = (head: EntryHead, bodyId: string): EntryHead['headers'] => {
      id = bodyId;
      return head.headers;
    };
    const { reply, outcome } = await this.#caller.context.cache.load({ ...plan, present }, this.#call);
    if (reply.status !== 200) {
      const body = await collectBody(reply.body, MAX_REFUSAL_BYTES).catch(() => NO_BYTES);
      throw new IndexRefusal({
        ...reply,
        headers: filterHeaders(reply.headers, (name) => name !== 'content-length'),
        body,
      });
    }
    const known = largeListings.get(id);
    if (known) closeBody(reply.body);
    const rows = known ?? (await collectBody(reply.body, MAX_INDEX_BYTES));
    if (id && rows.length > MIB / 4) largeListings.set(id, rows);
    return { rows, current: outcome.result !== 'hit' };
  }

  /** A listing of an index that was asked for before `sinceMs` is stale. It is made of `given`, or else of the registry's. */
  async #plan(route: IndexRoute, sinceMs: number, given?: LoadedIndex): Promise<CachePlan> {
    const { cache } = this.#caller.context;
    const address = this.#address(route.name, route.listing ?? route.path);
    const hasLogin = address.lifetime !== 'digest';
    // The anonymous listing has no epoch in its key, so it notes the one that writes and purges change.
    const { id: epoch } = await cache.keyOf({ scope: address.scope, key: [], lifetime: 'mutable' });

    const open: Source['open'] = async ({ signal, validators }) => {
      const index = given ?? (await loadIndex(this.#caller, route, { signal }));
      try {
        if (index.status !== 200) return index.takeReply();
        const headers = { 'x-asked-at': String(index.askedAtMs), 'x-stamp': index.stamp.split(' ')[1] ?? '' };
        if (validators['x-stamp'] === headers['x-stamp']) return { status: 304, headers, body: NO_BYTES };
        const { files } = await index.outline();
        return files
          ? { status: 200, headers, body: bodyStream(rowsOf(index, files), () => {}) }
          : { status: 204, headers: {}, body: NO_BYTES };
      } finally {
        if (!given) index.close();
      }
    };
    return {
      kind: 'cache',
      address,
      holds: 'record',
      subject: this.#subject(route.name),
      access: undefined,
      // A caller who can be given the public file does not wait for a registry that is out.
      inOutage: async () =>
        !given && hasLogin && (await isAlikeForAll(this.#caller, route.name)) ? REGISTRY_OUT : undefined,
      freshness: {
        joinWindowMs: -1,
        batched: !given,
        awaitWindowMs: Number.MAX_SAFE_INTEGER,
        judge({ headers, notes, checkedAtMs }, nowMs) {
          const current = notes.epoch === epoch && nowMs - checkedAtMs < cache.limits.maxTtlMs;
          return current && Number(headers['x-asked-at']) >= sinceMs ? 'fresh' : 'stale';
        },
        survivesOutage: () => !given,
        revalidation: { validators: ({ headers }) => headers, renew: ({ headers }) => ({ headers, notes: { epoch } }) },
      },
      source: {
        kind: 'source',
        open,
        admit: ({ status, headers }) =>
          status === 200 ? { status, headers, notes: { epoch } } : { declined: 'origin-status' },
        checksAccess: true,
        recordable: false,
      },
    };
  }

  /** The latest first. */
  async #noted(): Promise<string[]> {
    const entry = await readEntry(
      this.#caller.context.cache,
      this.#address(undefined, 'noted'),
      this.#subject(undefined),
      MIB,
    );
    return entry ? JSON.parse(entry.body.toString()) : [];
  }

  #note(listing: string, changed: boolean): Promise<void> {
    return notedLocks.run(this.#caller.site.target.url, async () => {
      const noted = await this.#noted();
      if (!changed && noted.includes(listing)) return;
      const body = Buffer.from(JSON.stringify([...new Set([listing, ...noted])].slice(0, MAX_NOTED_INDEXES)));
      // Without room for it, the files are revalidated.
      await this.#caller.context.cache
        .put(this.#address(undefined, 'noted'), { status: 200, headers: {} }, body)
        .catch(() => {});
    });
  }
}
