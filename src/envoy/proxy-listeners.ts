/**
 * The listeners of `strategy proxy`. Each served host has one of its own inside Envoy, to which a CONNECT to that host is
 * joined, and a chain on the TLS listener for its SNI. Neither has a route to anything but that host.
 */
import { isIP } from 'node:net';
import { MIB } from '../base/units.ts';
import type { Config } from '../config/schema.ts';
import { CONNECT_HEADER_STATES, stateAttribute } from '../origin/proxy-route.ts';
import { certifiedNames, type ServedHost } from '../origin/served-hosts.ts';
import { clusterAt } from './clusters.ts';
import { hostSecret } from './host-certificates.ts';
import { connectionManager, downstreamTls, type ManagerAdditions } from './listeners.ts';
import { CONNECT_STATE_FILTER, FORM_HEADER, ownVirtualHosts, type ProxyLayout, tunnelName } from './proxy-routes.ts';
import { typed } from './routes.ts';

export const HOST_STAT_PREFIX = 'cachew-host';

export const INTERNAL_LISTENERS: object = typed(
  'envoy.bootstrap.internal_listener',
  'bootstrap.internal_listener.v3.InternalListener',
  {},
);

export const TLS_INSPECTOR: object = typed(
  'envoy.filters.listener.tls_inspector',
  'filters.listener.tls_inspector.v3.TlsInspector',
  {},
);

function stateValue(key: string, format: string, more: object): object {
  return {
    object_key: key,
    format_string: { text_format_source: { inline_string: format }, omit_empty_values: true },
    skip_if_empty: true,
    ...more,
  };
}

function connectStateFilter(): object {
  const headers = Object.entries(CONNECT_HEADER_STATES).map(([header, key]) =>
    stateValue(key, `%REQ(${header})%`, { factory_key: 'envoy.string', shared_with_upstream: 'ONCE' }),
  );
  // A pool of connections keeps the state of the CONNECT that made it, so each needs its own. Envoy 1.36 cannot key a
  // pool by a plain string, but it does by a server name, which nothing else reads here.
  const ownPool = stateValue('envoy.network.upstream_server_name', '%UNIQUE_ID%', {});
  const filter = typed(CONNECT_STATE_FILTER, 'filters.http.set_filter_state.v3.Config', {
    on_request_headers: [...headers, ownPool],
  });
  return { ...filter, disabled: true };
}

/** What makes one of the cache's own listeners a proxy too. */
export function asProxy(): ManagerAdditions {
  return {
    settings: {
      upgrade_configs: [{ upgrade_type: 'CONNECT' }],
      strip_trailing_host_dot: true,
    },
    // The CA's certificate grows with the hosts that it names.
    routeSettings: { max_direct_response_body_size_bytes: MIB, request_headers_to_remove: [FORM_HEADER.key] },
    headerMutations: [{ append: { header: FORM_HEADER } }],
    filters: [connectStateFilter()],
  };
}

function hostManager(config: Config, layout: ProxyLayout, hosts: readonly ServedHost[]): object {
  return connectionManager(config, ownVirtualHosts(layout, hosts), HOST_STAT_PREFIX, {
    settings: {
      upgrade_configs: [{ upgrade_type: 'websocket' }],
      strip_trailing_host_dot: true,
    },
    attributes: Object.values(CONNECT_HEADER_STATES).map(stateAttribute),
  });
}

function hostTls(config: Config, hostname: string): object {
  return downstreamTls({ tls_certificate_sds_secret_configs: [hostSecret(config, hostname)] });
}

/** Some clients tunnel plain HTTP too. */
export function tunnelListener(config: Config, layout: ProxyLayout, host: ServedHost): object {
  const filters = [hostManager(config, layout, [host])];
  const proxyHeader = typed(
    'envoy.filters.listener.proxy_protocol',
    'filters.listener.proxy_protocol.v3.ProxyProtocol',
    {},
  );
  return {
    name: tunnelName(host),
    internal_listener: {},
    listener_filters: [proxyHeader, TLS_INSPECTOR],
    filter_chains: [
      { filter_chain_match: { transport_protocol: 'tls' }, transport_socket: hostTls(config, host.hostname), filters },
      { filters },
    ],
  };
}

export function tunnelCluster(host: ServedHost): object {
  const transport_socket = typed(
    'envoy.transport_sockets.internal_upstream',
    'transport_sockets.internal_upstream.v3.InternalUpstreamTransport',
    { transport_socket: typed('envoy.transport_sockets.raw_buffer', 'transport_sockets.raw_buffer.v3.RawBuffer', {}) },
  );
  const address = { envoy_internal_address: { server_listener_name: tunnelName(host) } };
  return clusterAt(tunnelName(host), address, { type: 'STATIC', transport_socket });
}

/** For a listener with `TLS_INSPECTOR`. An address is never sent as a server name. */
export function sniChains(config: Config, layout: ProxyLayout): object[] {
  const secure = layout.hosts.filter((host) => host.secure);
  return certifiedNames(secure)
    .filter((hostname) => !isIP(hostname))
    .map((hostname) => ({
      filter_chain_match: { server_names: [hostname] },
      transport_socket: hostTls(config, hostname),
      filters: [
        hostManager(
          config,
          layout,
          secure.filter((host) => host.hostname === hostname),
        ),
      ],
    }));
}
