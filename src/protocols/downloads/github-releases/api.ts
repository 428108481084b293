/** The two calls of GitHub's REST API that a release asset needs. */
import { z } from 'zod';
import { CacheError } from '../../../base/errors.ts';
import { collectBody, type HeaderMap, type Reply } from '../../../base/http.ts';
import { MIB } from '../../../base/units.ts';
import type { Origin } from '../../../origin/origins.ts';
import type { Download, DownloadReply, DownloadRequest } from '../../http-cache/download.ts';
import { onlyAboutTheFile } from '../../http-cache/headers.ts';
import type { AssetPath } from './asset-path.ts';

/** A release has at most 1,000 assets, and the API spends about 2 KB on each. */
const MAX_RELEASE_BYTES = 8 * MIB;

const releaseSchema = z.object({
  assets: z.array(
    z.object({
      id: z.int(),
      name: z.string(),
      size: z.int().nonnegative().optional(),
      digest: z.string().nullish(),
      updated_at: z.string().nullish(),
    }),
  ),
});

export interface Asset {
  readonly id: number;
  readonly name: string;
  readonly sizeBytes: number | undefined;
  /** GitHub has none for older assets. */
  readonly sha256: string | undefined;
  readonly updatedAt: string | undefined;
}

export async function readAssets(release: Reply): Promise<Asset[]> {
  const text = (await collectBody(release.body, MAX_RELEASE_BYTES)).toString();
  try {
    return releaseSchema.parse(JSON.parse(text)).assets.map((asset) => ({
      id: asset.id,
      name: asset.name,
      sizeBytes: asset.size,
      sha256: /^sha256:([0-9a-f]{64})$/i.exec(asset.digest ?? '')?.[1],
      updatedAt: asset.updated_at ?? undefined,
    }));
  } catch (cause) {
    throw new CacheError('bad-release', "the API's answer is no release; check api-url", { status: 502, cause });
  }
}

/** The API of one repository. */
export class ReleasesApi {
  readonly #download: Download;
  readonly #releasesUrl: string;
  readonly #referredByOrigin: true | undefined;

  /** The API of a listed origin may be reached without an origin block of its own. */
  constructor(download: Download, origin: Origin, apiUrl: string, { owner, repository }: AssetPath) {
    this.#download = download;
    this.#releasesUrl = `${apiUrl}/repos/${owner}/${repository}/releases`;
    this.#referredByOrigin = origin.config && true;
  }

  release(tag: string | undefined, ask: DownloadRequest): Promise<DownloadReply> {
    const path = tag === undefined ? 'latest' : `tags/${encodeURIComponent(tag)}`;
    return this.#get(path, 'application/vnd.github+json', ask);
  }

  /** The URL is made here, and not taken from the release, so a token goes to no host but the API's. */
  content({ id }: Asset, ask: DownloadRequest): Promise<DownloadReply> {
    return this.#get(`assets/${id}`, 'application/octet-stream', ask);
  }

  async #get(path: string, accept: string, ask: DownloadRequest): Promise<DownloadReply> {
    const { context, subject } = this.#download;
    // The API refuses a request that names no user agent.
    const headers: HeaderMap = { 'user-agent': 'cachew', ...ask.headers, accept };
    const url = `${this.#releasesUrl}/${path}`;
    const referredByOrigin = this.#referredByOrigin;
    const reply = await context.client.fetch({
      ...ask,
      headers,
      url,
      subject,
      followRedirects: true,
      referredByOrigin,
    });
    // GitHub reports a spent rate limit as 403, which must not pass for a refusal of the caller.
    const limited =
      reply.status === 403 && (reply.headers['x-ratelimit-remaining'] === '0' || 'retry-after' in reply.headers);
    return { ...reply, status: limited ? 429 : reply.status, headers: onlyAboutTheFile(reply.headers) };
  }
}
