/** `/admin`. The policy has decided who may come here; this keeps other sites from using an operator's browser. */

import { CacheError } from '../base/errors.ts';
import { jsonReply, mediaType, textReply } from '../base/http.ts';
import { KIB } from '../base/units.ts';
import { type Plan, replyPlan } from '../engine/plan.ts';
import type { CacheRequest } from '../engine/request.ts';
import { bytesOf } from '../engine/request.ts';
import { refuseOtherSites } from '../protocols/other-sites.ts';
import type { Protocol } from '../protocols/protocol.ts';
import { RANGES, type Range } from '../telemetry/history.ts';
import type { OperationsContext } from './context.ts';
import { consulting, explainPlainly, ownRoute, requireJson, requireMethod } from './own-route.ts';
import { statusPage } from './page/page.ts';
import { purgeAll } from './purge.ts';
import { purgeScopesOf } from './purge-target.ts';
import type { StatusReport } from './status-report.ts';

const MAX_PURGE_BODY_BYTES = 32 * KIB;
const NO_STORE = { 'cache-control': 'no-store' };

function rangeOf({ query }: CacheRequest): Range {
  const range = new URLSearchParams(query).get('range') ?? '1h';
  if (Object.hasOwn(RANGES, range)) return range as Range;
  throw new CacheError('bad-range', `range must be one of ${Object.keys(RANGES).join(', ')}`, { status: 400 });
}

function purgePlan(context: OperationsContext, request: CacheRequest): Plan {
  requireMethod(request, 'POST');
  // No form can send this type, which guards a browser too old to send `Origin`.
  if (mediaType(request.headers) !== 'application/json')
    throw new CacheError('bad-body', 'the Content-Type must be application/json', { status: 415 });
  return {
    kind: 'read-body',
    limitBytes: MAX_PURGE_BODY_BYTES,
    async next(body) {
      const url = (requireJson(await bytesOf(body)) as { url?: unknown } | null)?.url;
      if (typeof url !== 'string') throw new CacheError('bad-body', 'the body must be {"url": "…"}', { status: 400 });
      const scopes = purgeScopesOf(context, url, request.baseUrl);
      return consulting(async () => replyPlan('purge', jsonReply(200, await purgeAll(context, scopes), NO_STORE)));
    },
  };
}

export function adminProtocol(context: OperationsContext, report: (range: Range) => Promise<StatusReport>): Protocol {
  function plan(request: CacheRequest): Plan {
    refuseOtherSites(request);
    const route = request.segments.slice(1).join('/');
    if (route === 'purge') return purgePlan(context, request);
    if (route !== '' && route !== 'status')
      throw new CacheError('unknown-path', 'there are only /admin, /admin/status and /admin/purge', { status: 404 });
    requireMethod(request, 'GET');
    const range = rangeOf(request);
    return consulting(async () => {
      const status = await report(range);
      return replyPlan('status', route === '' ? statusPage(status) : jsonReply(200, status, NO_STORE));
    });
  }

  const hasToken = context.config.adminToken !== undefined;
  return {
    match(request) {
      if (request.segments[0] !== 'admin' || request.inPlace) return undefined;
      const match = ownRoute('admin', request, () => plan(request));
      return {
        ...match,
        denialHint: hasToken
          ? 'Send admin-token: set CACHEW_AUTHORIZATION="Bearer TOKEN", or in a browser give it as the password.'
          : 'Set admin-token in the config to let in an operator who is remote or behind a proxy.',
        explain: (error) =>
          error.code === 'denied' && hasToken
            ? textReply(401, `cachew: ${error.message}`, {
                'www-authenticate': 'Basic realm="cachew", charset="UTF-8"',
              })
            : explainPlainly(error),
      };
    },
  };
}
