import { bodyStream, chunksOf, closeBody } from '../../../base/http.ts';
import type { PassPlan, Plan } from '../../../engine/plan.ts';
import { type CacheRequest, pathAndQuery } from '../../../engine/request.ts';
import { protocolVersion } from '../../../git/smart-http.ts';
import type { FetchRequest } from '../../../git/upload-pack-request.ts';
import type { GitFetchEvent } from '../../../telemetry/events.ts';
import type { Protocol } from '../../protocol.ts';
import { actionOf, relayPlan } from '../../relay.ts';
import type { GitContext } from '../context.ts';
import { locateRepository, type RepositoryLocation } from '../location.ts';
import { advertisementPlan } from '../refs/advertisement.ts';
import { Remote } from '../remote.ts';
import { uploadPackPlan } from './fetch.ts';

const SMART = /\/(info\/refs|git-(upload-pack|receive-pack|upload-archive))\/?$/i;
const LFS = /\/info\/lfs(\/.*)?$/i;
const DUMB = /\/(HEAD|objects\/(info\/[^/]+|[0-9a-f]{2}\/[0-9a-f]+|pack\/[^/]+))$/i;
const UNDER_DOT_GIT = /(?<=\.git)\/.*$/i;
const READING_POSTS = ['git-upload-pack', 'git-upload-archive', 'info/lfs/objects/batch'];

export function gitProtocol(context: GitContext): Protocol {
  return {
    match(request) {
      const locate = (pattern: RegExp): RepositoryLocation | undefined =>
        locateRepository(request, context.origins, pattern);
      // One at a time, or `acme/objects/info/refs` would be taken for a file of the repository `acme`.
      const certain = locate(SMART) ?? locate(LFS);
      const location = certain ?? locate(DUMB) ?? locate(UNDER_DOT_GIT);
      if (!location) return undefined;
      // In place this may be the origin's own API, as GitLab's `/projects/a%2Fb/repository/commits/HEAD` is.
      const mayBeOther = !certain && request.inPlace !== undefined;
      const { origin, endpoint } = location;
      const push = isPush(request);
      const readingPost = request.method === 'POST' && READING_POSTS.includes(endpoint);
      const pushUrl = `https://${origin.name}/`;
      let remote: Remote | undefined;
      return {
        protocol: 'git',
        origin,
        repository: location.name,
        action: push ? 'write' : readingPost ? 'read' : actionOf(request.method),
        denialHint:
          push && !request.inPlace
            ? `Push to the origin instead: git config --global url."${pushUrl}".pushInsteadOf "${pushUrl}"`
            : undefined,
        takesOddPaths: mayBeOther,
        plan() {
          remote = new Remote(context, request, location);
          if (mayBeOther) {
            const target = { url: origin.url + request.path, subject: remote.subject };
            return relayPlan(context.client, request, target, reasonToPass(remote));
          }
          return push ? pushPlan(remote) : readPlan(remote);
        },
        isListing: () => endpoint === 'info/refs' || (endpoint === 'git-upload-pack' && !remote?.fetch),
        finished: () => remote?.fetch && context.events.emit('gitFetch', featuresOf(remote.fetch)),
      };
    },
  };
}

function featuresOf({ version, wants, haves, shallows, options }: FetchRequest): GitFetchEvent {
  const deepen = options.has('deepen') || options.has('deepen-since');
  return {
    version,
    wants: wants.count,
    haves: haves.count,
    shallows: shallows.count,
    deepen,
    filter: options.has('filter'),
  };
}

function isPush({ segments, query }: CacheRequest): boolean {
  const services = query ? new URLSearchParams(query.replaceAll(';', '&')).getAll('service') : [];
  return [...services, segments.findLast(Boolean)].some((name) => name?.toLowerCase() === 'git-receive-pack');
}

function readPlan(remote: Remote): Plan {
  const { method, query, headers } = remote.request;
  const { endpoint } = remote.location;
  if (method === 'POST' && endpoint === 'git-upload-pack' && query === '') {
    return uploadPackPlan(remote) ?? passPlan(remote, 'unknown-request');
  }
  const advertisement = method === 'GET' && endpoint === 'info/refs' && query === 'service=git-upload-pack';
  if (advertisement && protocolVersion(headers) !== undefined) {
    return advertisementPlan(remote);
  }
  return passPlan(remote, reasonToPass(remote));
}

function reasonToPass({ request, location: { endpoint } }: Remote): string {
  if (LFS.test(`/${endpoint}`)) return 'lfs';
  const dumb = DUMB.test(`/${endpoint}`) || (endpoint === 'info/refs' && request.query === '');
  return dumb ? 'dumb-http' : 'unknown-request';
}

function passPlan(remote: Remote, reason: string): PassPlan {
  const { method, query, inPlace } = remote.request;
  const endpoint = pathAndQuery(remote.location.endpoint, query);
  return {
    kind: 'pass',
    reason,
    // Git follows a redirect of its first request, which under a prefix must be rewritten to stay on the cache.
    forwardable: inPlace !== undefined || remote.location.endpoint !== 'info/refs',
    source: ({ body, signal }) => remote.send(endpoint, { method, headers: remote.forwarded, body, signal }),
  };
}

/**
 * The origin moves its refs at some moment before its answer ends, and Envoy would not say when that is. So where refs
 * are kept, the service relays the push, and ends them before the pusher can learn of its success.
 */
function pushPlan(remote: Remote): PassPlan {
  const plan = passPlan(remote, 'push');
  if (!remote.keepsRefs || remote.request.method !== 'POST') return plan;
  const endRefs = (): Promise<void> => remote.context.cache.endFreshness(remote.location.name);
  return {
    ...plan,
    forwardable: false,
    async source(call) {
      const reply = await plan.source(call);
      if (reply.status !== 200) return reply;
      async function* report(): AsyncGenerator<Buffer> {
        try {
          for await (const chunk of chunksOf(reply.body)) {
            await endRefs();
            yield chunk;
          }
        } finally {
          await endRefs();
        }
      }
      return { ...reply, body: bodyStream(report(), () => closeBody(reply.body)) };
    },
  };
}
