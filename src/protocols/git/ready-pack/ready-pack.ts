/** `POST {repository}/cachew-ready-pack`: the pack that a first fetch would get, with its index, for git-remote-cachew. */

import { isEncoded } from '../../../base/http.ts';
import { type Call, type Plan, replyPlan } from '../../../engine/plan.ts';
import { bytesOf, type RequestBody } from '../../../engine/request.ts';
import { bodyInMemory } from '../../../engine/request-body.ts';
import { isFirstFetch, isShallowFetch, MAX_FETCH_BYTES, READY_PACK_ENDPOINT } from '../../../git/ready-pack-format.ts';
import { protocolVersion, REQUEST_TYPE } from '../../../git/smart-http.ts';
import { parseV2Fetch } from '../../../git/upload-pack-request.ts';
import type { Protocol } from '../../protocol.ts';
import type { GitContext } from '../context.ts';
import { locateRepository } from '../location.ts';
import { Remote } from '../remote.ts';
import { resolveFetch } from '../upload-pack/fetch.ts';
import { fetchAccess } from '../upload-pack/fetch-access.ts';
import { Bases } from './bases.ts';
import { Indexer } from './indexer.ts';
import { beingMade, loadPart, partPlan, unsuitable } from './part.ts';
import { toppedUp } from './top-up.ts';

const ENDPOINT = new RegExp(`/${READY_PACK_ENDPOINT}$`);

const refuse = (reason: string): Plan => replyPlan(reason, unsuitable(reason));

export function readyPackProtocol(context: GitContext): Protocol {
  const indexer = context.keep('indexer', context, (latest) => new Indexer(latest));
  const bases = context.keep('ready packs', context, (latest) => new Bases(latest));

  async function planFor(remote: Remote, body: RequestBody, call: Call): Promise<Plan> {
    // A fill outlives the request, and with it any file that held the body.
    const bytes = await bytesOf(body);
    const fetch = parseV2Fetch(bytes);
    if (!fetch || !isFirstFetch(fetch)) return refuse('not-a-first-fetch');
    const { headers } = remote.request;
    const plain = protocolVersion(headers) === 2 && headers['content-type'] === REQUEST_TYPE && !isEncoded(headers);
    // Which bases are held, and whether one fits, is already something about these objects.
    const refusal = await context.cache.refusalOf(fetchAccess(remote, fetch) ?? remote.access);
    if (refusal) return { kind: 'reply', reply: refusal, outcome: { result: 'pass', reason: 'no-grant' } };
    const request = plain ? await resolveFetch(remote, bodyInMemory(bytes), fetch, call) : undefined;
    if (typeof request !== 'object') return refuse('uncacheable-fetch');

    const whole = partPlan(request, indexer, { built: (address, header) => bases.add(request, address, header) });
    if (await context.cache.peek(whole.address)) return whole;
    const base = isShallowFetch(fetch) ? undefined : await bases.nearest(request);
    const topped = base && (await toppedUp(request, base, indexer, call));
    if (topped) return topped;
    const answer = await loadPart(remote, whole, indexer, call);
    return answer ? { kind: 'reply', ...answer } : beingMade();
  }

  return {
    match(request) {
      if (request.method !== 'POST' || !request.path.endsWith(READY_PACK_ENDPOINT)) return undefined;
      const location = locateRepository(request, context.origins, ENDPOINT);
      if (!location) return undefined;
      return {
        protocol: 'git',
        origin: location.origin,
        repository: location.name,
        action: 'read',
        plan() {
          if (location.origin.config?.mode === 'observe') return refuse('observing');
          const remote = new Remote(context, request, location);
          const withBody: Plan = {
            kind: 'read-body',
            limitBytes: MAX_FETCH_BYTES,
            next: (body) => ({ kind: 'deferred', next: (call) => planFor(remote, body, call) }),
          };
          // The hook has no use for the body, since every answer needs the stream port.
          return { kind: 'deferred', next: async () => withBody };
        },
      };
    },
    start: () => indexer.sweep(),
  };
}
