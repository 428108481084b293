/** Short-lived tokens that any replica with the same secrets can check. */
import { keyedHash, secretsEqual } from './hash.ts';

/** `bound` is what the token is good for: its purpose, and then whatever must be the same when it is checked. */
export function signToken(secret: string, bound: readonly string[], payload: string): string {
  return `${payload}.${keyedHash(secret, [...bound, payload])}`;
}

/** The payload, if one of `secrets` signed it for the same `bound`. */
export function verifiedPayload(
  secrets: readonly string[],
  bound: readonly string[],
  token: string,
): string | undefined {
  const payload = token.slice(0, Math.max(0, token.lastIndexOf('.')));
  return secrets.some((secret) => secretsEqual(token, signToken(secret, bound, payload))) ? payload : undefined;
}
