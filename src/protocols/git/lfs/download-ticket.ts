/**
 * Knowing an object's id is not access to it. A ticket says that the origin offered this object of this repository to
 * whoever holds it, a moment ago. It travels in the link, since git-lfs would send an `Authorization` header twice.
 */
import { CacheError } from '../../../base/errors.ts';
import { keyedHash, secretsEqual } from '../../../base/hash.ts';
import type { LfsObject } from './messages.ts';

export interface DownloadTicket extends LfsObject {
  readonly expiresAtMs: number;
  /** Names the origin's own link, which stays in the service's memory. */
  readonly linkId: string;
}

function sign(secret: string, repositoryUrl: string, oid: string, claims: string): string {
  return keyedHash(secret, ['lfs-ticket', repositoryUrl, oid, claims]);
}

export function issueTicket(secret: string, repositoryUrl: string, ticket: DownloadTicket): string {
  const claims = `1.${ticket.size}.${Math.floor(ticket.expiresAtMs)}.${ticket.linkId}`;
  return `${claims}.${sign(secret, repositoryUrl, ticket.oid, claims)}`;
}

/** Throws a 403 unless the ticket is good, after which git-lfs makes its batch call again. */
export function checkTicket(
  secrets: readonly string[],
  repositoryUrl: string,
  oid: string,
  text: string,
): DownloadTicket {
  const [, claims = '', size, expiresAtMs, linkId = '', signature = ''] =
    /^(1\.(\d+)\.(\d+)\.([\w-]+))\.(\w+)$/.exec(text) ?? [];
  if (!secrets.some((secret) => secretsEqual(signature, sign(secret, repositoryUrl, oid, claims)))) {
    throw new CacheError('bad-ticket', 'this link is not for this object; get one from the batch API', { status: 403 });
  }
  if (Number(expiresAtMs) < Date.now()) {
    throw new CacheError('bad-ticket', 'this link has expired; get another from the batch API', { status: 403 });
  }
  return { oid, size: Number(size), expiresAtMs: Number(expiresAtMs), linkId };
}
