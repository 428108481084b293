/**
 * Which digests a registry has lately shown to one caller. Being let into a repository is not enough to be given what
 * the cache holds of it, since an image may have been deleted, or the name given to someone else.
 *
 * A proof is the registry's own answer for the digest, or a proven manifest that lists it. So a warm pull costs one
 * HEAD, for its tag. Proofs stay in one replica's memory, and a lost one costs a HEAD.
 */
import { z } from 'zod';
import { keyedHash } from '../../base/hash.ts';
import { parseJson } from '../../base/json.ts';
import type { Access } from '../../engine/plan.ts';
import type { Proof } from './context.ts';
import type { Content } from './endpoint.ts';
import type { Link } from './links.ts';
import type { RegistryReply, Repository } from './repository.ts';

const descriptor = z.object({ digest: z.string().max(200) });
const listing = z.object({
  config: descriptor.nullish(),
  layers: z.array(descriptor).nullish(),
  manifests: z.array(descriptor).nullish(),
});

function listedDigests(manifest: Buffer): string[] {
  const { config, layers, manifests } = listing.safeParse(parseJson(manifest)).data ?? {};
  return [config ?? [], layers ?? [], manifests ?? []].flat().map(({ digest }) => digest);
}

/** One caller's proofs in one repository. */
export class Proofs {
  readonly #repository: Repository;
  readonly #owner: string;

  constructor(repository: Repository) {
    this.#repository = repository;
    this.#owner = keyedHash(repository.context.secrets[0], ['proof', repository.url, repository.readerId]);
  }

  /** What the caller needs to be given held content. With no proof, only the registry's answer to `probe` will do. */
  accessTo(content: Content, link: Link | undefined, asking: Pick<Access, 'probe' | 'provenBy'>): Access {
    const { context, location } = this.#repository;
    const openInOutage = async (): Promise<boolean> =>
      link?.isPublic === true && context.links.isMarkedPublic(location);
    const access = { ...this.#repository.access(asking.probe), ...asking, openInOutage };
    const ageMs = Date.now() - (this.#provenAtMs(content, link) ?? Number.NEGATIVE_INFINITY);
    if (ageMs < access.ttlMs) return access;
    const longestMs = access.ttlMs + access.outageGraceMs;
    if (ageMs < longestMs) return { ...access, ttlMs: 0, outageGraceMs: longestMs };
    return this.withoutGrant(content, access);
  }

  /** Makes the registry answer for this very digest, now. */
  withoutGrant({ kind, digest }: Content, access: Access): Access {
    return { ...access, resource: `${this.#repository.url}/${kind}/${digest.text}`, ttlMs: 0, outageGraceMs: 0 };
  }

  /** Notes the registry's answer that the repository has this content. */
  async confirm(content: Content, contentType: string, { askedAtMs, anonymous }: RegistryReply): Promise<void> {
    const { context, location } = this.#repository;
    const listedBy = context.proofs.get(this.#owner + content.digest.text)?.listedBy;
    const isPublic = anonymous || listedBy?.isPublic === true;
    await context.links.ensure(location, content, { contentType, isPublic, madeAtMs: listedBy?.madeAtMs ?? 0 });
    this.#note(content.digest.text, { atMs: askedAtMs });
  }

  /** Extends a manifest's proof to what it lists. */
  async extend(manifest: Content, bytes: Buffer): Promise<void> {
    const { context, location } = this.#repository;
    const listedBy = await context.links.find(location, manifest);
    const atMs = this.#provenAtMs(manifest, listedBy);
    if (!listedBy || atMs === undefined) return;
    for (const digest of listedDigests(bytes)) this.#note(digest, { atMs, listedBy });
  }

  #provenAtMs({ digest }: Content, link: Link | undefined): number | undefined {
    const proof = this.#repository.context.proofs.get(this.#owner + digest.text);
    // Some registries take a manifest that lists what they lack, so a link from before the manifest shows nothing.
    return proof && link && link.madeAtMs >= (proof.listedBy?.madeAtMs ?? 0) ? proof.atMs : undefined;
  }

  #note(digest: string, proof: Proof): void {
    const { proofs } = this.#repository.context;
    if ((proofs.get(this.#owner + digest)?.atMs ?? 0) <= proof.atMs) proofs.set(this.#owner + digest, proof);
  }
}
