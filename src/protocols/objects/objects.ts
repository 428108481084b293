/** `/api/v1/object`, `namespaces` and `stats`: what clients put here themselves, in the dialect of Block's cachew. */
import { CacheError } from '../../base/errors.ts';
import { jsonReply, textReply } from '../../base/http.ts';
import { type EntryAddress, type Plan, replyPlan } from '../../engine/plan.ts';
import type { CacheRequest } from '../../engine/request.ts';
import { SANDBOX } from '../http-cache/headers.ts';
import { methodNotAllowed, readOnlyMatch } from '../http-cache/read-only.ts';
import { refuseOtherSites } from '../other-sites.ts';
import type { Protocol, ProtocolContext } from '../protocol.ts';
import { actionOf } from '../relay.ts';
import { checkNamespace, hashedKey, namespaceOfPath, namespaceOfScope, scopeOfNamespace } from './names.ts';
import { uploadPlan } from './upload.ts';

/** What the listings need of the store. */
interface Storage {
  readonly store: {
    scopes(): Promise<Iterable<string>>;
    usage(): Promise<Record<string, { entries: number; sizeBytes: number; capacityBytes: number } | undefined>>;
  };
}

export interface ObjectsContext extends ProtocolContext {
  readonly storage: Storage;
}

const PROTOCOL = 'objects';
const DENIAL_HINT = 'Objects need admin-token, as CACHEW_AUTHORIZATION="Bearer TOKEN", or a rule in the opa policy.';

function missing(): Plan {
  return {
    kind: 'reply',
    reply: textReply(404, 'cachew: no such object', { 'cache-control': 'no-store' }),
    outcome: { result: 'miss', reason: 'not-held' },
  };
}

function readPlan(address: EntryAddress): Plan {
  return {
    kind: 'cache',
    address,
    subject: { protocol: PROTOCOL, repository: address.scope },
    access: undefined,
    source: missing(),
    present: ({ headers }, bodyId) => ({ etag: `"${bodyId}"`, ...headers, ...SANDBOX, 'cache-control': 'no-cache' }),
  };
}

function deletePlan({ cache }: ObjectsContext, address: EntryAddress): Plan {
  return {
    kind: 'deferred',
    async next() {
      const held = await cache.peek(address);
      // Even with nothing to see, since a tier that is out may still hold it.
      await cache.deleteUpload(address);
      return held ? replyPlan('deleted', textReply(200, 'deleted')) : missing();
    },
  };
}

function objectPlan(context: ObjectsContext, request: CacheRequest, namespace: string): Plan {
  const { method } = request;
  const [key, ...rest] = request.segments.slice(4);
  const invalidates = rest.length === 1 && rest[0] === 'invalidate';
  if (!key || (rest.length > 0 && !invalidates)) {
    const shape = '/api/v1/object/{namespace}/{key}, with any slash in the key written as %2F';
    throw new CacheError('bad-path', `an object's path must look like ${shape}`, { status: 400 });
  }
  const scope = scopeOfNamespace(checkNamespace(namespace));
  const address: EntryAddress = { scope, key: ['object', hashedKey(key)], lifetime: 'fixed' };
  if (invalidates) {
    // It asks a replica to drop a copy that has been replaced elsewhere, and no replica here serves such a copy.
    return method === 'POST' ? replyPlan('invalidated', textReply(200, 'up to date')) : methodNotAllowed('POST');
  }
  if (method === 'GET' || method === 'HEAD') return readPlan(address);
  refuseOtherSites(request);
  if (method === 'POST' || method === 'PUT') return uploadPlan(context.cache, request, address);
  return method === 'DELETE' ? deletePlan(context, address) : methodNotAllowed('GET', 'HEAD', 'POST', 'PUT', 'DELETE');
}

async function namespaces({ store }: Storage): Promise<string[]> {
  return [...(await store.scopes())].flatMap((scope) => namespaceOfScope(scope) ?? []).sort();
}

/** Of the last tier that answers, since the tiers before it hold copies. */
async function stats({ store }: Storage): Promise<object> {
  const usage = Object.values(await store.usage()).findLast(Boolean);
  return { objects: usage?.entries ?? 0, size: usage?.sizeBytes ?? 0, capacity: usage?.capacityBytes ?? 0 };
}

const LISTINGS: ReadonlyMap<string, (storage: Storage) => Promise<unknown>> = new Map([
  ['/api/v1/namespaces', namespaces],
  ['/api/v1/stats', stats],
]);

export function objectsProtocol(context: ObjectsContext): Protocol {
  return {
    match(request) {
      if (request.inPlace) return undefined;
      const listing = LISTINGS.get(request.path);
      if (listing) {
        const match = readOnlyMatch(request, { protocol: PROTOCOL, repository: undefined, origin: undefined }, () => ({
          kind: 'deferred',
          next: async () => replyPlan('listing', jsonReply(200, await listing(context.storage))),
        }));
        return { ...match, denialHint: DENIAL_HINT };
      }
      const namespace = namespaceOfPath(request.segments);
      if (namespace === undefined) return undefined;
      return {
        protocol: PROTOCOL,
        origin: undefined,
        repository: scopeOfNamespace(namespace),
        action: actionOf(request.method),
        takesOddPaths: true,
        denialHint: DENIAL_HINT,
        plan: () => objectPlan(context, request, namespace),
      };
    },
  };
}
