import { normalizeHost } from '../../base/address.ts';
import { CacheError } from '../../base/errors.ts';
import { goProxyUrl } from '../../config/blocks/downloads.ts';
import { downloadName, locate, segmentsOf } from '../http-cache/names.ts';
import { namespaceOfPath, scopeOfNamespace } from '../objects/names.ts';
import { type ObjectsContext, objectsProtocol } from '../objects/objects.ts';
import type { Protocol, ProtocolContext } from '../protocol.ts';
import { parseAssetPath } from './github-releases/asset-path.ts';
import { githubReleases } from './github-releases/github-releases.ts';
import { gomodProtocol } from './gomod/gomod.ts';
import { moduleName, parseModulePath } from './gomod/module-path.ts';
import { hermitProtocol } from './hermit/hermit.ts';
import { hostProtocols } from './host/host.ts';

/** Releases come first, so that `strategy host "https://github.com"` gets only what they leave. */
export function downloadProtocols(context: ObjectsContext): Protocol[] {
  const { hermit, gomod, githubReleases: releasesConfig } = context.config;
  const releases = releasesConfig && githubReleases(context, releasesConfig);
  const { byOwnHost, byPrefix } = hostProtocols(context);
  return [
    releases,
    ...byOwnHost,
    objectsProtocol(context),
    hermit && hermitProtocol(context, hermit, releases),
    gomod && gomodProtocol(context, gomod),
    ...byPrefix,
  ].filter((protocol) => protocol !== undefined);
}

/**
 * The scopes that may hold what a URL names: a file, the repository of a release asset, a Go module (by a URL at its
 * proxy, or by its own path), or a namespace of objects.
 */
export function purgeScopesOfDownload(
  url: URL | string,
  { config, origins }: Pick<ProtocolContext, 'config' | 'origins'>,
): string[] {
  if (!URL.canParse(String(url))) throw new CacheError('bad-url', 'this is not a URL', { status: 400 });
  const { href, host, pathname } = new URL(url);
  const { origin, segments } = locate(origins, href);
  const scopes = [downloadName(origin, segments)];

  const asset = parseAssetPath(segments);
  if (asset) scopes.push(downloadName(origin, [asset.owner, asset.repository]));
  const namespace = namespaceOfPath(segmentsOf(pathname));
  if (namespace) scopes.push(scopeOfNamespace(namespace));

  const { gomod } = config;
  for (const proxyUrl of gomod ? [goProxyUrl(gomod, process.env.GOPROXY), gomod.privateProxy] : []) {
    if (!proxyUrl) continue;
    const proxy = locate(origins, proxyUrl);
    const atProxy =
      origin.name === proxy.origin.name ? parseModulePath(segments.slice(proxy.segments.length)) : undefined;
    scopes.push(moduleName(proxy, atProxy?.module ?? [normalizeHost(host), ...segmentsOf(pathname)].join('/')));
  }
  return [...new Set(scopes)];
}
