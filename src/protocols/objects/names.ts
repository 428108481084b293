/** How objects are named, for the service and for the commands alike. */

import { isCredentialHeader } from '../../base/credential-headers.ts';
import { CacheError } from '../../base/errors.ts';
import { sha256Hex } from '../../base/hash.ts';
import { filterHeaders, type HeaderMap } from '../../base/http.ts';
import { headersForOrigin } from '../../origin/forwarding.ts';
import { isCookieSetter, mayBeCredential } from '../http-cache/headers.ts';

const MAX_NAMESPACE_CHARACTERS = 128;
const NAMESPACE = new RegExp(`^[a-zA-Z0-9][\\w-]{0,${MAX_NAMESPACE_CHARACTERS - 1}}$`);
/** No host name starts with this, so no origin's scope does. */
const SCOPE_PREFIX = '@objects/';

/** Headers that the cache sets on each read, or that would make a reader do something. */
const RESERVED_HEADER =
  /^(time-to-live|content-(length|range|security-policy)|x-content-type-options|last-modified|expires|age|date|server|cache-status|location|refresh|link|alt-svc|clear-site-data|strict-transport-security|www-authenticate|access-control-.*|service-worker-.*)$/;

export function checkNamespace(namespace: string): string {
  if (NAMESPACE.test(namespace)) return namespace;
  const rule = `up to ${MAX_NAMESPACE_CHARACTERS} letters, digits, "-" and "_", starting with a letter or a digit`;
  throw new CacheError('bad-namespace', `a namespace must be ${rule}`, { status: 400 });
}

/** A key of 64 hex digits stands for itself, and any other for its SHA-256. */
export function hashedKey(key: string): string {
  return /^[0-9a-f]{64}$/i.test(key) ? key.toLowerCase() : sha256Hex(key);
}

export function scopeOfNamespace(namespace: string): string {
  return SCOPE_PREFIX + namespace;
}

export function namespaceOfScope(scope: string): string | undefined {
  const namespace = scope.slice(SCOPE_PREFIX.length);
  return scope.startsWith(SCOPE_PREFIX) && NAMESPACE.test(namespace) ? namespace : undefined;
}

export function namespaceOfPath([api, version, object, namespace]: readonly string[]): string | undefined {
  return api === 'api' && version === 'v1' && object === 'object' ? namespace : undefined;
}

/** The headers of an upload that its readers get: those about its content, and the uploader's own labels. */
export function uploadHeaders(upload: HeaderMap): HeaderMap {
  const describes = (name: string): boolean => name.startsWith('content-') || mayBeCredential(name);
  const secret = (name: string): boolean => isCredentialHeader(name) || isCookieSetter(name);
  return filterHeaders(
    headersForOrigin(upload),
    (name) => describes(name) && !secret(name) && !RESERVED_HEADER.test(name),
  );
}
