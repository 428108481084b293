/** Which redirects the cache may follow for a caller, and with whose login. */
import { foldRepositoryPath } from '../base/pattern.ts';
import type { OperatorCredential } from '../origin/credentials.ts';
import type { ProtocolContext } from './protocol.ts';
import { decodeSegment, isPlainPath } from './router.ts';

const SIGNED = /[?&]([\w-]+-)?(sig|signature|token|jwt)=/i;

/**
 * The policy is asked once for each request, about the name in it. So where it may tell names apart, the client must
 * follow a redirect to another name by itself. A signed URL or a host that the config does not name is no other name,
 * but the origin's way of delivering what was asked for.
 */
export function policyMustSee({ config, connections }: ProtocolContext, askedUrl: string, next: URL): boolean {
  if (!config.opa) return false;
  const asked = new URL(askedUrl);
  const isNamed = (url: URL): boolean => connections.reach(url, true).named;
  // A redirect often keeps the query, in which a caller can write anything.
  const signed = SIGNED.test(next.search) && asked.search === '';
  return next.origin === asked.origin ? !signed : isNamed(next) && !(signed && isNamed(asked));
}

/** Whether the `repositories` of a lent login cover a URL's path. */
export function isLentFor(
  { origins, credentials }: ProtocolContext,
  lent: Pick<OperatorCredential, 'id'>,
  url: URL,
): boolean {
  const { origin, path = '' } = origins.locate(url) ?? {};
  if (!origin || !isPlainPath(path)) return false;
  const name = foldRepositoryPath(origin.name + path.split('/').map(decodeSegment).join('/'));
  return credentials.forLending(origin, name)?.id === lent.id;
}
