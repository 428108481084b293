/** `GET http://host/path`, as clients send it that cannot be given a CA. The cache fetches it over HTTPS. */
import type { ProxyConfig } from '../../config/blocks/proxy.ts';
import type { Plan } from '../../engine/plan.ts';
import type { CacheRequest } from '../../engine/request.ts';
import { headersForOrigin } from '../../origin/forwarding.ts';
import type { Origin } from '../../origin/origins.ts';
import { ENTRY_VERSION, fetchFile, fileDownload } from '../http-cache/download.ts';
import { unknownHeaders } from '../http-cache/headers.ts';
import { downloadPlan } from '../http-cache/http-cache.ts';
import { downloadName } from '../http-cache/names.ts';
import type { Match, ProtocolContext } from '../protocol.ts';
import { actionOf, relayPlan } from '../relay.ts';

export function absoluteFormMatch(
  context: ProtocolContext,
  settings: ProxyConfig,
  request: CacheRequest,
  origin: Origin,
): Match {
  const subject = { protocol: 'proxy', repository: downloadName(origin, request.segments) };
  const url = origin.url + request.path;
  const action = actionOf(request.method);

  function plan(): Plan {
    if (action === 'write') return relayPlan(context.client, request, { url, subject }, 'write');
    const remote = { subject, settings, url, query: request.query, mount: { url: origin.url, path: '' } };
    const file = fileDownload(context, request, remote);
    // A download leaves such a header out, and the origin's answer might depend on it.
    const unknown = unknownHeaders(headersForOrigin(request.headers), Object.keys(file.headers));
    if (unknown.length > 0 || 'git-protocol' in request.headers)
      return relayPlan(context.client, request, { url, subject }, 'unknown-request');
    return downloadPlan({
      ...file,
      resource: `${ENTRY_VERSION} proxy ${url}`,
      passesHead: true,
      fetch: (ask) => fetchFile(context, request, remote, ask),
    });
  }

  return { ...subject, origin, action, takesOddPaths: true, plan };
}
