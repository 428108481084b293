/**
 * Knowing an object's id is not access to it. A ticket says that the origin offered this object of this repository to
 * whoever holds it, a moment ago. It travels in the link, since git-lfs would send an `Authorization` header twice.
 */
import { CacheError } from '../../../base/errors.ts';
import { signToken, verifiedPayload } from '../../../base/signed-token.ts';
import type { LfsObject } from './messages.ts';

export interface DownloadTicket extends LfsObject {
  readonly expiresAtMs: number;
  /** Names the origin's own link, which stays in the service's memory. */
  readonly linkId: string;
}

export function issueTicket(secret: string, scope: string, ticket: DownloadTicket): string {
  const claims = `1.${ticket.size}.${Math.floor(ticket.expiresAtMs)}.${ticket.linkId}`;
  return signToken(secret, ['lfs-ticket', scope, ticket.oid], claims);
}

/** Throws a 403 unless the ticket is good, after which git-lfs makes its batch call again. */
export function checkTicket(
  secrets: readonly string[],
  scopes: readonly string[],
  oid: string,
  text: string,
): DownloadTicket {
  const payload = scopes.map((scope) => verifiedPayload(secrets, ['lfs-ticket', scope, oid], text)).find(Boolean) ?? '';
  const [, size, expiresAtMs, linkId] = /^1\.(\d+)\.(\d+)\.([\w-]+)$/.exec(payload) ?? [];
  if (!linkId) {
    throw new CacheError('bad-ticket', 'this link is not for this object; get one from the batch API', { status: 403 });
  }
  if (Number(expiresAtMs) < Date.now()) {
    throw new CacheError('bad-ticket', 'this link has expired; get another from the batch API', { status: 403 });
  }
  return { oid, size: Number(size), expiresAtMs: Number(expiresAtMs), linkId };
}
