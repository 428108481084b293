/**
 * An index as the registry gave it to one login. Listings and rewritten copies are made from this entry.
 *
 * A new body is read through before any of it is passed on. What that finds is remembered for a moment under the body's
 * stamp, so the callers of one fill share one reading; anyone later reads the stored body again.
 */
import { randomUUID } from 'node:crypto';
import { LRUCache } from 'lru-cache';
import { copiesOf, gzipStream, isGzipped } from '../../../base/compression.ts';
import {
  type Body,
  bodyStream,
  closeBody,
  contentLength,
  filterHeaders,
  type HeaderMap,
  isEncoded,
  mediaType,
  type Reply,
} from '../../../base/http.ts';
import { MINUTE_MS } from '../../../base/units.ts';
import type { Answer, CachePlan, Call, Outcome } from '../../../engine/plan.ts';
import { digestVerifier } from '../../digest-verifier.ts';
import type { Download, DownloadReply } from '../download.ts';
import { FOR_GOOD } from '../lifetimes.ts';
import { storedPlan } from '../stored.ts';
import { type RegistryCaller, registryDownload } from './caller.ts';
import { plainBytes, withWholeIndex } from './index-bytes.ts';
import {
  indexSlices,
  indexTooLarge,
  isMalformed,
  MAX_INDEX_BYTES,
  MAX_LISTED_FILES,
  malformedIndex,
} from './index-text.ts';
import type { IndexRoute, IndexSource, Outline } from './registry.ts';

/** Stored with a body and shown to no client: when it was asked for, a random id, and the path that it was found at. */
const STAMP = 'x-cachew-index';
const KEPT_HEADERS = /^(content-(type|encoding)|etag|last-modified|date)$/;

/** `undefined` stands for a malformed index. */
type Reading = Outline | undefined;

const beingRead = new Map<string, Promise<Reading>>();
const justRead = new LRUCache<string, { readonly reading: Reading }>({
  maxSize: MAX_LISTED_FILES,
  sizeCalculation: ({ reading }) => 100 + (reading?.files?.length ?? 0),
  ttl: MINUTE_MS / 2,
  ttlAutopurge: true,
});

function sourceOf({ site }: RegistryCaller, route: IndexRoute, headers: HeaderMap, body: Buffer): IndexSource {
  const url = site.target.url + route.path;
  const finalUrl = headers[STAMP]?.split(' ')[2] ?? url;
  return {
    bytes: plainBytes(body, headers),
    mediaType: mediaType(headers),
    registryUrl: site.target.url,
    url,
    finalUrl,
  };
}

async function readOutline({ format }: IndexRoute, source: IndexSource): Promise<Reading> {
  try {
    if (format) return await format.read(source);
    for await (const _ of source.bytes);
    return { files: undefined };
  } catch (error) {
    if (isMalformed(error)) return undefined;
    throw error;
  }
}

function remember(stamp: string, pending: Promise<Reading>): Promise<Reading> {
  beingRead.set(stamp, pending);
  void pending
    .then(
      (reading) => justRead.set(stamp, { reading }),
      () => {},
    )
    .then(() => beingRead.delete(stamp));
  return pending;
}

/** Answers at once, so that a long download does not count as the origin's silence. */
function checkedReply(
  caller: RegistryCaller,
  route: IndexRoute,
  reply: DownloadReply,
  askedAtMs: number,
): DownloadReply {
  if ((contentLength(reply.headers) ?? 0) > MAX_INDEX_BYTES) {
    closeBody(reply.body);
    throw indexTooLarge();
  }
  const finalUrl = reply.redirects.slice(-1).map((url) => url.replace(/\?.*/, ''));
  const stamp = [askedAtMs, randomUUID(), ...finalUrl].join(' ');
  const compresses = !route.packed && !isEncoded(reply.headers);
  const headers = {
    ...filterHeaders(reply.headers, (name) => KEPT_HEADERS.test(name)),
    ...(compresses && { 'content-encoding': 'gzip' }),
    ...(route.lifetime === 'released' && { 'cache-control': FOR_GOOD }),
    [STAMP]: stamp,
  };
  const arriving = compresses ? gzipStream(indexSlices(copiesOf(reply.body))) : reply.body;
  let malformed = false;
  const whole = withWholeIndex(arriving, async (bytes) => {
    const verifier = route.digest && digestVerifier(route.digest.algorithm, route.digest.hex);
    verifier?.push(bytes);
    verifier?.end();
    const readable = isGzipped(headers) || !isEncoded(headers);
    const reading = readable ? await readOutline(route, sourceOf(caller, route, headers, bytes)) : undefined;
    malformed = reading === undefined;
    return { bytes, reading };
  }).finally(() => closeBody(reply.body));
  void remember(
    stamp,
    whole.then(({ reading }) => reading),
  );
  async function* body(): AsyncGenerator<Buffer> {
    yield (await whole).bytes;
  }
  return {
    ...reply,
    headers,
    redirects: route.lifetime === 'released' ? [] : reply.redirects,
    body: bodyStream(body(), () => closeBody(reply.body)),
    verifier: {
      shareable: true,
      push: (chunk) => [chunk],
      end: () => ({ tail: [], declined: malformed ? 'malformed-index' : undefined }),
    },
  };
}

