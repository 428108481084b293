/** `POST ensure-refs`: brings the mirror up to date, and says where the named refs are and which commits it lacks. */

import { z } from 'zod';
import { CacheError } from '../../../base/errors.ts';
import { jsonReply } from '../../../base/http.ts';
import { parseJson } from '../../../base/json.ts';
import { MIB } from '../../../base/units.ts';
import { type Plan, replyPlan } from '../../../engine/plan.ts';
import { bytesOf, type RequestBody } from '../../../engine/request.ts';
import { PACKED_REFS } from '../../../git/refs.ts';
import type { Mirror } from '../mirror/mirror.ts';
import { readRefs } from '../mirror/packed-refs.ts';
import type { Remote } from '../remote.ts';

export const ENSURE_REFS_ENDPOINT = 'ensure-refs';
const MAX_REQUEST_BYTES = MIB;

const question = z.object({
  refs: z.record(z.string(), z.string()).nullish(),
  commits: z.array(z.string().regex(/^[0-9a-f]{4,64}$/i)).nullish(),
});

async function questionIn(body: RequestBody): Promise<{ names: Set<string>; commits: string[] }> {
  const { refs, commits } = question.safeParse(parseJson(await bytesOf(body))).data ?? {};
  const names = new Set(Object.keys(refs ?? {}));
  if (names.size > 0 || commits?.length) return { names, commits: commits ?? [] };
  const shape = '{"refs": {"refs/heads/main": ""}, "commits": ["a commit id"]}';
  throw new CacheError('bad-request', `the body must be JSON with one or both of ${shape}`, { status: 400 });
}

async function missingCommits(mirror: Mirror, commits: readonly string[]): Promise<string[]> {
  if (commits.length === 0) return [];
  const input = commits.map((commit) => `${commit}^{commit}\n`).join('');
  const output = await mirror.use(() => mirror.repository.run(['cat-file', '--batch-check=%(objecttype)'], { input }));
  const types = output.split('\n');
  return commits.filter((_, index) => types[index] !== 'commit');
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

async function answer(remote: Remote, body: RequestBody): Promise<Plan> {
  const { location } = remote;
  const { mirrors } = remote.context;
  const { names, commits } = await questionIn(body);
  // A commit never changes, but only the origin knows where a ref is now.
  const held = names.size === 0 ? mirrors.ready(location) : undefined;
  if (held && (await missingCommits(held, commits)).length === 0) {
    return replyPlan('ensure-refs', jsonReply(200, { fetched: false }));
  }
  const mirror = await mirrors.update(location, remote);
  const [refs, missing] = [await resolve(mirror, names), await missingCommits(mirror, commits)];
  const value = {
    ...(refs.length > 0 && { refs: Object.fromEntries(refs) }),
    ...(missing.length > 0 && { missing_commits: missing }),
    fetched: true,
  };
  return replyPlan('ensure-refs', jsonReply(200, value));
}

/** Only for a caller with a grant. */
export function ensureRefsPlan(remote: Remote): Plan {
  return { kind: 'read-body', limitBytes: MAX_REQUEST_BYTES, next: (body) => answer(remote, body) };
}
