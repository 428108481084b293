/**
 * Answers a full fetch with an older ready pack and a small one of what is new.
 *
 * Together they must hold no object that the origin would not have sent, such as a secret that a force push removed. So
 * every tip of the base must still be wanted, or be the parent of a new commit. Otherwise a new base is made.
 */
import { bodyStream, chunksOf, closeBody, contentLength, type Reply } from '../../../base/http.ts';
import { MIB } from '../../../base/units.ts';
import type { Call, Plan } from '../../../engine/plan.ts';
import { encodeFetch } from '../../../git/requests.ts';
import type { FetchRequest } from '../../../git/upload-pack-request.ts';
import type { Base } from './bases.ts';
import type { Indexer } from './indexer.ts';
import { type Order, orderFor, parseFetch } from './order.ts';
import { heldPlan, partPlan } from './part.ts';

/** Past a fifth of its base, a top-up costs each client more than a new base costs the cache. */
const MAX_SHARE_OF_BASE = 0.2;
const ALWAYS_SMALL_BYTES = MIB;

/** With no `thin-pack`, so that the answer can be indexed alone. */
function topUpRequest(
  { objectFormat, options }: FetchRequest,
  wants: readonly string[],
  haves: readonly string[],
): Buffer {
  const flags = ['no-progress', 'ofs-delta', ...(options.has('include-tag') ? ['include-tag'] : [])];
  return encodeFetch({ version: 2, objectFormat, flags, wants, haves });
}

function joined(first: Reply, second: Reply): Reply {
  async function* chunks(): AsyncGenerator<Buffer> {
    yield* chunksOf(first.body);
    yield* chunksOf(second.body);
  }
  const sizeBytes = (contentLength(first.headers) ?? 0) + (contentLength(second.headers) ?? 0);
  return {
    status: 200,
    headers: { ...second.headers, 'content-length': String(sizeBytes) },
    body: bodyStream(chunks(), () => {
      closeBody(first.body);
      closeBody(second.body);
    }),
  };
}

/** `undefined` if the base has gone, or does not fit. */
export async function toppedUp(order: Order, base: Base, indexer: Indexer, call: Call): Promise<Plan | undefined> {
  const { cache } = order.remote.context;
  const [wants, tips] = [new Set(order.fetch.wants.items), new Set(base.tips)];
  const added = [...wants].filter((id) => !tips.has(id));
  const body = topUpRequest(order.fetch, added, base.tips);
  const fetch = parseFetch(body);
  if (!fetch) return undefined;

  const { reply: held } = await cache.load(heldPlan(order, base.address), call);
  let answer: Plan | undefined;
  try {
    const next = held.status === 200 ? await orderFor(order.remote, body, fetch, call) : undefined;
    // The tags may have changed since the base was chosen.
    if (!next || next.family.join() !== order.family.join()) return undefined;
    const topUp = {
      mustExtend: base.tips.filter((id) => !wants.has(id)),
      limitBytes: Math.max(ALWAYS_SMALL_BYTES, Math.floor(base.packBytes * MAX_SHARE_OF_BASE)),
    };
    const { reply, outcome } = await cache.load(partPlan(next, indexer, { topUp }), call);
    if (reply.status !== 200) return void closeBody(reply.body);
    answer = { kind: 'reply', reply: joined(reply, held), outcome: { ...outcome, reason: 'topped-up' } };
    return answer;
  } finally {
    if (!answer) closeBody(held.body);
  }
}
