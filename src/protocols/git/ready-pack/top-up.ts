/**
 * Answers a full fetch with an older ready pack and a small one of what is new.
 *
 * Together they must hold no object that the origin would not have sent, such as a secret that a force push removed. So
 * every tip of the base must still be wanted, or be the parent of a new commit. Otherwise a new base is made.
 */
import { bodyStream, chunksOf, closeBody, contentLength, type Reply } from '../../../base/http.ts';
import { MIB } from '../../../base/units.ts';
import type { Call, Plan } from '../../../engine/plan.ts';
import { bodyInMemory } from '../../../engine/request-body.ts';
import { encodeFetch } from '../../../git/requests.ts';
import { type FetchRequest, parseV2Fetch } from '../../../git/upload-pack-request.ts';
import { heldOnlyPlan } from '../../stored-entry.ts';
import type { CacheableFetch } from '../upload-pack/fetch-access.ts';
import type { Base } from './bases.ts';
import type { Indexer } from './indexer.ts';
import { beingMade, loadPart, partPlan } from './part.ts';

/** A client waits for a top-up that may turn out not to fit, so this is also the most that it can lose. */
const MAX_SHARE_OF_BASE = 0.1;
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
export async function toppedUp(
  request: CacheableFetch,
  base: Base,
  indexer: Indexer,
  call: Call,
): Promise<Plan | undefined> {
  const { cache } = request.remote.context;
  const [wants, tips] = [new Set(request.fetch.wants.items), new Set(base.tips)];
  const added = [...wants].filter((id) => !tips.has(id));
  const body = topUpRequest(request.fetch, added, base.tips);
  const fetch = parseV2Fetch(body);
  if (!fetch) return undefined;

  const { reply: held } = await cache.load(heldOnlyPlan(base.address, request.remote.subject), call);
  let answer: Plan | undefined;
  try {
    if (held.status !== 200) return undefined;
    // Its wants are among those that the caller has been allowed.
    const next = { ...request, body: bodyInMemory(body), fetch };
    const topUp = {
      mustExtend: base.tips.filter((id) => !wants.has(id)),
      limitBytes: Math.max(ALWAYS_SMALL_BYTES, Math.floor(base.packBytes * MAX_SHARE_OF_BASE)),
    };
    const loaded = await loadPart(request.remote, partPlan(next, indexer, { topUp }), indexer, call);
    if (!loaded) return beingMade();
    const { reply, outcome } = loaded;
    if (reply.status !== 200) return void closeBody(reply.body);
    answer = { kind: 'reply', reply: joined(reply, held), outcome: { ...outcome, reason: 'topped-up' } };
    return answer;
  } finally {
    if (!answer) closeBody(held.body);
  }
}
