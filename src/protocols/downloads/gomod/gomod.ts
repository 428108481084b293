import { normalizeHost } from '../../../base/address.ts';
import { textReply } from '../../../base/http.ts';
import { type Plan, replyPlan } from '../../../engine/plan.ts';
import type { CacheRequest } from '../../../engine/request.ts';
import { fileDownload, withLentCredential } from '../../http-cache/download.ts';
import { downloadPlan } from '../../http-cache/http-cache.ts';
import { immutableDownload } from '../../http-cache/lifetimes.ts';
import { locate, segmentsOf } from '../../http-cache/names.ts';
import { readOnlyMatch } from '../../http-cache/read-only.ts';
import type { Strategy } from '../../http-cache/strategy.ts';
import type { Match, Protocol, ProtocolContext } from '../../protocol.ts';
import { ChecksumDatabases } from './checksum-database.ts';
import { recognizerOf } from './immutable.ts';
import { forPrivateProxy, forPublicProxy } from './logins.ts';
import { moduleMount, moduleName, parseChecksumPath, parseModulePath, privateMatcher } from './module-path.ts';
import { type GomodConfig, gomodBlock } from './settings.ts';

const NO_PROXY = 'strategy gomod has no upstream; set its proxy key';
const NOT_GOPROXY = 'this is no path of the GOPROXY protocol';
const PRIVATE = 'this module is in private-paths; name it in GOPRIVATE, or end GOPROXY with ",direct"';

/** Go tries the next entry of `GOPROXY` after a 404, and prints its text if there is none. */
function notFound(request: CacheRequest, reason: string, text: string): Match {
  const about = { protocol: 'gomod', repository: undefined, origin: undefined };
  return readOnlyMatch(request, about, () => replyPlan(reason, textReply(404, `cachew: ${text}`)));
}

/** `/gomod/…`: a GOPROXY in front of another. Every status of the upstream reaches Go as it is. */
function gomodProtocol(context: ProtocolContext, config: GomodConfig): Protocol {
  const { origins } = context;
  const publicProxy = config.proxy === undefined ? undefined : locate(origins, config.proxy);
  const privateProxy = config.privateProxy === undefined ? undefined : locate(origins, config.privateProxy);
  const databases = publicProxy && new ChecksumDatabases(context, config, publicProxy);
  const isPrivate = privateMatcher(config.privatePaths);

  function matchChecksum(request: CacheRequest, segments: readonly string[]): Match {
    const asked = parseChecksumPath(segments);
    const origin = asked && origins.byHost(asked.database);
    if (!asked || !origin) return notFound(request, 'bad-path', NOT_GOPROXY);
    if (asked.module && isPrivate(asked.module)) {
      return notFound(request, 'private-module', 'this module is in private-paths; name it in GONOSUMDB');
    }
    if (!databases) return notFound(request, 'no-upstream', NO_PROXY);
    const about = { protocol: 'gomod', repository: origin.name, origin };
    return readOnlyMatch(request, about, () => databases.plan(request, origin, asked));
  }

  function matchModule(request: CacheRequest, segments: readonly string[]): Match {
    const asked = parseModulePath(segments);
    if (!asked) return notFound(request, 'bad-path', NOT_GOPROXY);
    const secret = isPrivate(asked.module);
    const proxy = secret ? privateProxy : publicProxy;
    if (!proxy)
      return secret ? notFound(request, 'private-module', PRIVATE) : notFound(request, 'no-upstream', NO_PROXY);
    const subject = { protocol: 'gomod', repository: moduleName(proxy, asked.module) };
    return readOnlyMatch(request, { ...subject, origin: proxy.origin }, (): Plan => {
      const mount = moduleMount(proxy, '/gomod', asked.module);
      const file = fileDownload(context, request, { subject, settings: config, url: proxy.url + asked.path, mount });
      const own = secret ? forPrivateProxy(file, proxy.origin) : forPublicProxy(file, proxy.origin);
      const lent = context.credentials.forLending(proxy.origin, subject.repository);
      const download = withLentCredential(own, lent, 'basic');
      const recognizer = recognizerOf(asked);
      return downloadPlan(recognizer ? immutableDownload(download, recognizer) : download);
    });
  }

  return {
    match(request) {
      if (request.inPlace || request.segments[0] !== 'gomod') return undefined;
      const [, ...segments] = request.segments;
      return segments[0] === 'sumdb' ? matchChecksum(request, segments.slice(1)) : matchModule(request, segments);
    },
    async start() {
      if (!publicProxy) context.log.warn(`${NO_PROXY}, or GOPROXY for the service; until then it answers 404`);
    },
  };
}

export const gomodStrategy: Strategy<GomodConfig> = {
  name: 'gomod',
  block: gomodBlock,
  reservedName: 'gomod',
  urls: ({ proxy, privateProxy }) => [proxy, privateProxy],
  protocol: gomodProtocol,
  /** A module is named by a URL at its proxy, or by its own path. */
  purgeNames(config, { url }, origins) {
    if (!url) return [];
    const { origin, segments } = locate(origins, url.href);
    const ownPath = [normalizeHost(url.host), ...segmentsOf(url.pathname)].join('/');
    return [config.proxy, config.privateProxy].flatMap((proxyUrl) => {
      if (!proxyUrl) return [];
      const proxy = locate(origins, proxyUrl);
      const atProxy =
        origin.name === proxy.origin.name ? parseModulePath(segments.slice(proxy.segments.length)) : undefined;
      return moduleName(proxy, atProxy?.module ?? ownPath);
    });
  },
};
