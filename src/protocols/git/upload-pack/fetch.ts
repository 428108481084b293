/** Plans a `git-upload-pack` POST. */
import { isEncoded } from '../../../base/http.ts';
import type { CachePlan, PassPlan, Plan } from '../../../engine/plan.ts';
import type { RequestBody } from '../../../engine/request.ts';
import { protocolVersion, REQUEST_TYPE, RESULT_TYPE } from '../../../git/smart-http.ts';
import type { FetchRequest } from '../../../git/upload-pack-request.ts';
import type { Remote } from '../remote.ts';
import { refsPlan } from './listings.ts';
import { objectInfoPlan } from './object-info.ts';
import { packSource, type Tags } from './pack-source.ts';
import { isGzipped, MAX_REQUEST_BYTES, parseUploadPackBody } from './request-body.ts';
import { digestTags, tagsQuestion } from './tags.ts';

/** `undefined` when the headers alone show that the request cannot be cached. */
export function uploadPackPlan(remote: Remote): Plan | undefined {
  const { headers } = remote.request;
  const version = protocolVersion(headers);
  const readable = headers['content-type'] === REQUEST_TYPE && (isGzipped(headers) || !isEncoded(headers));
  if (version === undefined || !readable) return undefined;
  return { kind: 'read-body', limitBytes: MAX_REQUEST_BYTES, next: (body) => planForBody(remote, body, version) };
}

async function planForBody(remote: Remote, body: RequestBody, version: 0 | 2): Promise<Plan> {
  const parsed = await parseUploadPackBody(body, remote.request.headers, version);
  if (parsed.kind === 'bypass') {
    const plan = bypassPlan(remote, body, parsed.reason);
    return parsed.reason === 'object-info' ? objectInfoPlan(remote, body, plan) : plan;
  }
  if (parsed.kind === 'fetch') {
    remote.fetch = parsed;
    return fetchPlan(remote, body, parsed);
  }
  // Nothing needs to read a listing that is only passed on, so the origin may compress it for the client.
  const headers = remote.keepsRefs ? remote.headersForFill() : remote.forwarded;
  return refsPlan(remote, {
    key: ['ls-refs', ...parsed.key],
    contentType: RESULT_TYPE,
    ask: (signal) => remote.post(body, { headers, signal }),
  });
}

function bypassPlan(remote: Remote, body: RequestBody, reason: string): PassPlan {
  return {
    kind: 'pass',
    reason,
    forwardable: false,
    source: ({ signal }) => remote.post(body, { headers: remote.forwarded, signal }),
  };
}

function fetchPlan(remote: Remote, body: RequestBody, fetch: FetchRequest): Plan {
  if (!fetch.options.has('include-tag')) return packPlan(remote, body, fetch, undefined);
  const question = tagsQuestion(remote, fetch);
  return {
    kind: 'consult',
    estimate: () => packPlan(remote, body, fetch, undefined),
    async next(call) {
      const { reply } = await remote.context.cache.load(refsPlan(remote, question), call);
      const digest = await digestTags(reply, question, fetch);
      if (digest === undefined) return bypassPlan(remote, body, 'tags-unknown');
      // A tag made between the listing and the pack would be stored under the wrong digest.
      const unchanged = async (signal: AbortSignal): Promise<boolean> =>
        (await digestTags(await question.ask(signal), question, fetch)) === digest;
      return packPlan(remote, body, fetch, { digest, unchanged });
    },
  };
}

function packPlan(remote: Remote, body: RequestBody, fetch: FetchRequest, tags: Tags | undefined): CachePlan {
  return {
    kind: 'cache',
    address: {
      scope: remote.location.name,
      key: ['git-pack', remote.url, tags?.digest ?? '', ...fetch.key],
      lifetime: 'fixed',
    },
    subject: remote.subject,
    access: remote.access,
    source: packSource(remote, body, fetch, tags),
  };
}
