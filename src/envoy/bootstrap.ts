/** The Envoy config that `cachew up` runs. `docs/envoy.md` gives the reason for each setting that matters. */
import { isIP } from 'node:net';
import { type ListenAddress, withoutBrackets } from '../base/address.ts';
import { proxyFor } from '../base/proxy-environment.ts';
import { MIB } from '../base/units.ts';
import type { Environment } from '../config/hcl.ts';
import type { Config } from '../config/schema.ts';
import { ROUTING_HEADER_PREFIX } from '../listener/ticket.ts';
import { generatedRouteName, type ListedOrigin, Origins } from '../origin/origins.ts';
import { PREFER_BASIC_SCRIPT } from './fallback.ts';
import { HOOK_CLUSTER, STREAM_CLUSTER, typed, virtualHosts } from './routes.ts';

export interface BootstrapInput {
  readonly config: Config;
  readonly environment: Environment;
  readonly extproc: ListenAddress;
  readonly stream: ListenAddress;
  /** For the TLS listener, if there is one. */
  readonly certificate: { readonly certFile: string; readonly keyFile: string } | undefined;
  /** The authorities that sign origins with no `ca-file`. */
  readonly trustedCaFile: string;
}

/** Envoy resets every ext_proc stream, and Node's HTTP/2 drops a connection after about 1,000 resets. */
const MAX_HOOK_REQUESTS_PER_CONNECTION = 900;
/** Envoy's default of 1,024 would refuse a large fleet's burst. */
const MAX_CONCURRENT_REQUESTS = 50_000;
const HTTP_OPTIONS = 'envoy.extensions.upstreams.http.v3.HttpProtocolOptions';

function socketAddress({ host, port }: ListenAddress): object {
  return { socket_address: { address: host, port_value: port } };
}

/** A service that listens on every address is reached on loopback. */
export function reachable({ host, port }: ListenAddress): ListenAddress {
  return { host: host === '0.0.0.0' ? '127.0.0.1' : host === '::' ? '::1' : host, port };
}

function cluster(name: string, address: ListenAddress, extra: object): object {
  const limit = MAX_CONCURRENT_REQUESTS;
  return {
    name,
    ...(isIP(address.host) ? { type: 'STATIC' } : { type: 'LOGICAL_DNS', dns_lookup_family: 'V4_PREFERRED' }),
    connect_timeout: '10s',
    circuit_breakers: {
      thresholds: [{ max_connections: limit, max_pending_requests: limit, max_requests: limit, max_retries: limit }],
    },
    load_assignment: {
      cluster_name: name,
      endpoints: [{ lb_endpoints: [{ endpoint: { address: socketAddress(address) } }] }],
    },
    ...extra,
  };
}

function httpOptions(options: object): object {
  const typedOptions = { '@type': `type.googleapis.com/${HTTP_OPTIONS}`, ...options };
  return { typed_extension_protocol_options: { [HTTP_OPTIONS]: typedOptions } };
}

function originCluster(origin: ListedOrigin, trustedCaFile: string): object {
  const url = new URL(origin.url);
  const host = withoutBrackets(url.hostname);
  const secure = url.protocol === 'https:';
  const tls = typed('envoy.transport_sockets.tls', 'transport_sockets.tls.v3.UpstreamTlsContext', {
    ...(isIP(host) ? {} : { sni: host }),
    common_tls_context: {
      tls_params: { tls_maximum_protocol_version: 'TLSv1_3' },
      validation_context: {
        trusted_ca: { filename: origin.config.caFile ?? trustedCaFile },
        match_typed_subject_alt_names: [{ san_type: isIP(host) ? 'IP_ADDRESS' : 'DNS', matcher: { exact: host } }],
      },
    },
  });
  // On the cluster and not the listener, so that a hit does not pay for it.
  const options = httpOptions({
    explicit_http_config: { http_protocol_options: {} },
    http_filters: [
      typed('envoy.filters.http.lua', 'filters.http.lua.v3.Lua', {
        default_source_code: { inline_string: PREFER_BASIC_SCRIPT },
      }),
      typed('envoy.filters.http.upstream_codec', 'filters.http.upstream_codec.v3.UpstreamCodec', {}),
    ],
  });
  return cluster(
    generatedRouteName(origin),
    { host, port: Number(url.port || (secure ? 443 : 80)) },
    secure ? { ...options, transport_socket: tls } : options,
  );
}

