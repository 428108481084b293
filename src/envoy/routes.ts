import type { Config } from '../config/schema.ts';
import { CONNECTION_LOGIN_REFUSAL } from '../listener/connection-login.ts';
import { routeUrlMetadata } from '../listener/route-url.ts';
import { HASH_HEADER, ROUTE_HEADER, STREAM_ROUTE } from '../listener/ticket.ts';
import {
  generatedRouteName,
  keepsToItsRoutes,
  type ListedOrigin,
  type Origins,
  prefixRouteName,
} from '../origin/origins.ts';
import { CONNECTION_LOGIN_MATCHER, gitReadMatchers, NO_DOT_SEGMENT } from './fallback.ts';

export const HOOK_CLUSTER = 'cachew-hook';
export const HOOK_FILTER = 'envoy.filters.http.ext_proc';
export const STREAM_CLUSTER = 'cachew-stream';

/** An Envoy extension. `type` is its message's name under `envoy.extensions`. */
export function typed(name: string, type: string, config: object): object {
  return { name, typed_config: { '@type': `type.googleapis.com/envoy.extensions.${type}`, ...config } };
}

export function toStreamPort(): object {
  const otherReplica = typed(
    'envoy.retry_host_predicates.previous_hosts',
    'retry.host.previous_hosts.v3.PreviousHostsPredicate',
    {},
  );
  return {
    cluster: STREAM_CLUSTER,
    timeout: '0s',
    hash_policy: [{ header: { header_name: HASH_HEADER } }],
    retry_policy: {
      retry_on: 'connect-failure,reset-before-request',
      num_retries: 2,
      host_selection_retry_max_attempts: 30,
      retry_host_predicate: [otherReplica],
    },
  };
}

/** It must come first in every virtual host, or a re-routed request goes to the origin with its ticket. */
export function streamRoute(): object {
  return {
    name: STREAM_CLUSTER,
    match: { prefix: '/', headers: [{ name: ROUTE_HEADER, string_match: { exact: STREAM_ROUTE } }] },
    route: toStreamPort(),
  };
}

export function originRoute(origin: ListedOrigin, prefix: string, headers: readonly object[]): object {
  const url = new URL(origin.url);
  const cluster = generatedRouteName(origin);
  const rewritten = url.pathname.replace(/\/?$/, '/');
  return {
    name: prefix === '/' ? cluster : prefixRouteName(origin),
    match: { prefix, headers },
    metadata: routeUrlMetadata(origin),
    // A login for the cache itself.
    request_headers_to_remove: ['proxy-authorization'],
    route: {
      cluster,
      timeout: '0s',
      host_rewrite_literal: url.host,
      ...(prefix === rewritten ? {} : { prefix_rewrite: rewritten }),
    },
  };
}

/** The hook answers or re-routes whatever comes to such a route, so it answers only while the service is down. */
export function refusingRoute(name: string, match: object, status: number, text: string): object {
  return {
    name,
    match: { prefix: '/', ...match },
    direct_response: { status, body: { inline_string: `cachew: ${text}\n` } },
  };
}

function routesAround(ofProxy: readonly object[], toOrigins: object[]): object[] {
  return [
    streamRoute(),
    ...ofProxy,
    refusingRoute('cachew-connection-login', { headers: [CONNECTION_LOGIN_MATCHER] }, 403, CONNECTION_LOGIN_REFUSAL),
    ...toOrigins,
    refusingRoute('cachew-down', {}, 503, 'the service is down, and this is no git read from a listed origin'),
  ];
}

export function domainsOf(host: string): string[] {
  return /:\d+$/.test(host) ? [host] : [host, `${host}:*`];
}

/** A host for each origin's own name, and one for every other name, with routes for git reads at each prefix. */
export function virtualHosts(
  config: Config,
  origins: Origins,
  direct: readonly ListedOrigin[],
  proxyRoutes: (origin?: ListedOrigin) => object[],
): object[] {
  const inPlace = direct.map((origin) => ({
    name: generatedRouteName(origin),
    domains: domainsOf(origin.name),
    routes: routesAround(proxyRoutes(origin), [originRoute(origin, '/', NO_DOT_SEGMENT)]),
  }));
  const reads = config.git ? gitReadMatchers(config.adminToken) : [];
  const prefixed = direct
    .filter((origin) => !keepsToItsRoutes(origin))
    .flatMap((origin) =>
      origins.gitPrefixes(origin).flatMap((prefix) => reads.map((read) => originRoute(origin, `${prefix}/`, read))),
    );
  return [...inPlace, { name: 'cachew', domains: ['*'], routes: routesAround(proxyRoutes(), prefixed) }];
}
