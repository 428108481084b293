/**
 * A tag is a pointer to a manifest, kept as an entry with no body. It is checked by HEAD, whatever the client's method,
 * since Docker Hub counts only a manifest's GET against its pull quota.
 */
import { createHash } from 'node:crypto';
import {
  closeBody,
  collectBody,
  contentLength,
  type HeaderMap,
  NO_BYTES,
  type Reply,
  type ReplyHead,
} from '../../base/http.ts';
import { isRedirect } from '../../base/location.ts';
import type { Access, CachePlan, Call, EntryAddress, Freshness, Plan } from '../../engine/plan.ts';
import { failedCondition } from '../../engine/ranges.ts';
import { hintedBy } from '../../origin/hint.ts';
import { commonHeaders, forClient } from './answers.ts';
import { ContentRead, contentDeclineReason, contentHeaders, MAX_MANIFEST_BYTES } from './content.ts';
import { type Content, type Digest, parseDigest } from './endpoint.ts';
import { contentAddress, tagAddress } from './links.ts';
import { acceptVariant, isRegistrySuccess } from './media-types.ts';
import { readThroughPlan } from './pass-through.ts';
import { Proofs } from './proofs.ts';
import type { RegistryReply, Repository } from './repository.ts';

interface Pointer {
  readonly manifest: Content;
  readonly contentType: string;
  readonly sizeBytes: number;
}

/** Holds the manifest's size, since the engine sets an entry's own `content-length`. It reaches no client. */
const SIZE_HEADER = 'x-cachew-manifest-size';

function pointerHeaders({ manifest, contentType, sizeBytes }: Pointer): HeaderMap {
  return { ...contentHeaders(manifest, contentType), [SIZE_HEADER]: String(sizeBytes) };
}

function pointerIn(headers: HeaderMap, size: string | undefined): Pointer | undefined {
  const digest = parseDigest(headers['docker-content-digest']);
  const contentType = headers['content-type'];
  const sizeBytes = contentLength({ 'content-length': size ?? '' });
  return digest && contentType && sizeBytes
    ? { manifest: { kind: 'manifests', digest }, contentType, sizeBytes }
    : undefined;
}

function pointerInHead(head: ReplyHead): Pointer | undefined {
  return contentDeclineReason('manifests', head) ? undefined : pointerIn(head.headers, head.headers['content-length']);
}

function freshness(maxAgeMs: number): Freshness {
  return {
    // With no age allowed, a HEAD that began before this caller came may be older than a push that the caller has seen.
    joinWindowMs: maxAgeMs > 0 ? maxAgeMs : -1,
    batched: maxAgeMs === 0,
    judge: (head, nowMs) => (maxAgeMs > 0 && nowMs - head.checkedAtMs < maxAgeMs ? 'fresh' : 'stale'),
    survivesOutage: () => true,
    revalidation: {
      validators: (head) => head.headers,
      renew: ({ headers, notes }) => ({ headers, notes }),
    },
  };
}

/** One caller's request for a manifest by its tag. */
export class TagRead {
  readonly #repository: Repository;
  readonly #path: string;
  readonly #address: EntryAddress;
  readonly #proofs: Proofs;

  constructor(repository: Repository, tag: string) {
    this.#repository = repository;
    this.#proofs = new Proofs(repository);
    this.#path = `manifests/${tag}`;
    this.#address = tagAddress(repository.location, tag, acceptVariant(repository.forwarded.accept));
  }

