import { messageOf, toCacheError } from '../base/errors.ts';
import { sha256Hex } from '../base/hash.ts';
import type { Lending } from '../config/lending.ts';
import type { Config } from '../config/schema.ts';
import type { Engine } from '../engine/engine.ts';
import type { Outcome } from '../engine/plan.ts';
import type { Origins } from '../origin/origins.ts';
import type { ProxyTarget } from '../origin/proxy-route.ts';
import type { Policy } from '../policy/contract.ts';
import type { Routed, Router } from '../protocols/router.ts';
import type { Events, RequestEvent } from '../telemetry/events.ts';
import type { Logger } from '../telemetry/log.ts';
import { failureOf, kindOf } from '../telemetry/traffic.ts';
import { type TimeSplit, toTenths } from '../telemetry/waits.ts';
import type { Activity } from './activity.ts';
import type { ClosedOrigins } from './closed-origins.ts';
import type { TicketClaims, Tickets } from './ticket.ts';

/** What the hook and the stream port share. A reload makes another, and a request keeps the one that it met. */
export interface ListenerContext {
  readonly config: Config;
  readonly origins: Origins;
  readonly router: Router;
  readonly engine: Engine;
  readonly policy: Policy;
  readonly lending: Lending;
  readonly closedOrigins: ClosedOrigins;
  readonly tickets: Tickets;
  /** What a request carries if it is the cache's own. */
  readonly loopMark: string | undefined;
  readonly activity: Activity;
  readonly events: Events;
  readonly log: Logger;
}

export interface ArrivalClaims extends TicketClaims {
  readonly proxied?: ProxyTarget | undefined;
  /** What the policy allowed, as the hook's config read the request. The stream port may have another config by now. */
  readonly subject?: string | undefined;
  /** The policy's `lend` rule was not asked. */
  readonly unlent?: boolean;
}

/** Also what Envoy hashes, to choose a replica. */
export function subjectDigest({ request, match }: Routed): string {
  return sha256Hex(match.repository ?? request.path).slice(0, 16);
}

export function mayBeLent({ lending }: ListenerContext, { request, match }: Routed): boolean {
  const { protocol, repository, action } = match;
  return lending.covers({ protocol, repository, action, segments: request.segments, query: request.query });
}

/** Paths that the stream port serves with no ticket. */
export const OPEN_PATHS: readonly string[] = ['/_liveness', '/_readiness', '/metrics'];

/** The status logged for a client that left before any answer. */
export const CLIENT_LEFT_STATUS = 499;

export interface Ending {
  readonly via: RequestEvent['via'];
  readonly outcome: Outcome;
  readonly status: number;
  readonly bytes: number;
  readonly error?: unknown;
  readonly time?: TimeSplit;
}

export interface RequestContext extends Routed {
  readonly authority: string;
  readonly client: string;
  readonly team: string | undefined;
  /** From `performance.now()`. */
  readonly startedAt: number;
}

/** Each request is reported once, by the listener that ended it. */
export function reportRequest(
  { events }: ListenerContext,
  current: RequestContext,
  { via, outcome, status, bytes, error, time }: Ending,
): void {
  const { request, match } = current;
  match.finished?.();
  const answered = { result: outcome.result, reason: outcome.reason, status };
  // With the cache's own answer, the error is what that answer reports.
  const brokenBy =
    error === undefined || outcome.result === 'reply' ? outcome.lateFailure?.() : toCacheError(error).code;
  events.emit('request', {
    requestId: request.headers['x-request-id'],
    method: request.method,
    host: current.authority,
    path: request.path,
    client: current.client,
    team: current.team,
    protocol: match.protocol,
    repository: match.repository,
    origin: match.origin && (match.origin.config ? match.origin.name : 'unlisted'),
    kind: kindOf(answered, match.isListing?.() ?? false, match.action === 'write'),
    via,
    result: outcome.result,
    reason: outcome.reason,
    cause: outcome.cause,
    failure: failureOf(answered, brokenBy),
    status,
    bytes,
    durationMs: toTenths(performance.now() - current.startedAt),
    originMs: time?.originMs,
    queueMs: time?.queueMs,
    sendingMs: time?.sendingMs,
    error: error === undefined ? undefined : messageOf(error),
  });
}
