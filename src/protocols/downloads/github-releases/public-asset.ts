/** An asset that anyone may have comes from its public URL, since anonymous calls of the API are few. */
import { closeBody } from '../../../base/http.ts';
import { SECOND_MS } from '../../../base/units.ts';
import type { Plan } from '../../../engine/plan.ts';
import type { Origin } from '../../../origin/origins.ts';
import type { Download, DownloadReply, DownloadRequest } from '../../http-cache/download.ts';
import { onlyAboutTheFile, withoutLifetime } from '../../http-cache/headers.ts';
import { downloadPlan } from '../../http-cache/http-cache.ts';
import { factReply, lookUp, refusalPlan } from '../../http-cache/look-up.ts';
import { segmentsOf } from '../../http-cache/names.ts';
import { storedPlan } from '../../http-cache/stored.ts';
import { type Asset, findAsset, type ReleasesApi, readAssets } from './api.ts';
import { type AssetPath, formatAssetPath, parseAssetPath } from './asset-path.ts';

/** Where one request finds the assets of one repository. */
export interface AssetSource {
  readonly origin: Origin;
  readonly api: ReleasesApi;
  /** The anonymous download of a public URL. */
  readonly downloadAt: (path: AssetPath) => Download;
}

/** Less than a caller waits before being served what is stale, so that a silent API cannot hide a new asset. */
const DIGEST_WAIT_MS = 2 * SECOND_MS;

/** An API that is out, slow or rate-limited leaves the download unchecked, as it would be without the cache. */
async function listedAsset(api: ReleasesApi, { tag, file }: AssetPath): Promise<Asset | undefined> {
  try {
    const release = await api.release(tag, { method: 'GET', headers: {}, signal: AbortSignal.timeout(DIGEST_WAIT_MS) });
    if (release.status === 200) return findAsset(await readAssets(release), file);
    closeBody(release.body);
    return undefined;
  } catch {
    return undefined;
  }
}

/** The API is asked only when a body comes, so a revalidation costs it nothing. */
function publicDownload({ api, downloadAt }: AssetSource, path: AssetPath): Download {
  const download = downloadAt(path);
  return {
    ...download,
    async fetch(ask) {
      const reply = await download.fetch(ask);
      if (reply.status !== 200 || !ask.fill) return reply;
      return { ...reply, sha256: (await listedAsset(api, path))?.sha256 };
    },
  };
}

/** The tag that `latest` redirects to, or `null` for an origin that answers in any other way. */
async function askLatestTag(source: AssetSource, latest: AssetPath, ask: DownloadRequest): Promise<DownloadReply> {
  const { context, subject } = source.downloadAt(latest);
  const url = source.origin.url + formatAssetPath(latest);
  const reply = await context.client.fetch({ ...ask, url, subject });
  if (reply.status >= 400) return { ...reply, headers: onlyAboutTheFile(reply.headers) };
  const tagged = parseAssetPath(reply.next ? segmentsOf(reply.next.pathname) : []);
  const same =
    tagged && formatAssetPath({ ...tagged, tag: undefined }).toLowerCase() === formatAssetPath(latest).toLowerCase();
  return factReply(reply, (same && tagged.tag) || null);
}

/** `latest` is resolved first, so that it shares the entry of its tag. */
export function publicAssetPlan(source: AssetSource, path: AssetPath): Plan {
  if (path.tag !== undefined) return downloadPlan(publicDownload(source, path));
  const download = source.downloadAt(path);
  return {
    kind: 'deferred',
    estimate: () => storedPlan(download),
    async next(call) {
      const question = {
        resource: `tag-1 ${download.resource}`,
        ask: (ask: DownloadRequest) => askLatestTag(source, path, ask),
      };
      const found = await lookUp<string | null>(download, question, call);
      if (found.kind === 'refused') return refusalPlan(found.reply);
      const tagged = publicDownload(source, { ...path, tag: found.fact ?? undefined });
      const plan = downloadPlan({ ...tagged, present: withoutLifetime });
      return plan.kind === 'cache' ? { ...plan, foundStale: found.stale } : plan;
    },
  };
}
