/** The two calls of GitHub's REST API that a release asset needs. */
import { z } from 'zod';
import { CacheError } from '../../../base/errors.ts';
import { closeBody, collectBody, type Reply } from '../../../base/http.ts';
import { MIB } from '../../../base/units.ts';
import { movedRepositoryId } from '../../../origin/github-app.ts';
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
      url: z.string().nullish(),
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
  /** `owner/repository` as it is named now, if that is not the name that was asked for. Empty if the API did not say. */
  readonly movedTo?: string | undefined;
}

/** GitHub's own download URLs take a name in any case, and scripts rely on it, as with `$(uname -s)`. */
export function findAsset(assets: readonly Asset[], file: string): Asset | undefined {
  return (
    assets.find(({ name }) => name === file) ?? assets.find(({ name }) => name.toLowerCase() === file.toLowerCase())
  );
}

export async function readAssets(release: Reply, moved = false): Promise<Asset[]> {
  const text = (await collectBody(release.body, MAX_RELEASE_BYTES)).toString();
  try {
    return releaseSchema.parse(JSON.parse(text)).assets.map((asset) => ({
      id: asset.id,
      name: asset.name,
      sizeBytes: asset.size,
      sha256: /^sha256:([0-9a-f]{64})$/i.exec(asset.digest ?? '')?.[1],
      updatedAt: asset.updated_at ?? undefined,
      movedTo: moved ? (/\/repos\/([\w.-]+\/[\w.-]+)\/releases\//.exec(asset.url ?? '')?.[1] ?? '') : undefined,
    }));
  } catch (cause) {
    throw new CacheError('bad-release', "the API's answer is no release; check api-url", { status: 502, cause });
  }
}

/** The API of one repository. */
export class ReleasesApi {
  readonly #download: Download;
  readonly #apiUrl: string;
  readonly #byName: string;
  readonly #referredByOrigin: true | undefined;
  #movedTo: number | undefined;

  /** The API of a listed origin may be reached without an origin block of its own. */
  constructor(download: Download, origin: Origin, apiUrl: string, { owner, repository }: AssetPath) {
    this.#download = download;
    this.#apiUrl = apiUrl;
    this.#byName = `repos/${owner}/${repository}`;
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

  /** The API has said that the repository goes by another name now. */
  get moved(): boolean {
    return this.#movedTo !== undefined;
  }

  /** A token follows one redirect, to the number of a renamed repository at this API, and no other. */
  async #get(path: string, accept: string, ask: DownloadRequest): Promise<DownloadReply> {
    const { context, subject } = this.#download;
    const askedOf = this.#movedTo;
    const url = `${this.#apiUrl}/${askedOf === undefined ? this.#byName : `repositories/${askedOf}`}/releases/${path}`;
    const reply = await context.client.fetch({
      ...ask,
      // The API refuses a request that names no user agent.
      headers: { 'user-agent': 'cachew', ...ask.headers, accept },
      url,
      subject,
      followRedirects: (next) => {
        this.#movedTo ??= movedRepositoryId(this.#apiUrl, next);
        return this.#movedTo === askedOf;
      },
      referredByOrigin: this.#referredByOrigin,
    });
    if (this.#movedTo === askedOf) return { ...reply, headers: onlyAboutTheFile(reply.headers) };
    closeBody(reply.body);
    return this.#get(path, accept, ask);
  }
}
