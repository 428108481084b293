import type { CachePlan, Call, Plan } from '../../../engine/plan.ts';
import { bodyInMemory } from '../../../engine/request-body.ts';
import { type FetchRequest, UploadPackParser } from '../../../git/upload-pack-request.ts';
import type { Remote } from '../remote.ts';
import { uploadPackPlan } from '../upload-pack/fetch.ts';

/** A fetch, and how the ordinary pack cache would answer it. */
export interface Order {
  readonly remote: Remote;
  readonly fetch: FetchRequest;
  readonly plan: CachePlan;
  /** What the pack depends on besides the request: the repository and, with `include-tag`, its tags. */
  readonly family: readonly string[];
}

export function parseFetch(body: Buffer): FetchRequest | undefined {
  const parser = new UploadPackParser(2);
  parser.push(body);
  const parsed = parser.end();
  return parsed.kind === 'fetch' ? parsed : undefined;
}

/** Follows git's own planning as far as the cache key. `undefined` if that would not cache the fetch. */
export async function orderFor(
  remote: Remote,
  body: Buffer,
  fetch: FetchRequest,
  call: Call,
): Promise<Order | undefined> {
  let plan: Plan | undefined =
    remote.request.headers['git-protocol'] === 'version=2' ? uploadPackPlan(remote) : undefined;
  while (plan?.kind === 'read-body' || plan?.kind === 'consult') {
    plan = await (plan.kind === 'consult' ? plan.next(call) : plan.next(bodyInMemory(body)));
  }
  if (plan?.kind !== 'cache') return undefined;
  return { remote, fetch, plan, family: [fetch.objectFormat, ...plan.address.key.slice(0, -fetch.key.length)] };
}
