/** Manifests and blobs by digest. A caller needs a grant for the repository, the repository's link, and a proof. */
import {
  closeBody,
  contentLength,
  type HeaderMap,
  isEncoded,
  peekBody,
  type Reply,
  type ReplyHead,
} from '../../base/http.ts';
import { KIB, MIB } from '../../base/units.ts';
import type { Access, Answer, CachePlan, Call, Plan, Source } from '../../engine/plan.ts';
import { withResume } from '../../origin/resume.ts';
import { digestVerifier } from '../digest-verifier.ts';
import { commonHeaders, forClient } from './answers.ts';
import { type Content, parseDigest } from './endpoint.ts';
import { contentAddress, type Link } from './links.ts';
import { acceptAnyManifest, BLOB_TYPE, isRegistrySuccess, isSchemaOne } from './media-types.ts';
import { Proofs } from './proofs.ts';
import type { Read, Repository } from './repository.ts';

/** The most that containerd and Docker's registry take. A larger manifest is passed on, uncached. */
export const MAX_MANIFEST_BYTES = 4 * MIB;
/** A manifest is read for what it lists up to this size. Each digest in a larger one costs a HEAD. */
const MAX_LISTING_BYTES = 256 * KIB;

/** The headers of a manifest or a blob. None is copied from the registry, whose others may be about one caller. */
export function contentHeaders({ digest }: Content, contentType: string): HeaderMap {
  return {
    'content-type': contentType,
    'docker-content-digest': digest.text,
    etag: `"${digest.text}"`,
    'x-content-type-options': 'nosniff',
  };
}

/** Why a registry's answer is not a manifest or a blob that can be kept, by its head alone. */
export function contentDeclineReason(kind: Content['kind'], reply: ReplyHead): string | undefined {
  if (reply.status !== 200) return 'origin-status';
  if (!isRegistrySuccess(reply) || isEncoded(reply.headers)) return 'unknown-answer';
  if (kind === 'blobs') return undefined;
  if (isSchemaOne(reply.headers) || !reply.headers['content-type']) return 'unknown-answer';
  return (contentLength(reply.headers) ?? 0) > MAX_MANIFEST_BYTES ? 'too-large' : undefined;
}

/** One caller's request for one manifest or blob. */
export class ContentRead {
  readonly #repository: Repository;
  readonly #content: Content;
  readonly #path: string;
  readonly #proofs: Proofs;
  /** What this repository, and not the one that filled the entry, gives as the type. */
  #contentType: string | undefined;

  constructor(repository: Repository, content: Content) {
    this.#repository = repository;
    this.#content = content;
    this.#proofs = new Proofs(repository);
    this.#path = `${content.kind}/${content.digest.text}`;
  }

