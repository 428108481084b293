/** A registry's redirects: to its storage, to another of its repositories, or to another registry. */
import { closeBody } from '../../base/http.ts';
import type { OriginRequest } from '../../origin/client.ts';
import type { Origin } from '../../origin/origins.ts';
import { isLentFor, policyMustSee } from '../redirects.ts';
import { decodeSegment } from '../router.ts';
import { parseChallenge } from './challenge.ts';
import type { OciContext } from './context.ts';
import { isRepositoryName, parseApiPath } from './endpoint.ts';
import type { ImageLocation } from './location.ts';
import { ANONYMOUS, type DatedReply, type Identity } from './registry-client.ts';

/** How many times one request signs in at a place to which it has been redirected. */
const MAX_SIGN_INS = 3;

/** What a URL of a registry's API names. */
export interface ImageUrl {
  readonly origin: Origin;
  readonly name: string;
  /** After the name, as it was written. */
  readonly rest: string;
}

export interface Pull {
  readonly location: ImageLocation;
  readonly identity: Identity;
  /** The identity is the operator's. */
  readonly lent: boolean;
  readonly scope: string;
}

export function imageAt({ origins }: OciContext, url: URL): ImageUrl | undefined {
  const { origin, path = '' } = origins.locate(url) ?? {};
  const [, version, ...segments] = path.split('/');
  const { clientName: name = '', rest = [] } = parseApiPath(segments.map(decodeSegment)) ?? {};
  if (!origin || version !== 'v2' || !isRepositoryName(name)) return undefined;
  return { origin, name, rest: ['', ...segments.slice(-rest.length)].join('/') };
}

/** Reads from a registry, wherever it redirects. A redirect that comes back has an absolute `Location`. */
export async function pullFollowing(context: OciContext, pull: Pull, asked: OriginRequest): Promise<DatedReply> {
  const { location, identity, lent } = pull;
  const isThisImage = (image: ImageUrl | undefined): boolean =>
    image?.origin.name === location.origin.name && image.name === location.name;
  const loginFollows = (next: URL): boolean => {
    const image = imageAt(context, next);
    return !lent || (image ? isThisImage(image) : isLentFor(context, identity, next));
  };
  const followRedirects = (next: URL): boolean => {
    const image = imageAt(context, next);
    return !image || isThisImage(image) || !policyMustSee(context, asked.url, next);
  };
  const request = { ...asked, followRedirects, loginFollows };
  let reply = await context.registries.send(location.origin, identity, [pull.scope], request);

  const home = new URL(asked.url).origin;
  let atHome = true;
  for (let signIns = 0; signIns < MAX_SIGN_INS; signIns++) {
    const url = reply.redirects.at(-1);
    const challenge = url && reply.status === 401 ? parseChallenge(reply.headers['www-authenticate']) : undefined;
    if (!url || challenge?.scheme !== 'bearer') break;
    closeBody(reply.body);
    const target = new URL(url);
    atHome &&= reply.redirects.every((each) => new URL(each).origin === home && loginFollows(new URL(each)));
    const stranger = { name: target.host, url: target.origin, config: undefined };
    const origin = atHome ? location.origin : (context.origins.ownerOf(target) ?? stranger);
    const name = imageAt(context, target)?.name;
    const scopes = challenge.scope?.split(' ') ?? (name ? [`repository:${name}:pull`] : []);
    const there = { ...request, url, referredByOrigin: atHome ? undefined : location.origin.config !== undefined };
    reply = await context.registries.send(origin, atHome ? identity : ANONYMOUS, scopes, there, challenge);
  }
  return reply.next ? { ...reply, headers: { ...reply.headers, location: reply.next.href } } : reply;
}
