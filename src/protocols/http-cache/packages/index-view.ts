/** An index with its links led through the cache and its youngest files hidden. It is stored until the registry's changes. */
import { buffer } from 'node:stream/consumers';
import { gzipStream } from '../../../base/compression.ts';
import { CacheError } from '../../../base/errors.ts';
import { sha256Hex } from '../../../base/hash.ts';
import { KIB } from '../../../base/units.ts';
import type { CachePlan, Call } from '../../../engine/plan.ts';
import { addressOf } from '../stored.ts';
import { linkAtCache } from './links.ts';
import { indexDownload, type LoadedIndex, loadIndex } from './loaded-index.ts';
import type { IndexView, ListedFile } from './registry.ts';

const WRITE_CHARACTERS = 64 * KIB;

/** zlib takes a turn of the event loop for each piece, however small. */
async function* joined(pieces: AsyncIterable<string>): AsyncGenerator<string> {
  let text = '';
  for await (const piece of pieces) {
    text += piece;
    if (text.length < WRITE_CHARACTERS) continue;
    yield text;
    text = '';
  }
  yield text;
}

function isDated(files: readonly ListedFile[]): boolean {
  return files.some(({ publishedMs }) => publishedMs !== undefined);
}

async function publicationDates(
  index: LoadedIndex,
  files: readonly ListedFile[],
  call: Call,
): Promise<Map<string, number | undefined>> {
  let dated = files;
  if (!isDated(files) && index.route.datedBy) {
    const other = await loadIndex(index.caller, index.route.datedBy, call);
    try {
      dated = other.status === 200 ? ((await other.outline()).files ?? []) : [];
    } finally {
      other.close();
    }
  }
  if (isDated(dated) || files.length === 0) return new Map(dated.map(({ url, publishedMs }) => [url, publishedMs]));
  const text = 'minimum-age is set, and the registry does not say when these versions were published';
  throw new CacheError('undated-index', text, { status: 502 });
}

/** A file with no date among dated ones is hidden too. `untilMs` is when the first of the others comes of age. */
async function youngFiles(
  index: LoadedIndex,
  files: readonly ListedFile[],
  call: Call,
): Promise<{ hidden: Set<string>; untilMs: number }> {
  const { minimumAge } = index.caller.site.settings;
  const young = { hidden: new Set<string>(), untilMs: Infinity };
  if (!minimumAge) return young;
  const dates = await publicationDates(index, files, call);
  const nowMs = Date.now();
  for (const { url } of files) {
    const ofAgeMs = (dates.get(url) ?? Infinity) + minimumAge;
    if (ofAgeMs <= nowMs) continue;
    young.hidden.add(url);
    young.untilMs = Math.min(young.untilMs, ofAgeMs);
  }
  return young;
}

/** `undefined` if the client gets the index as it is. `prefix` is the registry's URL at the cache, if links are to lead there. */
export function viewPlan(index: LoadedIndex, prefix: string | undefined): CachePlan | undefined {
  const { caller, route, stamp } = index;
  const { site } = caller;
  const { format } = route;
  const rewrite = format?.rewrite?.bind(format);
  if (!rewrite || !(prefix || site.settings.minimumAge)) return undefined;
  const download = indexDownload(caller, route);
  let untilMs = Infinity;
  return {
    kind: 'cache',
    address: addressOf(download, download.credential, 'view-1', prefix ?? '', String(site.settings.minimumAge ?? 0)),
    holds: 'record',
    // With no repository, making it does not count as an answer from an origin that may be silent.
    subject: { protocol: download.subject.protocol, repository: undefined },
    access: undefined,
    freshness: {
      joinWindowMs: Infinity,
      judge: ({ notes }, nowMs) =>
        notes.stamp !== stamp ? 'mismatch' : nowMs < Number(notes.untilMs) ? 'fresh' : 'stale',
      survivesOutage: () => false,
    },
    source: {
      kind: 'source',
      checksAccess: true,
      recordable: false,
      async open({ signal }) {
        const { files = [] } = await index.outline();
        const young = await youngFiles(index, files, { signal });
        untilMs = young.untilMs;
        const view: IndexView = {
          prefix,
          hidden: young.hidden,
          linkTo: (url) => prefix && linkAtCache(site, prefix, route, url),
        };
        const body = await index.withSource((source) => buffer(gzipStream(joined(rewrite(source, files, view)))));
        const type = index.headers['content-type'];
        const etag = `"${sha256Hex(body).slice(0, 32)}"`;
        return {
          status: 200,
          headers: { ...(type && { 'content-type': type }), 'content-encoding': 'gzip', etag },
          body,
        };
      },
      admit: ({ status, headers }) => ({ status, headers, notes: { stamp, untilMs: String(untilMs) } }),
    },
  };
}
