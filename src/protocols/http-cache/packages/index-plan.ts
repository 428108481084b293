/** A client's request for an index: the registry confirms it, its listing follows, and the client gets its own form of it. */
import { acceptsGzip, gunzipped } from '../../../base/compression.ts';
import { closeBody, filterHeaders, NO_BYTES, type Reply } from '../../../base/http.ts';
import { isRefusal } from '../../../engine/grants.ts';
import type { Answer, Call, Plan } from '../../../engine/plan.ts';
import { failedCondition } from '../../../engine/ranges.ts';
import { heldOnlyPlan } from '../../stored-entry.ts';
import { SANDBOX } from '../headers.ts';
import { asStranger, type RegistryCaller } from './caller.ts';
import { isMalformed } from './index-text.ts';
import { viewPlan } from './index-view.ts';
import { CallerListings } from './listings.ts';
import { indexDownload, LoadedIndex, rawIndexPlan } from './loaded-index.ts';
import { isAlikeForAll } from './public-packages.ts';
import type { IndexRoute } from './registry.ts';

/** What is held of the index for anyone, in a form that the client can read. */
async function heldForAll(caller: RegistryCaller, route: IndexRoute, hasLogin: boolean): Promise<Plan | undefined> {
  if (hasLogin && !(await isAlikeForAll(caller, route.name))) return undefined;
  for (const form of [...(hasLogin ? [route] : []), ...(route.standIn ? [{ ...route, accept: route.standIn }] : [])]) {
    const { address, subject } = rawIndexPlan(indexDownload(asStranger(caller), form));
    if (await caller.context.cache.peek(address)) return { ...heldOnlyPlan(address, subject), foundStale: true };
  }
  return undefined;
}

async function loadForClient(caller: RegistryCaller, route: IndexRoute, call: Call): Promise<LoadedIndex> {
  const download = indexDownload(caller, route, caller.request.inPlace !== undefined);
  const inOutage = (): Promise<Plan | undefined> => heldForAll(caller, route, download.credential !== '');
  return new LoadedIndex(caller, route, await caller.context.cache.load({ ...rawIndexPlan(download), inOutage }, call));
}

/** In the client's encoding, and by its conditions. A range gets the whole. */
function forClient({ request }: RegistryCaller, stored: Reply): Reply {
  const { etag } = stored.headers;
  const headers = {
    ...filterHeaders(stored.headers, (name) => /^(content-(type|encoding|length)|last-modified)$/.test(name)),
    // One tag stands for both encodings.
    ...(etag && { etag: etag.startsWith('"') ? `W/${etag}` : etag }),
    'cache-control': 'no-cache',
    vary: 'Accept, Accept-Encoding',
    ...SANDBOX,
  };
  const reply = acceptsGzip(request.headers) ? { ...stored, headers } : gunzipped({ ...stored, headers });
  const failed = failedCondition(request.headers, reply.headers);
  if (!failed && request.method !== 'HEAD') return reply;
  closeBody(reply.body);
  const kept = filterHeaders(reply.headers, (name) => !failed || !name.startsWith('content-'));
  return { status: failed ?? 200, headers: kept, body: NO_BYTES };
}

async function answerFrom(index: LoadedIndex, prefix: string | undefined, call: Call): Promise<Answer> {
  const { caller, route, outcome } = index;
  const listed = route.format !== undefined && !route.partOf;
  if (index.status !== 200) {
    if (listed && isRefusal(index.status)) await new CallerListings(caller, call).forget(route);
    return { reply: index.takeReply(), outcome };
  }
  try {
    if (index.isNew) await index.outline();
    if (listed && outcome.result !== 'stale') await new CallerListings(caller, call).learn(index);
    const view = viewPlan(index, prefix);
    const reply = view ? (await caller.context.cache.load(view, call)).reply : index.takeReply();
    return { reply: forClient(caller, reply), outcome };
  } catch (error) {
    // A client may be able to read it, and would then see every young version.
    if (!isMalformed(error) || caller.site.settings.minimumAge) throw error;
    return { reply: forClient(caller, index.takeReply()), outcome: { result: 'pass', reason: 'malformed-index' } };
  }
}

/** `prefix` is the registry's URL at the cache, if links are to lead there. */
export function indexPlan(caller: RegistryCaller, route: IndexRoute, prefix: string | undefined): Plan {
  return {
    kind: 'deferred',
    async next(call) {
      const index = await loadForClient(caller, route, call);
      try {
        return { kind: 'reply', ...(await answerFrom(index, prefix, call)) };
      } finally {
        index.close();
      }
    },
  };
}
