import { CacheError } from '../base/errors.ts';
import { filterHeaders, type HeaderMap, NO_BYTES } from '../base/http.ts';
import type { Plan } from '../engine/plan.ts';
import { carriesAdminToken, honoursAdminToken } from '../listener/admin-token.ts';
import { CONNECTION_LOGIN_REFUSAL, carriesConnectionLogin } from '../listener/connection-login.ts';
import type { ArrivalClaims, ListenerContext, RequestContext } from '../listener/context.ts';
import { isOutdatedRoute } from '../listener/route-url.ts';
import { ROUTING_HEADER_PREFIX } from '../listener/ticket.ts';
import { isIrregularServer } from '../origin/irregular-servers.ts';
import { loopRefusal } from '../origin/loop.ts';
import { keepsToItsRoutes, type Origin } from '../origin/origins.ts';
import { CONNECT_HEADER_STATES, parseProxyRoute, stateAttribute } from '../origin/proxy-route.ts';
import type { Match } from '../protocols/protocol.ts';
import type { RequestLine } from '../protocols/router.ts';
import type { EnvoyMessage } from './messages.ts';

/** A request that has been routed and put to the policy. */
export interface AdmittedRequest extends RequestContext {
  readonly line: RequestLine;
  readonly claims: ArrivalClaims;
  /** Envoy's own route leads to the origin that the request is for. */
  readonly direct: boolean;
  /** Headers that must go no further, wherever the request goes next. */
  readonly withheld: readonly string[];
  readonly denial: CacheError | undefined;
  /** Why the policy could not decide, for the log alone. */
  readonly policyError: string | undefined;
}

/**
 * For a path that the router has respelt, on a route of the operator's. Envoy's rules on that route saw the path as it
 * was sent, so only the origin may say what it stands for.
 */
const AS_SENT: Plan = {
  kind: 'pass',
  reason: 'odd-path',
  forwardable: true,
  source: async () => ({ status: 503, headers: {}, body: NO_BYTES }),
};

function denialOf({ action, repository = 'this', denialHint }: Match, client: string): CacheError {
  const text = `the policy does not allow ${client} to ${action} ${repository}`;
  return new CacheError('denied', denialHint ? `${text}\n${denialHint}` : text, { status: 403 });
}

function loginRefusal(headers: HeaderMap): CacheError | undefined {
  if (!carriesConnectionLogin(headers)) return undefined;
  return new CacheError('connection-login', CONNECTION_LOGIN_REFUSAL, { status: 403 });
}

function routeRefusal({ origin }: Match, routedTo: Origin | undefined): CacheError | undefined {
  if (!origin || origin === routedTo || !keepsToItsRoutes(origin)) return undefined;
  const text = `${origin.name} is served only on the Envoy routes that its origin block lists; an alias there opens any other`;
  return new CacheError('off-route', text, { status: 403 });
}

/**
 * Inside a tunnel, the proxy login and the forwarders are those of its CONNECT, which alone passed through them. `Via`
 * keeps a client on loopback from being taken for a local caller, whatever host it names.
 */
function asProxied(headers: HeaderMap, attribute: (name: string) => string | undefined): HeaderMap {
  const seen: HeaderMap = { ...headers, via: [headers.via, '1.1 cachew'].filter(Boolean).join(', ') };
  for (const [name, key] of Object.entries(CONNECT_HEADER_STATES)) {
    const value = attribute(stateAttribute(key));
    if (value) seen[name] = value;
  }
  return seen;
}

export async function admit(
  context: ListenerContext,
  message: EnvoyMessage & { kind: 'requestHeaders' },
): Promise<AdmittedRequest> {
  const startedAt = performance.now();
  const { pseudo, attribute } = message;
  const line = {
    method: pseudo[':method'] ?? '',
    authority: pseudo[':authority'] ?? '',
    target: pseudo[':path'] ?? '',
  };
  const scheme = pseudo[':scheme'] ?? 'http';
  const hasAdminToken = carriesAdminToken(message.headers.authorization, context.config.adminToken);
  const withheld = Object.keys(message.headers).filter(
    (name) => name.startsWith(ROUTING_HEADER_PREFIX) || (hasAdminToken && name === 'authorization'),
  );
  const headers =
    withheld.length > 0 ? filterHeaders(message.headers, (name) => !withheld.includes(name)) : message.headers;

  const routeNames = [attribute('xds.route_name'), attribute('xds.cluster_name')].filter((name) => name !== undefined);
  const proxied = parseProxyRoute(attribute('xds.route_name'));
  const placed = proxied ? undefined : context.origins.place(line.authority, line.target, routeNames);
  const routed = context.router.route({ line, scheme, headers, inPlace: placed?.inPlace, proxied });
  const { request, match } = routed;
  const { inPlace } = request;
  const routedTo = placed ? placed.routedTo : inPlace;
  const leadsThere = match.origin === routedTo && !isOutdatedRoute(attribute, routedTo);
  const onItsRoute = (placed?.samePath ?? proxied?.direct === true) && leadsThere;
  const operatorsRoute = onItsRoute && Boolean(routedTo?.config?.routes.length);
  const irregular = routedTo !== undefined && line.method !== 'CONNECT' && isIrregularServer(routedTo.url);
  const needsRelay = routed.respelt || irregular;
  const direct = operatorsRoute || (onItsRoute && !needsRelay);
  const decision = await context.policy.decide({
    method: line.method,
    host: line.authority,
    segments: request.segments,
    query: request.query,
    headers: proxied ? asProxied(headers, attribute) : headers,
    sourceAddress: attribute('source.address') ?? '',
    httpVersion: attribute('request.protocol'),
    peerIdentity: attribute('connection.uri_san_peer_certificate'),
    inPlace: proxied !== undefined || (inPlace !== undefined && inPlace === routedTo),
    admin: hasAdminToken && !inPlace && !proxied && honoursAdminToken(request.segments),
    protocol: match.protocol,
    origin: match.origin?.name,
    repository: match.repository,
    action: match.action,
  });
  const { clientIp: client, team } = decision;
  return {
    request,
    match: operatorsRoute && routed.respelt ? { ...match, plan: () => AS_SENT } : match,
    authority: line.authority,
    client,
    team,
    startedAt,
    line,
    claims: {
      scheme,
      client,
      team,
      inPlace: placed?.inPlace?.name,
      proxied,
      allowedInOutage: decision.allowedInOutage,
    },
    direct,
    // A login for the cache itself, which the policy has now seen. Envoy would pass it on to the origin.
    withheld: 'proxy-authorization' in headers ? [...withheld, 'proxy-authorization'] : withheld,
    denial:
      loopRefusal(headers, context.loopMark) ??
      loginRefusal(headers) ??
      (decision.allowed
        ? (routeRefusal(match, routedTo) ?? context.closedOrigins.refusalOf(match))
        : denialOf(match, client)),
    policyError: decision.error,
  };
}
