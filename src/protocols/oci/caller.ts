/**
 * Who is asking. Clients are sent to the cache's own token endpoint, which asks no registry, so it works in an outage.
 * Its token is the caller's login, sealed together with the repositories that it was asked for. The token proves
 * nothing: only a registry's own answer does.
 */
import type { TokenCipher } from './token-cipher.ts';

export type Login =
  /** The value of an `Authorization: Basic` header. */
  | { readonly kind: 'basic'; readonly value: string }
  /** An OAuth 2 refresh token, which Docker calls an identity token. */
  | { readonly kind: 'refresh-token'; readonly value: string }
  /** Any other `Authorization` value, such as a token that the caller got from the registry itself. */
  | { readonly kind: 'verbatim'; readonly value: string };

export type Right = 'pull' | 'push';

export interface TokenClaims {
  readonly login?: Login | undefined;
  /** Pairs of `registry/name` and what was asked for there. The login is used nowhere else. */
  readonly rights: readonly (readonly [string, Right])[];
  readonly expiresAtMs: number;
}

export interface Caller {
  /** What the caller sent. `expired` also stands for a token that this cache cannot open. */
  readonly presented: 'nothing' | 'token' | 'expired' | 'own-header';
  /** What the token was asked for in a repository. */
  rightIn(repository: string): Right | undefined;
  loginFor(repository: string, needed: Right): Login | undefined;
}

export const TOKEN_PREFIX = 'cachew1.';

export function headerLogin(authorization: string): Login {
  return { kind: /^basic /i.test(authorization) ? 'basic' : 'verbatim', value: authorization };
}

export function callerOf(authorization: string | undefined, tokens: TokenCipher<TokenClaims>): Caller {
  const nobody = { rightIn: () => undefined, loginFor: () => undefined };
  if (!authorization) return { ...nobody, presented: 'nothing' };
  const token = authorization.replace(/^bearer +/i, '');
  if (!tokens.recognizes(token))
    return { ...nobody, presented: 'own-header', loginFor: () => headerLogin(authorization) };
  const claims = tokens.open(token);
  if (!claims || claims.expiresAtMs < Date.now()) return { ...nobody, presented: 'expired' };
  const rights = new Map(claims.rights);
  return {
    presented: 'token',
    rightIn: (repository) => rights.get(repository),
    loginFor: (repository, needed) =>
      rights.get(repository) === 'push' || rights.get(repository) === needed ? claims.login : undefined,
  };
}