export function indexDownload(caller: RegistryCaller, route: IndexRoute, keepsRedirects = false): Download {
  const download = registryDownload(caller, route.name, caller.site.target.url + route.path, keepsRedirects);
  const { settings, resource, request } = download;
  const accept = route.accept ?? '*/*';
  return {
    ...download,
    request: { ...request, method: 'GET' },
    settings: route.lifetime === 'paired' ? { ...settings, defaultTtl: 0 } : settings,
    resource: `index ${resource} ${accept}`,
    headers: { ...filterHeaders(download.headers, (name) => name !== 'range' && !name.startsWith('if-')), accept },
    async fetch(ask) {
      const askedAtMs = Date.now();
      const headers = route.packed ? ask.headers : { ...ask.headers, 'accept-encoding': 'gzip' };
      const reply = await download.fetch({ ...ask, headers });
      if (reply.status === 200) return checkedReply(caller, route, reply, askedAtMs);
      if (reply.status === 304)
        return { ...reply, headers: filterHeaders(reply.headers, (name) => /^(last-modified|date)$/.test(name)) };
      return reply;
    },
  };
}

/** Whoever has one closes it. */
export class LoadedIndex {
  readonly caller: RegistryCaller;
  readonly route: IndexRoute;
  readonly status: number;
  readonly headers: HeaderMap;
  readonly outcome: Outcome;
  /** Tells this body from every other. */
  readonly stamp: string;
  readonly askedAtMs: number;
  #body: Body | undefined;

  constructor(caller: RegistryCaller, route: IndexRoute, { reply, outcome }: Answer) {
    this.caller = caller;
    this.route = route;
    this.status = reply.status;
    this.headers = reply.headers;
    this.outcome = outcome;
    this.stamp = reply.headers[STAMP] ?? '';
    this.askedAtMs = Number.parseInt(this.stamp, 10);
    this.#body = reply.body;
  }

  /** The body has not been read through yet, or was just now. */
  get isNew(): boolean {
    return beingRead.has(this.stamp) || justRead.has(this.stamp) || /^(miss|collapsed|pass)$/.test(this.outcome.result);
  }

  /** Throws `malformedIndex`, or whatever broke the download. */
  async outline(): Promise<Outline> {
    const known = justRead.get(this.stamp);
    const read = (): Promise<Reading> => this.withSource((source) => readOutline(this.route, source));
    const reading = known ? known.reading : await (beingRead.get(this.stamp) ?? remember(this.stamp, read()));
    if (!reading) throw malformedIndex('of the form that its clients read');
    return reading;
  }

  withSource<T>(work: (source: IndexSource) => Promise<T>): Promise<T> {
    const body = this.#body as Body;
    return withWholeIndex(body, (bytes) => {
      this.#body = bytes;
      return work(sourceOf(this.caller, this.route, this.headers, bytes));
    }).finally(() => closeBody(body));
  }

  /** Hands the body over. */
  takeReply(): Reply {
    const body = this.#body as Body;
    this.#body = undefined;
    return { status: this.status, headers: filterHeaders(this.headers, (name) => name !== STAMP), body };
  }

  close(): void {
    if (this.#body) closeBody(this.#body);
  }
}

export function rawIndexPlan(download: Download): CachePlan {
  return { ...storedPlan(download), holds: 'listing' };
}

export async function loadIndex(caller: RegistryCaller, route: IndexRoute, call: Call): Promise<LoadedIndex> {
  return new LoadedIndex(
    caller,
    route,
    await caller.context.cache.load(rawIndexPlan(indexDownload(caller, route)), call),
  );
}
