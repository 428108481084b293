/** `POST ensure-refs`: brings the mirror up to date, and says where the named refs are and which commits it lacks. */

import { z } from 'zod';
import { CacheError } from '../../../base/errors.ts';
import { jsonReply } from '../../../base/http.ts';
import { parseJson } from '../../../base/json.ts';
import { MIB } from '../../../base/units.ts';
import { type Call, type Plan, replyPlan } from '../../../engine/plan.ts';
import { bytesOf, type RequestBody } from '../../../engine/request.ts';
import { PACKED_REFS } from '../../../git/refs.ts';
import { withheldAmong } from '../access/objects.ts';
import { resolveCommits } from '../mirror/ancestry.ts';
import type { Mirror } from '../mirror/mirror.ts';
import { readRefs } from '../mirror/packed-refs.ts';
import { dialectOfOrigin } from '../refs/own-listing.ts';
import type { Remote } from '../remote.ts';

export const ENSURE_REFS_ENDPOINT = 'ensure-refs';
const MAX_REQUEST_BYTES = MIB;

const requestSchema = z.object({
  refs: z.record(z.string(), z.string()).nullish(),
  commits: z.array(z.string().regex(/^[0-9a-f]{4,64}$/i)).nullish(),
});

async function requestIn(body: RequestBody): Promise<{ names: Set<string>; commits: string[] }> {
  const { refs, commits } = requestSchema.safeParse(parseJson(await bytesOf(body))).data ?? {};
  const names = new Set(Object.keys(refs ?? {}));
  if (names.size > 0 || commits?.length) return { names, commits: commits ?? [] };
  const shape = '{"refs": {"refs/heads/main": ""}, "commits": ["a commit id"]}';
  throw new CacheError('bad-request', `the body must be JSON with one or both of ${shape}`, { status: 400 });
}

async function resolve(mirror: Mirror, names: ReadonlySet<string>): Promise<[name: string, id: string][]> {
  const found: [string, string][] = [];
  await mirror.use(async () => {
    for await (const { name, id } of readRefs(mirror.repository.path(PACKED_REFS), 'utf8')) {
      if (names.has(name)) found.push([name, id]);
    }
  });
  return found;
}

/** What the mirror has of the request, and the origin would give this caller. */
async function lookUp(
  remote: Remote,
  mirror: Mirror,
  names: ReadonlySet<string>,
  commits: readonly string[],
  call: Call,
) {
  const [refs, ids] = [await resolve(mirror, names), await resolveCommits(mirror, commits)];
  const found = [...refs.map(([, id]) => id), ...ids.filter((id) => id !== undefined)];
  const withheld = await withheldAmong(remote, found, await dialectOfOrigin(remote, call));
  return {
    refs: refs.filter(([, id]) => !withheld.has(id)),
    missing: commits.filter((_, index) => ids[index] === undefined || withheld.has(ids[index])),
  };
}

async function answer(remote: Remote, body: RequestBody, call: Call): Promise<Plan> {
  const { location } = remote;
  const { mirrors } = remote.context;
  const { names, commits } = await requestIn(body);
  // A commit never changes, but only the origin knows where a ref is now.
  const held = names.size === 0 ? mirrors.ready(location) : undefined;
  if (held && (await lookUp(remote, held, names, commits, call)).missing.length === 0) {
    return replyPlan('ensure-refs', jsonReply(200, { fetched: false }));
  }
  const { refs, missing } = await lookUp(remote, await mirrors.update(location, remote), names, commits, call);
  const value = {
    ...(refs.length > 0 && { refs: Object.fromEntries(refs) }),
    ...(missing.length > 0 && { missing_commits: missing }),
    fetched: true,
  };
  return replyPlan('ensure-refs', jsonReply(200, value));
}

/** Only for a caller with a grant. */
export function ensureRefsPlan(remote: Remote, call: Call): Plan {
  return { kind: 'read-body', limitBytes: MAX_REQUEST_BYTES, next: (body) => answer(remote, body, call) };
}
