/** Which headers of a download say who the caller is, and which may cross the cache in each direction. */
import { isCredentialHeader } from '../../base/credential-headers.ts';
import { filterHeaders, type HeaderMap } from '../../base/http.ts';
import { credentialOf } from '../../origin/forwarding.ts';

/** With these, one caller could make an origin answer for another URL or method, and have that stored for everyone. */
const OVERRIDE = /^x-(.*override.*|(original|rewrite)-.*|host|http-method|method)$/;

/** What browsers, `fetch`, npm, Maven and cargo send with every request. None is a login, and some differ on each run. */
const CLIENT_CHATTER =
  /^(sec-(fetch|ch)-.*|upgrade-insecure-requests|dnt|priority|npm-(command|session|scope|in-ci|auth-type)|pacote-.*|cache-store|expires|cargo-protocol)$/;

const SELECTION = /^(range|if-.*)$/;

const ABOUT_THE_FILE =
  /^(content-(type|length|encoding|language|disposition|range)|etag|last-modified|cache-control|cache-status|expires|age|date|vary|accept-ranges|retry-after|www-authenticate|x-checksum-.*|(repr-)?digest)$/;

/** A page that the cache serves under its own name must not run there, beside `/admin`. */
export const SANDBOX: HeaderMap = { 'content-security-policy': 'sandbox', 'x-content-type-options': 'nosniff' };

/** Whether a header is neither about the content nor a trace, so that an origin might read a login from it. */
export function mayBeCredential(name: string): boolean {
  return credentialOf({ [name]: '' }) !== '';
}

/** Who the origin takes the caller for. Empty for an anonymous one. It is a secret. */
export function downloadCredential(headers: HeaderMap, configured: readonly string[]): string {
  const names = Object.keys(headers).filter((name) => isCredentialHeader(name, configured));
  return names.length === 0 ? '' : JSON.stringify(names.sort().map((name) => [name, headers[name]]));
}

/** For a strategy that forwards what it does not know, whose origin may read a login from any of it. */
export function unknownHeaders(headers: HeaderMap, harmless: readonly string[]): string[] {
  return Object.keys(headers).filter(
    (name) => mayBeCredential(name) && !CLIENT_CHATTER.test(name) && !harmless.includes(name),
  );
}

/** For an origin that the operator named, whose clients may need any header of theirs to arrive. */
export function allButOverrides(forwarded: HeaderMap): HeaderMap {
  return filterHeaders(forwarded, (name) => !OVERRIDE.test(name));
}

/** Credentials, and what is known to be none. A header that never reaches the origin cannot open a private file there. */
export function onlyUnderstood(forwarded: HeaderMap, configured: readonly string[]): HeaderMap {
  return filterHeaders(forwarded, (name) => isCredentialHeader(name, configured) || !mayBeCredential(name));
}

/** A fill asks for the whole body as it is, whatever its leader asked for. */
export function headersForWholeBody(headers: HeaderMap): HeaderMap {
  const kept = filterHeaders(headers, (name) => !SELECTION.test(name) && !name.startsWith('content-'));
  return { ...kept, 'accept-encoding': 'identity' };
}

/** A stranger's cookies, HSTS or Alt-Svc would apply to the cache's own name. */
export function onlyAboutTheFile(headers: HeaderMap): HeaderMap {
  return { ...filterHeaders(headers, (name) => ABOUT_THE_FILE.test(name)), ...SANDBOX };
}

export function isCookieSetter(name: string): boolean {
  return name === 'set-cookie' || name === 'set-cookie2';
}

export function withoutCookies(headers: HeaderMap): HeaderMap {
  return filterHeaders(headers, (name) => !isCookieSetter(name));
}

/** A file's own lifetime is not that of a URL that only led to it, so clients are told to ask again. */
export function withoutLifetime(headers: HeaderMap): HeaderMap {
  return { ...filterHeaders(headers, (name) => name !== 'expires' && name !== 'age'), 'cache-control': 'no-cache' };
}
