import type { ErrorCode } from '../base/error-codes.ts';
import { CacheError } from '../base/errors.ts';
import { signToken, verifiedPayload } from '../base/signed-token.ts';
import { MINUTE_MS } from '../base/units.ts';
import type { RequestLine } from '../protocols/router.ts';

/** The headers by which the hook sends a request on to the stream port. Envoy strips a client's own. */
export const ROUTING_HEADER_PREFIX = 'x-cachew-';
export const ROUTE_HEADER = 'x-cachew-route';
export const STREAM_ROUTE = 'stream';
export const HASH_HEADER = 'x-cachew-key';
export const TICKET_HEADER = 'x-cachew-ticket';

/** Long enough for Envoy's retries and for clocks that differ between replicas. */
const TICKET_LIFETIME_MS = 2 * MINUTE_MS;

/** What only the hook can know of a request. */
export interface TicketClaims {
  readonly scheme: string;
  readonly client: string;
  /** The name of the origin that was addressed in place. */
  readonly inPlace?: string | undefined;
  readonly team?: string | undefined;
  /** See `PolicyDecision.allowedInOutage`. */
  readonly allowedInOutage?: boolean | undefined;
}

/** A ticket proves to any replica that the hook allowed this very request a moment ago. */
export class Tickets {
  readonly #secrets: readonly [string, ...string[]];

  constructor(secrets: readonly [string, ...string[]]) {
    this.#secrets = secrets;
  }

  issue(line: RequestLine, claims: TicketClaims): string {
    const payload = `1.${Date.now() + TICKET_LIFETIME_MS}.${Buffer.from(JSON.stringify(claims)).toString('base64url')}`;
    return signToken(this.#secrets[0], boundTo(line), payload);
  }

  /** Throws a 403 unless the ticket is good. */
  check(ticket: string | undefined, line: RequestLine): TicketClaims {
    if (ticket === undefined)
      throw refusal('no-ticket', 'this port serves only what the cachew filter in Envoy sends it');
    const payload = verifiedPayload(this.#secrets, boundTo(line), ticket) ?? '';
    const [, expiresAtMs, claims] = /^1\.(\d+)\.([\w-]+)$/.exec(payload) ?? [];
    if (!claims) {
      throw refusal('bad-ticket', 'the ticket is not for this request; replicas must share one ticket-secret');
    }
    if (Number(expiresAtMs) < Date.now())
      throw refusal('bad-ticket', "the ticket has expired; check the replicas' clocks");
    return JSON.parse(Buffer.from(claims, 'base64url').toString());
  }
}

function boundTo({ method, authority, target }: RequestLine): string[] {
  return ['ticket', method, authority, target];
}

function refusal(code: ErrorCode, message: string): CacheError {
  return new CacheError(code, message, { status: 403 });
}
