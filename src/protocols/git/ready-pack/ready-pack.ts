/** `POST {repository}/cachew-ready-pack`: the pack that a first fetch would get, with its index, for git-remote-cachew. */

import { type Call, type Plan, replyPlan } from '../../../engine/plan.ts';
import type { RequestBody } from '../../../engine/request.ts';
import { bytesOf } from '../../../engine/request.ts';
import { isFirstFetch, isShallowFetch, MAX_FETCH_BYTES, READY_PACK_ENDPOINT } from '../../../git/ready-pack-format.ts';
import type { Protocol } from '../../protocol.ts';
import { locateRepository } from '../location.ts';
import { type GitContext, Remote } from '../remote.ts';
import { Bases } from './bases.ts';
import { Indexer } from './indexer.ts';
import { orderFor, parseFetch } from './order.ts';
import { partPlan, unsuitable } from './part.ts';
import { toppedUp } from './top-up.ts';

const ENDPOINT = new RegExp(`/${READY_PACK_ENDPOINT}$`);

const refuse = (reason: string): Plan => replyPlan(reason, unsuitable(reason));

export function readyPackProtocols(context: GitContext): Protocol[] {
  const indexer = new Indexer(context);
  const bases = new Bases(context);

  async function planFor(remote: Remote, body: RequestBody, call: Call): Promise<Plan> {
    // A fill outlives the request, and with it any file that held the body.
    const bytes = await bytesOf(body);
    const fetch = parseFetch(bytes);
    if (!fetch || !isFirstFetch(fetch)) return refuse('not-a-first-fetch');
    // Which bases are held, and whether one fits, is already something about the repository.
    const refusal = await context.cache.refusalOf(remote.access);
    if (refusal) return { kind: 'reply', reply: refusal, outcome: { result: 'pass', reason: 'no-grant' } };
    const order = await orderFor(remote, bytes, fetch, call);
    if (!order) return refuse('uncacheable-fetch');

    const whole = partPlan(order, indexer, { built: (address, header) => bases.add(order, address, header) });
    if (isShallowFetch(fetch) || (await context.cache.peek(whole.address))) return whole;
    const base = await bases.nearest(order, call);
    return (base && (await toppedUp(order, base, indexer, call))) ?? whole;
  }

  return [
    {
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
              next: (body) => ({ kind: 'consult', next: (call) => planFor(remote, body, call) }),
            };
            // The hook has no use for the body, since every answer needs the stream port.
            return { kind: 'consult', next: async () => withBody };
          },
        };
      },
      start: () => indexer.sweep(),
    },
  ];
}
