/** The routes of `strategy proxy`. Each one's name tells the hook which way a request came, and for which host. */
import { CONNECTION_LOGIN_REFUSAL } from '../listener/connection-login.ts';
import { ROUTE_HEADER, ROUTING_HEADER_PREFIX, STREAM_ROUTE } from '../listener/ticket.ts';
import { LOOP_HEADER, LOOP_REFUSAL, LOOP_STATUS } from '../origin/loop.ts';
import type { ListedOrigin } from '../origin/origins.ts';
import { PROXY_CA_PATH, proxyRouteName } from '../origin/proxy-route.ts';
import type { ServedHost } from '../origin/served-hosts.ts';
import { CONNECTION_LOGIN_MATCHER, NO_DOT_SEGMENT } from './fallback.ts';
import { domainsOf, HOOK_FILTER, originRoute, refusingRoute, streamRoute, toStreamPort } from './routes.ts';

export interface ProxyLayout {
  readonly hosts: readonly ServedHost[];
  /** The origins that Envoy has a cluster for. The service relays to any other. */
  readonly direct: readonly ListedOrigin[];
  /** The certificate that clients must trust. */
  readonly ca: string;
}

/** The filter that keeps a CONNECT's headers for the requests inside it. */
export const CONNECT_STATE_FILTER = 'cachew-connect-state';

/**
 * Envoy gives `GET http://host/path` the same headers as `GET /path` with that `Host`, but only the first has a scheme
 * before the connection manager adds one. This header is set early enough to see that.
 */
export const FORM_HEADER = { key: `${ROUTING_HEADER_PREFIX}form`, value: '%PROTOCOL% %REQ(:SCHEME)%' } as const;
const ABSOLUTE_FORM = { name: FORM_HEADER.key, string_match: { safe_regex: { regex: 'HTTP/1\\.[01] https?' } } };

/** On what Envoy forwards by itself. The service has a mark of its own. */
const ENVOY_LOOP_MARK = 'cachew-envoy';

const DOWN = 'the service is down, and Envoy does not send this on by itself';

function perFilter(filter: string, type: string, config: object): object {
  return { typed_per_filter_config: { [filter]: { '@type': `type.googleapis.com/envoy.${type}`, ...config } } };
}

const WITHOUT_HOOK = perFilter(HOOK_FILTER, 'extensions.filters.http.ext_proc.v3.ExtProcPerRoute', { disabled: true });

/** Of the listener inside a terminated CONNECT, and of the cluster that leads to it. */
export function tunnelName({ name }: ServedHost): string {
  return `cachew-host/${name.replaceAll(':', '_')}`;
}

/** What keeps a request for one host from Envoy's own route to it leaves that request to the service, if that is up. */
function routesTo(
  way: 'host' | 'absolute',
  host: string,
  origin: ListedOrigin | undefined,
  matchers: readonly object[],
): object[] {
  const refusing = (more: readonly object[], status: number, text: string): object =>
    refusingRoute(proxyRouteName(way, host), { headers: [...matchers, ...more] }, status, text);
  const toOrigin = (listed: ListedOrigin): object[] => [
    refusing([{ name: LOOP_HEADER, string_match: { contains: ENVOY_LOOP_MARK } }], LOOP_STATUS, LOOP_REFUSAL),
    {
      ...originRoute(listed, '/', [...matchers, ...NO_DOT_SEGMENT]),
      name: proxyRouteName(way, host, true),
      request_headers_to_add: [{ header: { key: LOOP_HEADER, value: ENVOY_LOOP_MARK } }],
    },
  ];
  return [
    refusing([CONNECTION_LOGIN_MATCHER], 403, CONNECTION_LOGIN_REFUSAL),
    ...(origin ? toOrigin(origin) : []),
    refusing([], 503, DOWN),
  ];
}

function terminatingRoute(host: ServedHost, authority: string): object {
  const connect_config = { proxy_protocol_config: { version: 'V2' } };
  return {
    name: proxyRouteName('connect', host.name, true),
    match: {
      connect_matcher: {},
      headers: [{ name: ':authority', string_match: { exact: authority, ignore_case: true } }],
    },
    // The PROXY header tells the listener inside who the client is.
    route: { cluster: tunnelName(host), timeout: '0s', upgrade_configs: [{ upgrade_type: 'CONNECT', connect_config }] },
    ...perFilter(CONNECT_STATE_FILTER, 'config.route.v3.FilterConfig', { config: {} }),
  };
}

/** They go before the other routes of the virtual host for `origin`'s name, or with none, of the one for any name. */
export function proxyRoutesOf({ hosts, direct, ca }: ProxyLayout, origin: ListedOrigin | undefined): object[] {
  const here = hosts.flatMap((host) =>
    host.authorities
      .filter((authority) => !origin || authority === origin.name || authority.startsWith(`${origin.name}:`))
      .map((authority) => terminatingRoute(host, authority)),
  );
  const rerouted = { connect_matcher: {}, headers: [{ name: ROUTE_HEADER, string_match: { exact: STREAM_ROUTE } }] };
  const served = hosts.find(({ name }) => name === origin?.name);
  // Another port of that name is another host.
  const named = served && {
    name: ':authority',
    string_match: { safe_regex: { regex: `(?i)\\Q${served.name}\\E(:80)?` } },
  };
  const caRoute = {
    name: 'cachew-proxy-ca',
    match: { path: PROXY_CA_PATH },
    direct_response: { status: 200, body: { inline_string: ca } },
    ...WITHOUT_HOOK,
  };
  return [
    { name: 'cachew-tunnel-stream', match: rerouted, route: toStreamPort() },
    ...here,
    { ...refusingRoute(proxyRouteName('tunnel'), {}, 503, DOWN), match: { connect_matcher: {} } },
    ...(named
      ? routesTo(
          'absolute',
          served.name,
          direct.find(({ name }) => name === served.origin.name),
          [ABSOLUTE_FORM, named],
        )
      : []),
    ...routesTo('absolute', '', undefined, [ABSOLUTE_FORM]),
    ...(origin ? [] : [caRoute]),
  ];
}

/** All that a connection to these hosts can reach. Any other `Host` is refused before the hook hears of it. */
export function ownVirtualHosts({ direct }: ProxyLayout, hosts: readonly ServedHost[]): object[] {
  const text = `this connection is for ${hosts.map(({ name }) => name).join(' and ')} alone`;
  return [
    ...hosts.map((host) => ({
      name: tunnelName(host),
      domains: domainsOf(host.name),
      routes: [
        streamRoute(),
        ...routesTo(
          'host',
          host.name,
          direct.find(({ name }) => name === host.origin.name),
          [],
        ),
      ],
    })),
    {
      name: 'cachew-misdirected',
      domains: ['*'],
      routes: [{ ...refusingRoute(proxyRouteName('host', '-'), {}, 421, text), ...WITHOUT_HOOK }],
    },
  ];
}
