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
import { refuseOtherPages } from './own-page.ts';
import { consulting, explainPlainly, ownRoute, requireJson, requireMethod } from './own-route.ts';
import { statusPage } from './page/page.ts';
import type { PurgeCommands } from './purge-commands.ts';
import { spelledAsName } from './purge-target.ts';
import type { StatusReporter } from './status.ts';
import type { StatusQuery } from './status-report.ts';
import { parseWarmOrder } from './warming/order.ts';
import { orderWarming } from './warming/warmer.ts';

const MAX_BODY_BYTES = 32 * KIB;
const LOOKS_LIKE_URL = /^\w+:\/\/|^\w+@[^/]+:|\.git\/?$/;
const NO_STORE = { 'cache-control': 'no-store' };

/** A name may be given as the page shows it, or as a URL that was pasted. */
function queryOf(context: OperationsContext, request: CacheRequest): StatusQuery {
  const parameters = new URLSearchParams(request.query);
  const range = parameters.get('range') ?? '1h';
  if (!Object.hasOwn(RANGES, range))
    throw new CacheError('bad-range', `range must be one of ${Object.keys(RANGES).join(', ')}`, { status: 400 });
  const nameIn = (parameter: string): string | undefined => {
    const text = parameters.get(parameter)?.trim() ?? '';
    return (LOOKS_LIKE_URL.test(text) ? spelledAsName(context, text) : text) || undefined;
  };
  return { range: range as Range, repository: nameIn('repository'), search: nameIn('search') };
}

/** `read` checks the body, and gives the work whose result is the answer. */
function commandPlan(request: CacheRequest, reason: string, read: (body: unknown) => () => Promise<unknown>): Plan {
  requireMethod(request, 'POST');
  // No form can send this type, which guards a browser too old to send `Origin`.
  if (mediaType(request.headers) !== 'application/json')
    throw new CacheError('bad-body', 'the Content-Type must be application/json', { status: 415 });
  return {
    kind: 'read-body',
    limitBytes: MAX_BODY_BYTES,
    async next(body) {
      const work = read(requireJson(await bytesOf(body)));
      return consulting(async () => replyPlan(reason, jsonReply(200, await work(), NO_STORE)));
    },
  };
}

function purgePlan(request: CacheRequest, command: (text: string, cacheUrl: string) => Promise<unknown>): Plan {
  return commandPlan(request, 'purge', (body) => {
    const { url, ...others } = Object(body);
    // A field that was meant to ask for a dry run must not be passed over.
    if (typeof url !== 'string' || Object.keys(others).length > 0) {
      const message = 'the body must be {"url": "…"}, and a dry run is POST /admin/purge/dry-run';
      throw new CacheError('bad-body', message, { status: 400 });
    }
    return () => command(url, request.baseUrl);
  });
}

export function adminProtocol(context: OperationsContext, report: StatusReporter, purges: PurgeCommands): Protocol {
  function plan(request: CacheRequest): Plan {
    const route = request.segments.slice(1).join('/');
    if (route === 'purge' || route === 'purge/dry-run') {
      refuseOtherPages(request, context.config.url);
      return purgePlan(request, route === 'purge' ? purges.purge : purges.dryRun);
    }
    if (route === 'warm') {
      refuseOtherPages(request, context.config.url);
      return commandPlan(request, 'warm', (body) => {
        const order = parseWarmOrder(body, context.config);
        return () => orderWarming(context, order);
      });
    }
    refuseOtherSites(request);
    if (route !== '' && route !== 'status')
      throw new CacheError('unknown-path', 'there are only /admin, /admin/status, /admin/purge and /admin/warm', {
        status: 404,
      });
    requireMethod(request, 'GET');
    const query = queryOf(context, request);
    return consulting(async () => {
      const status = await report(query, request.baseUrl);
      return replyPlan('status', route === '' ? statusPage(status) : jsonReply(200, status, NO_STORE));
    });
  }

  return {
    match(request) {
      if (request.segments[0] !== 'admin' || request.inPlace) return undefined;
      const hasToken = context.config.adminToken !== undefined;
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
