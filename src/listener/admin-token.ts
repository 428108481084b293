import { secretsEqual } from '../base/hash.ts';

/** Whether an `Authorization` header holds the token, as a Bearer token or as the password of any user. */
export function carriesAdminToken(authorization: string | undefined, adminToken: string | undefined): boolean {
  if (authorization === undefined || adminToken === undefined) return false;
  const [, scheme, value = ''] = /^(bearer|basic) +(.+)$/i.exec(authorization) ?? [];
  const offered =
    scheme?.toLowerCase() === 'basic'
      ? Buffer.from(value, 'base64')
          .toString()
          .replace(/^[^:]*:/, '')
      : value;
  return secretsEqual(offered, adminToken);
}

export function honoursAdminToken(segments: readonly string[]): boolean {
  return segments[0] === 'admin' || segments[0] === 'api';
}
