/**
 * By prefix, an origin's answers arrive under the cache's own name, beside `/admin` and every other origin. So its pages
 * must not run there, and its cookies must stay under its prefix.
 */
import { filterHeaders, type HeaderMap } from '../../base/http.ts';
import type { CacheRequest } from '../../engine/request.ts';
import { isCookieSetter } from './headers.ts';

/** The client would apply these to the cache's own name. */
const ABOUT_THE_HOST = /^(alt-svc|strict-transport-security|service-worker-allowed)$/;

export function withoutHostSettings(headers: HeaderMap): HeaderMap {
  return filterHeaders(headers, (name) => !ABOUT_THE_HOST.test(name));
}

/** A browser obeys each policy in the list, so the origin's own still hold. */
export function sandboxed(headers: HeaderMap): HeaderMap {
  const policies = [headers['content-security-policy'], 'sandbox'].filter(Boolean);
  return { ...headers, 'content-security-policy': policies.join(', ') };
}

/** For a `Location`, in which a path that began with two slashes would name another host. */
export function pathOnCache(mount: string, rest: string): string {
  return (mount + rest).replace(/^\/*/, '/');
}

/** The cookies of a redirect that the client is left to follow, which its target may need. `mount` stands for `baseUrl`. */
export function redirectCookies(
  mount: string,
  baseUrl: string,
  { inPlace }: CacheRequest,
  headers: HeaderMap,
): HeaderMap {
  const cookies = filterHeaders(headers, isCookieSetter);
  return inPlace || mount === ''
    ? cookies
    : withCookiesUnder(mount, new URL(baseUrl).pathname.replace(/\/$/, ''), cookies);
}

/** `mount` stands for `basePath` at the origin. */
export function withCookiesUnder(mount: string, basePath: string, headers: HeaderMap): HeaderMap {
  const confine = (cookie: string): string => {
    const [pair, ...attributes] = cookie.split(';');
    const path = attributes.map((each) => /^\s*path\s*=\s*(\/.*?)\s*$/i.exec(each)?.[1]).findLast(Boolean) ?? '';
    const rest = path.startsWith(`${basePath}/`) ? path.slice(basePath.length).replace(/^\/$/, '') : '';
    const others = attributes.filter((each) => !/^\s*(path|domain)\s*(=|$)/i.test(each));
    return [pair, ...others, ` Path=${mount}${rest}`].join(';');
  };
  const confined = Object.entries(filterHeaders(headers, isCookieSetter)).map(([name, cookies]) => [
    name,
    cookies.split('\n').map(confine).join('\n'),
  ]);
  return { ...headers, ...Object.fromEntries(confined) };
}