function connectionManager(config: Config, hosts: object[], statPrefix: string): object {
  const stripRoutingHeaders = typed('cachew', 'http.early_header_mutation.header_mutation.v3.HeaderMutation', {
    mutations: [{ remove_on_match: { key_matcher: { prefix: ROUTING_HEADER_PREFIX } } }],
  });
  const hook = typed('envoy.filters.http.ext_proc', 'filters.http.ext_proc.v3.ExternalProcessor', {
    grpc_service: { envoy_grpc: { cluster_name: HOOK_CLUSTER } },
    processing_mode: { request_header_mode: 'SEND', response_header_mode: 'SKIP' },
    allow_mode_override: true,
    message_timeout: '5s',
    failure_mode_allow: config.onFailure === 'forward',
    request_attributes: ['source.address', 'request.protocol', 'xds.route_name', 'connection.uri_san_peer_certificate'],
  });
  return typed(
    'envoy.filters.network.http_connection_manager',
    'filters.network.http_connection_manager.v3.HttpConnectionManager',
    {
      stat_prefix: statPrefix,
      use_remote_address: true,
      // Envoy buffers up to a stream's window for a slow client, and the default is 16 MiB or more.
      http2_protocol_options: { initial_stream_window_size: MIB, initial_connection_window_size: 4 * MIB },
      stream_idle_timeout: `${(config.idleTimeout / 1000 + 1).toFixed(3)}s`,
      early_header_mutation_extensions: [stripRoutingHeaders],
      route_config: { name: 'cachew', virtual_hosts: hosts },
      http_filters: [hook, typed('envoy.filters.http.router', 'filters.http.router.v3.Router', {})],
    },
  );
}

export function envoyBootstrap({
  config,
  environment,
  extproc,
  stream,
  certificate,
  trustedCaFile,
}: BootstrapInput): object {
  const origins = new Origins(config.origins);
  // Envoy knows nothing of HTTPS_PROXY, so an origin behind a proxy is left to the service.
  const direct = origins.listed.filter((origin) => !proxyFor(new URL(origin.url), environment));
  const hosts = virtualHosts(config, origins, direct);
  const listener = (name: string, address: ListenAddress, chain: object): object => ({
    name,
    address: socketAddress(address),
    // Otherwise a second Envoy would share the port in silence.
    enable_reuse_port: false,
    filter_chains: [{ filters: [connectionManager(config, hosts, name)], ...chain }],
  });
  const listeners = [listener('cachew-http', config.bind, {})];
  if (config.tls && certificate) {
    const tls = typed('envoy.transport_sockets.tls', 'transport_sockets.tls.v3.DownstreamTlsContext', {
      common_tls_context: {
        alpn_protocols: ['h2', 'http/1.1'],
        tls_certificates: [
          { certificate_chain: { filename: certificate.certFile }, private_key: { filename: certificate.keyFile } },
        ],
      },
    });
    listeners.push(listener('cachew-https', config.tls.bind, { transport_socket: tls }));
  }
  const hookOptions = httpOptions({
    common_http_protocol_options: { max_requests_per_connection: MAX_HOOK_REQUESTS_PER_CONNECTION },
    explicit_http_config: { http2_protocol_options: {} },
  });
  return {
    static_resources: {
      listeners,
      clusters: [
        cluster(HOOK_CLUSTER, reachable(extproc), hookOptions),
        cluster(STREAM_CLUSTER, reachable(stream), { lb_policy: 'RING_HASH' }),
        ...direct.map((origin) => originCluster(origin, trustedCaFile)),
      ],
    },
  };
}
