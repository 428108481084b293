import { sha256Hex } from '../../../base/hash.ts';
import type { Plan } from '../../../engine/plan.ts';
import type { CacheRequest } from '../../../engine/request.ts';
import type { OperatorCredential } from '../../../origin/credentials.ts';
import { defaultApiUrl } from '../../../origin/github-app.ts';
import type { Origin } from '../../../origin/origins.ts';
import { anonymous, fileDownload } from '../../http-cache/download.ts';
import { downloadName, locate } from '../../http-cache/names.ts';
import { readOnlyMatch } from '../../http-cache/read-only.ts';
import type { Strategy } from '../../http-cache/strategy.ts';
import type { Match, Protocol, ProtocolContext } from '../../protocol.ts';
import { actionOf, relayPlan } from '../../relay.ts';
import { ReleasesApi } from './api.ts';
import { type AssetPath, formatAssetPath, parseAssetPath } from './asset-path.ts';
import { privateAssetPlan } from './private-asset.ts';
import { type AssetSource, publicAssetPlan } from './public-asset.ts';
import { type GithubReleasesConfig, githubReleasesBlock } from './settings.ts';

export interface GithubReleases extends Protocol {
  /** For another protocol that has found the origin and the path there, so that both share one entry. */
  matchAsset(request: CacheRequest, origin: Origin, segments: readonly string[]): Match | undefined;
}

/** `/{host}/{owner}/{repo}/releases/…`, and the same path in place. */
export function githubReleases(context: ProtocolContext, config: GithubReleasesConfig): GithubReleases {
  const { origins } = context;
  const hosts = config.hosts.map((host) => origins.byHost(host)?.name);

  function apiUrlOf(origin: Origin): string {
    const configured = config.apiUrl ?? origin.config?.githubApp.find(({ apiUrl }) => apiUrl)?.apiUrl;
    const sibling = origins.byHost(`api.${origin.name}`);
    if (configured) return configured;
    return sibling?.config ? sibling.url : defaultApiUrl(origin);
  }

  // What a token has proved must not pass to one that a reload puts in its place.
  const lentId = `operator github-releases ${sha256Hex(config.token ?? '')}`;

  function lentFor(origin: Origin, name: string, { owner }: AssetPath): OperatorCredential | undefined {
    if (config.lend && config.privateOrgs.includes(owner.toLowerCase())) {
      return { id: lentId, authorization: async () => `Bearer ${config.token}` };
    }
    return context.credentials.forLending(origin, name);
  }

  function plan(request: CacheRequest, origin: Origin, name: string, asked: AssetPath): Plan {
    const subject = { protocol: 'github-releases', repository: name };
    const { authorization, cookie } = request.headers;
    // A browser's session opens private assets at the origin itself, and means nothing to the API.
    if (request.inPlace && cookie && !authorization) {
      return relayPlan(context.client, request, { url: origin.url + request.path, subject }, 'browser-session');
    }
    const downloadAt: AssetSource['downloadAt'] = (path) => {
      const download = fileDownload(context, request, {
        subject,
        settings: config,
        url: origin.url + formatAssetPath(path),
      });
      const folded = { ...path, owner: path.owner.toLowerCase(), repository: path.repository.toLowerCase() };
      // With a token, the public URL can answer with a redirect that then fails.
      return { ...anonymous(download), resource: origin.url + formatAssetPath(folded) };
    };
    const api = new ReleasesApi(downloadAt(asked), origin, apiUrlOf(origin), asked);
    const source: AssetSource = { origin, api, downloadAt };
    const own = request.inPlace || origin.config?.logins !== 'never' ? authorization : undefined;
    const login = own
      ? { id: JSON.stringify([own]), followsRenames: !context.config.opa, authorization: async () => own }
      : lentFor(origin, name, asked);
    return login ? privateAssetPlan(source, asked, login) : publicAssetPlan(source, asked);
  }

  const matchAsset: GithubReleases['matchAsset'] = (request, origin, segments) => {
    const asked = hosts.includes(origin.name) ? parseAssetPath(segments) : undefined;
    if (!asked) return undefined;
    const repository = downloadName(origin, [asked.owner, asked.repository]);
    const about = { protocol: 'github-releases', repository, origin };
    return readOnlyMatch(request, about, () => plan(request, origin, repository, asked));
  };

  return {
    matchAsset,
    match(request) {
      const { inPlace, segments, method } = request;
      if (inPlace) return actionOf(method) === 'read' ? matchAsset(request, inPlace, segments) : undefined;
      const origin = segments.includes('releases') ? origins.byHost(segments[0] ?? '') : undefined;
      return origin && matchAsset(request, origin, segments.slice(1));
    },
  };
}

export const githubReleasesStrategy: Strategy<GithubReleasesConfig> = {
  name: 'github-releases',
  block: () => githubReleasesBlock,
  onByDefault: true,
  urls: ({ apiUrl }) => [apiUrl],
  lends: ({ lend }) => lend,
  protocol: githubReleases,
  purgeNames(_settings, { url }, origins) {
    const at = url && locate(origins, url.href);
    const asset = at && parseAssetPath(at.segments);
    return at && asset ? [downloadName(at.origin, [asset.owner, asset.repository])] : [];
  },
};
