/**
 * NTLM and Negotiate sign in a connection, not a request (RFC 4559, 6). The service and Envoy each share their
 * connections to an origin among all callers, so after one such login, anyone's request would be that user's.
 */
import type { HeaderMap } from '../base/http.ts';

/** In lower case. `kerberos` and `nego2` are Microsoft's other names for Negotiate. */
export const CONNECTION_SCHEMES: readonly string[] = ['ntlm', 'negotiate', 'kerberos', 'nego2'];

export const CONNECTION_LOGIN_REFUSAL =
  'NTLM and Negotiate cannot be used through a cache, which shares its connections; use a token, sent as Basic or Bearer';

/** In the syntax of both JavaScript and Envoy. A scheme follows a comma where repeated lines were joined. */
export const CONNECTION_LOGIN_PATTERN: string = `(^|,)\\s*(${CONNECTION_SCHEMES.join('|')})`;

const CONNECTION_LOGIN = new RegExp(CONNECTION_LOGIN_PATTERN, 'i');
const LIST_ITEM = /(?:"(?:[^"\\]|\\.)*"?|[^,"])+/g;
const PARAMETER = /^\s*[^\s=]+\s*=/;

export function carriesConnectionLogin({ authorization }: HeaderMap): boolean {
  return authorization !== undefined && CONNECTION_LOGIN.test(authorization);
}

/** A comma parts both one challenge from the next, and the parameters of one (RFC 9110, 11.6.1). */
function challengesIn(line: string): string[] {
  const challenges: string[] = [];
  for (const item of line.match(LIST_ITEM) ?? []) {
    challenges.push(PARAMETER.test(item) && challenges.length > 0 ? `${challenges.pop()},${item}` : item);
  }
  return challenges.map((challenge) => challenge.trim()).filter(Boolean);
}

/**
 * The change to an answer's headers that leaves only the logins that work here, since a client takes the strongest
 * that it is offered. An offer with no other stays: the client's attempt then draws the refusal, which says what to do.
 */
export function usableChallenges(headers: HeaderMap): HeaderMap | undefined {
  const offered = headers['www-authenticate']?.split('\n').flatMap(challengesIn);
  if (!offered) return undefined;
  const usable = offered.filter((challenge) => challenge.search(CONNECTION_LOGIN) !== 0);
  return usable.length > 0 && usable.length < offered.length ? { 'www-authenticate': usable.join('\n') } : undefined;
}
