import type { ListenAddress } from '../base/address.ts';
import { MIB } from '../base/units.ts';
import type { Config } from '../config/schema.ts';
import { ROUTE_URL_ATTRIBUTE } from '../listener/route-url.ts';
import { ROUTING_HEADER_PREFIX } from '../listener/ticket.ts';
import { socketAddress } from './clusters.ts';
import { HOOK_CLUSTER, HOOK_FILTER, typed } from './routes.ts';

const HTTP_1_OPTIONS = {
  // What nginx speaks to a backend by default, and Python before 3.12 in a CONNECT.
  accept_http_10: true,
  // Apache's HttpClient offers to upgrade to TLS with every plain request, which Envoy would answer with 403.
  ignore_http_11_upgrade: [{ prefix: 'TLS/' }],
};

/** What one kind of listener adds to the connection manager that all share. */
export interface ManagerAdditions {
  readonly settings?: object;
  readonly routeSettings?: object;
  readonly headerMutations?: readonly object[];
  /** Before the hook. */
  readonly filters?: readonly object[];
  readonly attributes?: readonly string[];
}

export function connectionManager(
  config: Config,
  hosts: object[],
  statPrefix: string,
  { settings, routeSettings, headerMutations = [], filters = [], attributes = [] }: ManagerAdditions = {},
): object {
  const stripRoutingHeaders = typed('cachew', 'http.early_header_mutation.header_mutation.v3.HeaderMutation', {
    mutations: [{ remove_on_match: { key_matcher: { prefix: ROUTING_HEADER_PREFIX } } }, ...headerMutations],
  });
  const hook = typed(HOOK_FILTER, 'filters.http.ext_proc.v3.ExternalProcessor', {
    grpc_service: { envoy_grpc: { cluster_name: HOOK_CLUSTER } },
    processing_mode: { request_header_mode: 'SEND', response_header_mode: 'SKIP' },
    allow_mode_override: true,
    message_timeout: '5s',
    failure_mode_allow: config.onFailure === 'forward',
    request_attributes: [
      'source.address',
      'request.protocol',
      'xds.route_name',
      'connection.uri_san_peer_certificate',
      ROUTE_URL_ATTRIBUTE,
      ...attributes,
    ],
  });
  return typed(
    'envoy.filters.network.http_connection_manager',
    'filters.network.http_connection_manager.v3.HttpConnectionManager',
    {
      stat_prefix: statPrefix,
      use_remote_address: true,
      http_protocol_options: HTTP_1_OPTIONS,
      // Envoy buffers up to a stream's window for a slow client, and the default is 16 MiB or more.
      http2_protocol_options: { initial_stream_window_size: MIB, initial_connection_window_size: 4 * MIB },
      stream_idle_timeout: `${(config.idleTimeout / 1000 + 1).toFixed(3)}s`,
      early_header_mutation_extensions: [stripRoutingHeaders],
      route_config: { name: 'cachew', virtual_hosts: hosts, ...routeSettings },
      http_filters: [...filters, hook, typed('envoy.filters.http.router', 'filters.http.router.v3.Router', {})],
      ...settings,
    },
  );
}

/** `certificate` is the part of the TLS context that names it. */
export function downstreamTls(certificate: object): object {
  return typed('envoy.transport_sockets.tls', 'transport_sockets.tls.v3.DownstreamTlsContext', {
    common_tls_context: { alpn_protocols: ['h2', 'http/1.1'], ...certificate },
  });
}

export function listenerAt(name: string, address: ListenAddress, chains: readonly object[], more: object = {}): object {
  // Otherwise a second Envoy would share the port in silence.
  return { name, address: socketAddress(address), enable_reuse_port: false, filter_chains: chains, ...more };
}
