/**
 * What is stored about repositories. Manifests and blobs are kept once for each registry, outside any repository's
 * scope, and a *link* says that a repository has one. They are never shared between registries, since any registry can
 * claim to have any digest.
 *
 * A *public mark* says that a repository was last seen to answer anonymous requests. Unlike a grant it outlasts a restart,
 * so that public images keep pulling in an outage. Each key starts with the version of these formats.
 */
import { SingleFlight } from '../../base/async.ts';
import { NO_BYTES } from '../../base/http.ts';
import type { Admission, Cache, EntryAddress } from '../../engine/plan.ts';
import type { Content } from './endpoint.ts';
import type { ImageLocation } from './location.ts';

export interface Link {
  /** A manifest's bytes need not state their type, so two repositories may give the same bytes different ones. */
  readonly contentType: string;
  /** The registry has shown this to a caller with no login. A public repository may once have been a private one. */
  readonly isPublic: boolean;
  readonly madeAtMs: number;
}

const FORMAT = 'oci-1';

export function contentAddress({ origin }: ImageLocation, { kind, digest }: Content): EntryAddress {
  return { scope: `${origin.name}/_content`, key: [FORMAT, origin.url, kind, digest.text], lifetime: 'digest' };
}

export function tagAddress({ origin, name, scope }: ImageLocation, tag: string, variant: string): EntryAddress {
  return { scope, key: [FORMAT, origin.url, name, 'tag', tag, variant], lifetime: 'mutable' };
}

/** The `digest` lifetime frees links and marks from `max-ttl`, so that they last as long as what they speak of. */
function linkAddress({ origin, name, scope }: ImageLocation, { kind, digest }: Content): EntryAddress {
  return { scope, key: [FORMAT, origin.url, name, kind, digest.text], lifetime: 'digest' };
}

function markAddress({ origin, name, scope }: ImageLocation): EntryAddress {
  return { scope, key: [FORMAT, origin.url, name, 'public'], lifetime: 'digest' };
}

export class Links {
  readonly #cache: Cache;
  readonly #writes = new SingleFlight<unknown>();

  constructor(cache: Cache) {
    this.#cache = cache;
  }

  async find(location: ImageLocation, content: Content): Promise<Link | undefined> {
    const head = (await this.#cache.peek(linkAddress(location, content)))?.head;
    if (!head) return undefined;
    return { contentType: head.notes.contentType ?? '', isPublic: 'public' in head.notes, madeAtMs: head.checkedAtMs };
  }

  /** Makes a link, unless there is one of this type that is at least as public and as new. */
  async ensure(location: ImageLocation, content: Content, { contentType, isPublic, madeAtMs }: Link): Promise<void> {
    const held = await this.find(location, content);
    if (held?.contentType === contentType && (held.isPublic || !isPublic) && held.madeAtMs >= madeAtMs) return;
    const notes = { contentType, ...((isPublic || held?.isPublic) && { public: 'yes' }) };
    const purgesAlso = [await this.#cache.keyOf(contentAddress(location, content))];
    await this.#write(location, linkAddress(location, content), { notes, purgesAlso });
  }

  remove(location: ImageLocation, content: Content): Promise<void> {
    return this.#remove(linkAddress(location, content));
  }

  async isMarkedPublic(location: ImageLocation): Promise<boolean> {
    return (await this.#cache.peek(markAddress(location))) !== undefined;
  }

  async markPublic(location: ImageLocation): Promise<void> {
    if (!(await this.isMarkedPublic(location))) await this.#write(location, markAddress(location), {});
  }

  unmarkPublic(location: ImageLocation): Promise<void> {
    return this.#remove(markAddress(location));
  }

  /** A write that fails, on a full disk say, only means that the registry is asked again. */
  async #write({ origin }: ImageLocation, address: EntryAddress, facts: Partial<Admission>): Promise<void> {
    if (origin.config?.mode === 'observe') return;
    const put = () => this.#cache.put(address, { status: 200, headers: {}, ...facts }, NO_BYTES).catch(() => {});
    await this.#writes.run(address.key.join(' '), put);
  }

  async #remove(address: EntryAddress): Promise<void> {
    if (await this.#cache.peek(address)) await this.#cache.delete(address);
  }
}
