/** What shows that an origin would give two requests the same body, and whether that holds across logins. */
import { type HeaderMap, isEncoded } from '../../base/http.ts';
import { redirectTarget, strongEtag } from '../../origin/validators.ts';
import { parseDirectives } from './cache-control.ts';
import type { Fetched } from './download.ts';

export interface BodyIdentity {
  readonly name: string;
  readonly byDigest: boolean;
  /** Every login that the origin gives this name may have one body. Otherwise the name holds for one login. */
  readonly shared: boolean;
}

/** `Repr-Digest` (RFC 9530) and `Digest` (RFC 3230) speak of the whole file, in a HEAD too. `Content-Digest` does not. */
const SHA256_MEMBER = /(?:^|,)\s*sha-256=:?([a-z0-9+/]{43}=)/i;

/** The body's SHA-256 in hex, where the origin states it. */
export function statedSha256({ status, headers, sha256 }: Fetched): string | undefined {
  if (status !== 200 || isEncoded(headers)) return undefined;
  const [, base64 = ''] = SHA256_MEMBER.exec(headers['repr-digest'] ?? headers.digest ?? '') ?? [];
  const hex = sha256 ?? headers['x-checksum-sha256'] ?? Buffer.from(base64, 'base64').toString('hex');
  return /^[0-9a-f]{64}$/i.test(hex) ? hex.toLowerCase() : undefined;
}

/** Behind a redirect, `public` speaks of the target's URL, whose query may be what tells two logins' files apart. */
function isPublicAnswer(headers: HeaderMap, redirects: readonly string[] | undefined): boolean {
  return parseDirectives(headers['cache-control']).has('public') && !redirects?.at(-1)?.includes('?');
}

/** An ETag alone is not shared: nginx makes one of a file's time and size, which two users' files may have in common. */
function etagIdentity({ status, headers, redirects }: Fetched): BodyIdentity | undefined {
  const etag = strongEtag(headers);
  if (status !== 200 || !etag) return undefined;
  const name = JSON.stringify([etag, headers['content-encoding'], redirectTarget(redirects, headers)]);
  return { name, byDigest: false, shared: isPublicAnswer(headers, redirects) };
}

export function identityOf(reply: Fetched): BodyIdentity | undefined {
  const name = statedSha256(reply);
  return name ? { name, byDigest: true, shared: true } : etagIdentity(reply);
}

/** Whether a GET has brought the body that a HEAD described. */
export function hasIdentity(reply: Fetched, { name, byDigest, shared }: BodyIdentity): boolean {
  if (byDigest) return statedSha256(reply) === name;
  const own = etagIdentity(reply);
  return own?.name === name && (own.shared || !shared);
}
