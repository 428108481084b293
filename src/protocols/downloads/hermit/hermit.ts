import { CacheError, toCacheError } from '../../../base/errors.ts';
import { hashParts } from '../../../base/hash.ts';
import type { HeaderMap } from '../../../base/http.ts';
import { type DownloadSettings, downloadSettings, settingsOf } from '../../../config/blocks/downloads.ts';
import type { Origin } from '../../../origin/origins.ts';
import {
  type Download,
  ENTRY_VERSION,
  fileDownload,
  LOGINS_NEVER,
  withLoginWithheld,
} from '../../http-cache/download.ts';
import { downloadPlan } from '../../http-cache/http-cache.ts';
import { downloadName } from '../../http-cache/names.ts';
import { readOnlyMatch } from '../../http-cache/read-only.ts';
import type { Strategy } from '../../http-cache/strategy.ts';
import type { Protocol, ProtocolContext } from '../../protocol.ts';
import { githubReleases, githubReleasesStrategy } from '../github-releases/github-releases.ts';

/** Hermit updates a channel when the ETag changes, and never if there is none. */
function withEtag(headers: HeaderMap): HeaderMap {
  const modified = headers['last-modified'];
  return headers.etag || !modified ? headers : { ...headers, etag: `W/"${hashParts([modified]).slice(0, 32)}"` };
}

/** An origin that is listed for its git repositories or images is not thereby open at every path. */
function isOpened(origin: Origin | undefined): boolean {
  return origin?.config?.hermit === true;
}

function explainPrivateAddress(thrown: unknown): never {
  if (toCacheError(thrown).code !== 'private-address') throw thrown;
  const message = 'this leads to a private address, which /hermit reaches only for an origin block with hermit = true';
  throw new CacheError('private-address', message, { status: 403 });
}

function withLoginFor({ config }: Origin, download: Download): Download {
  if (!config) return withLoginWithheld(download, 'it has no origin block');
  return config.logins === 'never' ? withLoginWithheld(download, LOGINS_NEVER) : download;
}

/** `/hermit/{host}/{path…}`: any file at a public address, or at an origin with `hermit = true`. */
function hermitProtocol(context: ProtocolContext, settings: DownloadSettings): Protocol {
  const [releases] = settingsOf(context.config, githubReleasesStrategy).map((each) => githubReleases(context, each));
  return {
    match(request) {
      if (request.inPlace || request.segments[0] !== 'hermit') return undefined;
      const [, host = '', ...segments] = request.segments;
      const origin = context.origins.byHost(host);
      if (!origin) {
        throw new CacheError('bad-host', 'a Hermit URL must look like /hermit/{host}/{path}', { status: 400 });
      }
      const asset = releases?.matchAsset(request, origin, segments);
      if (asset) return asset;
      const subject = { protocol: 'hermit', repository: downloadName(origin, segments) };
      const url = `${origin.url}/${request.path.split('/').slice(3).join('/')}`;
      return readOnlyMatch(request, { origin, ...subject }, () => {
        const mount = { url: origin.url, path: request.path.split('/', 3).join('/') };
        const file = fileDownload(context, request, {
          subject,
          settings,
          url,
          query: request.query,
          trusts: isOpened,
          mount,
        });
        return downloadPlan({
          present: withEtag,
          ...withLoginFor(origin, { ...file, fetch: (ask) => file.fetch(ask).catch(explainPrivateAddress) }),
          // What an opened origin gave is out of reach once it is closed again.
          resource: `${ENTRY_VERSION} ${isOpened(origin) ? 'opened' : 'public'} ${url}`,
        });
      });
    },
  };
}

export const hermitStrategy: Strategy<DownloadSettings> = {
  name: 'hermit',
  block: () => downloadSettings,
  onByDefault: true,
  reservedName: 'hermit',
  protocol: hermitProtocol,
};