  plan(): Plan {
    const { context, location, request, caller, isPusher } = this.#repository;
    const head = request.method === 'HEAD';
    // A HEAD starts no download.
    const relayHead: Plan = {
      kind: 'pass',
      reason: isPusher ? 'push' : 'not-held',
      forwardable: false,
      source: async ({ signal }) => this.#forClient('HEAD', await this.#ask({ method: 'HEAD', headers: {}, signal })),
    };
    if (head && isPusher) return relayHead;
    return {
      kind: 'deferred',
      estimate: () => this.#cachePlan(undefined, this.#source()),
      next: async (call) => {
        const link = await context.links.find(location, this.#content);
        this.#contentType = link?.contentType;
        if (head && !link) return relayHead;
        // A pusher that has no token yet looks like anyone else, and would skip an upload on the cache's word.
        const mayBePusher = head && caller.presented !== 'token';
        const plan = this.#cachePlan(this.#access(link, mayBePusher), head ? relayHead : this.#source());
        const selects = head || Object.keys(request.headers).some((name) => /^(range|if-.*)$/.test(name));
        if (this.#content.kind === 'blobs' || selects) return plan;
        return { kind: 'reply', ...(await this.#loadManifest(plan, call)) };
      },
    };
  }

  /** For a caller to whom a tag has just shown this manifest, which is proof of both access and link. */
  loadProven(contentType: string, call: Call): Promise<Answer> {
    this.#contentType = contentType;
    return this.#loadManifest(this.#cachePlan(undefined, this.#source()), call);
  }

  async #loadManifest(plan: CachePlan, call: Call): Promise<Answer> {
    const { reply, outcome } = await this.#repository.context.cache.load(plan, call);
    if (reply.status !== 200 || contentDeclineReason('manifests', reply)) return { reply, outcome };
    const { body } = await peekBody(reply.body, MAX_LISTING_BYTES);
    if (Buffer.isBuffer(body) && body.length <= MAX_LISTING_BYTES) await this.#proofs.extend(this.#content, body);
    return { reply: { ...reply, body }, outcome };
  }

  #cachePlan(access: Access | undefined, source: Source | Plan): CachePlan {
    const repository = this.#repository;
    return {
      kind: 'cache',
      address: contentAddress(repository.location, this.#content),
      subject: repository.subject,
      access,
      source,
      present: ({ headers }) => ({
        ...headers,
        ...commonHeaders(repository),
        ...(this.#contentType && { 'content-type': this.#contentType }),
      }),
    };
  }

  #access(link: Link | undefined, alwaysAsk: boolean): Access {
    const hint = this.#repository.request.method !== 'HEAD';
    const probe = async (signal: AbortSignal): Promise<Reply> =>
      this.#forClient('HEAD', await this.#ask({ method: 'HEAD', headers: {}, signal, hint }));
    const access = this.#proofs.accessTo(this.#content, link, {
      probe,
      provenBy: (reply) => this.#isThisContent(reply),
    });
    return alwaysAsk ? this.#proofs.withoutGrant(this.#content, access) : access;
  }

  #source(): Source {
    const { kind, digest } = this.#content;
    return {
      kind: 'source',
      checksAccess: true,
      recordable: false,
      open: async ({ signal }) => {
        // The rest of a download is asked for in the same way, since the first token may have run out by then.
        const get = (headers: HeaderMap) => this.#ask({ method: 'GET', headers, signal, fill: kind === 'blobs' });
        return this.#forClient('GET', withResume(await get({}), true, get));
      },
      admit: (reply) => {
        const declined =
          contentDeclineReason(kind, reply) ?? (this.#isThisContent(reply) ? undefined : 'unknown-answer');
        if (declined) return { declined };
        return {
          status: 200,
          headers: contentHeaders(this.#content, this.#typeIn(reply)),
          sizeBytes: contentLength(reply.headers),
          verifier: digestVerifier(digest.algorithm, digest.hex),
        };
      },
    };
  }

  async #ask(read: Omit<Read, 'path'>): Promise<Reply> {
    const repository = this.#repository;
    const { links } = repository.context;
    const accept = this.#content.kind === 'manifests' && { accept: acceptAnyManifest(repository.forwarded.accept) };
    const headers = repository.headersWith({ ...accept, ...read.headers });
    const reply = await repository.read({ ...read, headers, path: this.#path });
    try {
      if (reply.status === 404) await links.remove(repository.location, this.#content);
      if (reply.status !== 200 || !this.#isThisContent(reply)) return reply;
      this.#contentType = this.#typeIn(reply);
      await this.#proofs.confirm(this.#content, this.#contentType, reply);
    } catch (error) {
      closeBody(reply.body);
      throw error;
    }
    // A CDN knows nothing of digests, and clients need this header.
    return { ...reply, headers: { ...reply.headers, 'docker-content-digest': this.#content.digest.text } };
  }

  #isThisContent(reply: ReplyHead): boolean {
    const { digest } = this.#content;
    const stated = parseDigest(reply.headers['docker-content-digest']);
    return isRegistrySuccess(reply) && (stated?.algorithm !== digest.algorithm || stated.hex === digest.hex);
  }

  #typeIn({ headers }: ReplyHead): string {
    return this.#content.kind === 'blobs' ? BLOB_TYPE : (headers['content-type'] ?? '');
  }

  #forClient(method: string, reply: Reply): Reply {
    return forClient(this.#repository, { method, path: this.#path }, reply);
  }
}
