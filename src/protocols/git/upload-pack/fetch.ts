/** Plans a `git-upload-pack` POST. */
import { isGzipped } from '../../../base/compression.ts';
import { isEncoded } from '../../../base/http.ts';
import type { CachePlan, Call, PassPlan, Plan } from '../../../engine/plan.ts';
import type { RequestBody } from '../../../engine/request.ts';
import { type ProtocolVersion, protocolVersion, REQUEST_TYPE } from '../../../git/smart-http.ts';
import type { FetchRequest } from '../../../git/upload-pack-request.ts';
import { lsRefsPlan } from '../refs/listing-plan.ts';
import type { Remote } from '../remote.ts';
import { type CacheableFetch, fetchAccess, provenLongFetch } from './fetch-access.ts';
import { objectInfoPlan } from './object-info.ts';
import { packSource } from './pack-source.ts';
import { MAX_REQUEST_BYTES, parseUploadPackBody } from './request-body.ts';
import { tagsFor } from './tags.ts';

/** `undefined` when the headers alone show that the request cannot be cached. */
export function uploadPackPlan(remote: Remote): Plan | undefined {
  const { headers } = remote.request;
  const version = protocolVersion(headers);
  const readable = headers['content-type'] === REQUEST_TYPE && (isGzipped(headers) || !isEncoded(headers));
  if (version === undefined || !readable) return undefined;
  return { kind: 'read-body', limitBytes: MAX_REQUEST_BYTES, next: (body) => planForBody(remote, body, version) };
}

async function planForBody(remote: Remote, body: RequestBody, version: ProtocolVersion): Promise<Plan> {
  const parsed = await parseUploadPackBody(body, remote.request.headers, version);
  if (parsed.kind === 'ls-refs') return lsRefsPlan(remote, body, parsed);
  if (parsed.kind === 'bypass') {
    const plan = bypassPlan(remote, body, parsed.reason);
    return parsed.reason === 'object-info' ? objectInfoPlan(remote, body, plan) : plan;
  }
  remote.fetch = parsed;
  const access = fetchAccess(remote, parsed);
  const untagged = { remote, body, fetch: parsed, tags: undefined, access: access ?? remote.access };
  if (access && !parsed.options.has('include-tag')) return packPlan(untagged);
  return {
    kind: 'deferred',
    estimate: () => packPlan(untagged),
    async next(call) {
      const resolved = await resolveFetch(remote, body, parsed, call);
      return typeof resolved === 'string' ? bypassPlan(remote, body, resolved) : packPlan(resolved);
    },
  };
}

function bypassPlan(remote: Remote, body: RequestBody, reason: string): PassPlan {
  return {
    kind: 'pass',
    reason,
    forwardable: false,
    source: ({ signal }) => remote.post(body, { headers: remote.forwarded, signal }),
  };
}

/** Finds out what the key and the access depend on. Gives the reason instead if only the origin can answer. */
export async function resolveFetch(
  remote: Remote,
  body: RequestBody,
  fetch: FetchRequest,
  call: Call,
): Promise<CacheableFetch | 'tags-unknown' | 'no-grant'> {
  const tags = fetch.options.has('include-tag') ? await tagsFor(remote, fetch, call) : undefined;
  if (fetch.options.has('include-tag') && !tags) return 'tags-unknown';
  const access = fetchAccess(remote, fetch) ?? (await provenLongFetch(remote, body, fetch));
  return access ? { remote, body, fetch, tags, access } : 'no-grant';
}

/** What a pack depends on besides its request. */
export function packFamily({ remote, tags }: CacheableFetch): string[] {
  return ['git-pack', remote.url, tags?.digest ?? ''];
}

export function packPlan(cacheable: CacheableFetch): CachePlan {
  const { remote, fetch, access } = cacheable;
  const plan: Omit<CachePlan, 'source'> = {
    kind: 'cache',
    address: { scope: remote.location.name, key: [...packFamily(cacheable), ...fetch.key], lifetime: 'fixed' },
    subject: remote.subject,
    access,
    wants: () => ({
      ids: fetch.wants.items,
      digest: fetch.wants.digest('set'),
      options: ['deepen', 'deepen-since', 'filter'].map((name) => fetch.options.get(name)).join(),
    }),
  };
  // The origin has the last word, and its refusal must look the same whether or not there is a mirror.
  return { source: packSource(cacheable), unproven: { source: packSource(cacheable, 'as-caller'), ...plan }, ...plan };
}