  plan(): Plan {
    if (this.#repository.isPusher) return this.#relay('push');
    return { kind: 'deferred', next: async (call) => (call.observing ? this.#relay('observed') : this.#answer(call)) };
  }

  #relay(reason: string): Plan {
    return readThroughPlan(this.#repository, this.#path, reason);
  }

  async #answer(call: Call): Promise<Plan> {
    const { context, request } = this.#repository;
    const { reply, outcome } = await context.cache.load(this.#pointerPlan(await this.#access()), call);
    if (reply.status !== 200) return { kind: 'reply', reply, outcome };
    closeBody(reply.body);
    const pointer = pointerIn(reply.headers, reply.headers[SIZE_HEADER]);
    if (!pointer) return this.#relay('unknown-answer');

    const headers = { ...contentHeaders(pointer.manifest, pointer.contentType), ...commonHeaders(this.#repository) };
    const status = failedCondition(request.headers, headers);
    if (status) return { kind: 'reply', reply: { status, headers, body: NO_BYTES }, outcome };
    if (request.method === 'HEAD') {
      headers['content-length'] = String(pointer.sizeBytes);
      return { kind: 'reply', reply: { status: 200, headers, body: NO_BYTES }, outcome };
    }
    const manifest = await new ContentRead(this.#repository, pointer.manifest).loadProven(pointer.contentType, call);
    if (manifest.reply.status === 404) {
      // The tag moved and its old manifest was deleted, or the registry made this manifest up for this Accept.
      closeBody(manifest.reply.body);
      await context.cache.delete(this.#address);
      return this.#relay('unknown-answer');
    }
    const fetched = manifest.outcome.result !== 'hit' && outcome.result !== 'stale' && outcome.reason !== 'changed';
    const failed = manifest.reply.status !== 200;
    return { kind: 'reply', reply: manifest.reply, outcome: fetched || failed ? manifest.outcome : outcome };
  }

  /** A held pointer is for those who may have the manifest that it names. */
  async #access(): Promise<Access> {
    const { context, location, request } = this.#repository;
    const probe = async (signal: AbortSignal): Promise<Reply> =>
      this.#forClient('HEAD', await this.#askByHead(signal, request.method !== 'HEAD'));
    const headers = (await context.cache.peek(this.#address))?.head.headers ?? {};
    const manifest = pointerIn(headers, headers[SIZE_HEADER])?.manifest;
    if (!manifest) return this.#repository.access(probe);
    const provenBy = (head: ReplyHead): boolean => pointerInHead(head)?.manifest.digest.text === manifest.digest.text;
    return this.#proofs.accessTo(manifest, await context.links.find(location, manifest), { probe, provenBy });
  }

  #pointerPlan(access: Access): CachePlan {
    const repository = this.#repository;
    return {
      kind: 'cache',
      holds: 'listing',
      address: this.#address,
      subject: repository.subject,
      access,
      freshness: freshness(repository.context.oci.tagMaxAge),
      source: {
        kind: 'source',
        checksAccess: true,
        recordable: false,
        open: ({ signal, validators }) => this.#resolve(validators, signal),
        admit: ({ status, headers }) =>
          status === 200 && SIZE_HEADER in headers
            ? { status, headers, sizeBytes: 0 }
            : { declined: status === 200 ? 'unknown-answer' : 'origin-status' },
      },
    };
  }

  /** Answers as a source of pointers would: 304 if the one whose headers are `held` still stands. */
  async #resolve(held: HeaderMap, signal: AbortSignal): Promise<Reply> {
    const { cache } = this.#repository.context;
    const found = await this.#lookUp(signal);
    if ('status' in found) {
      // A tag that is gone, or that now names what is not kept, must not come back in an outage.
      const moved = isRegistrySuccess(found) || (isRedirect(found) && found.headers.location?.includes('/manifests/'));
      if ((moved || found.status === 404 || found.status === 410) && (await cache.peek(this.#address)))
        await cache.delete(this.#address);
      return found;
    }
    const headers = pointerHeaders(found);
    if (Object.entries(headers).every(([name, value]) => held[name] === value))
      return { status: 304, headers: {}, body: NO_BYTES };
    return { status: 200, headers, body: NO_BYTES };
  }

  async #lookUp(signal: AbortSignal): Promise<Pointer | Reply> {
    const asking = this.#askByHead(signal);
    const head = await (this.#repository.request.method === 'HEAD' ? asking : hintedBy(asking));
    if (!head) return this.#lookUpByGet(signal);
    const pointer = pointerInHead(head);
    const headIsNoUse = head.status === 405 || !contentDeclineReason('manifests', head);
    if (!pointer && !headIsNoUse) return this.#forClient('HEAD', head);
    closeBody(head.body);
    return pointer ?? this.#lookUpByGet(signal);
  }

  async #askByHead(signal: AbortSignal, hint = false): Promise<Reply> {
    const head = await this.#ask('HEAD', signal, hint);
    const pointer = pointerInHead(head);
    if (!pointer) return head;
    closeBody(head.body);
    await this.#proofs.confirm(pointer.manifest, pointer.contentType, head);
    return { ...head, body: NO_BYTES };
  }

  /** For a registry whose HEAD fails, or does not give the digest and the size. */
  async #lookUpByGet(signal: AbortSignal): Promise<Pointer | Reply> {
    const { context, location } = this.#repository;
    const reply = await this.#ask('GET', signal);
    if (contentDeclineReason('manifests', reply)) return this.#forClient('GET', reply);
    const bytes = await collectBody(reply.body, MAX_MANIFEST_BYTES);
    const hex = createHash('sha256').update(bytes).digest('hex');
    const manifest: Content = { kind: 'manifests', digest: parseDigest(`sha256:${hex}`) as Digest };
    const contentType = reply.headers['content-type'] ?? '';
    const address = contentAddress(location, manifest);
    const admission = { status: 200, headers: contentHeaders(manifest, contentType), owner: 'oci' };
    // If it cannot be stored, it is fetched by its digest.
    if (!(await context.cache.peek(address))) await context.cache.put(address, admission, bytes).catch(() => {});
    await this.#proofs.confirm(manifest, contentType, reply);
    return { manifest, contentType, sizeBytes: bytes.length };
  }

  #ask(method: 'GET' | 'HEAD', signal: AbortSignal, hint = false): Promise<RegistryReply> {
    const { accept } = this.#repository.forwarded;
    const headers = this.#repository.headersWith(accept === undefined ? {} : { accept });
    return this.#repository.read({ method, path: this.#path, headers, signal, hint });
  }

  #forClient(method: string, reply: Reply): Reply {
    return forClient(this.#repository, { method, path: this.#path }, reply);
  }
}
