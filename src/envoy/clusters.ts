import { isIP } from 'node:net';
import { type ListenAddress, withoutBrackets } from '../base/address.ts';
import { MAX_RESPONSE_HEAD_BYTES, MAX_RESPONSE_HEADER_LINES } from '../base/http.ts';
import { KIB } from '../base/units.ts';
import { generatedRouteName, type ListedOrigin } from '../origin/origins.ts';
import { PREFER_BASIC_SCRIPT } from './fallback.ts';
import { HOOK_CLUSTER, STREAM_CLUSTER, typed } from './routes.ts';

/** Envoy resets every ext_proc stream, and Node's HTTP/2 drops a connection after about 1,000 resets. */
const MAX_HOOK_REQUESTS_PER_CONNECTION = 900;
/** Envoy's default of 1,024 would refuse a large fleet's burst. */
const MAX_CONCURRENT_REQUESTS = 50_000;
const HTTP_OPTIONS = 'envoy.extensions.upstreams.http.v3.HttpProtocolOptions';

/** Envoy's defaults, of 60 KiB and 100 lines, are less than clients take. The service adds a little to an origin's own. */
const TOLERANT_HTTP_1 = {
  common_http_protocol_options: {
    max_response_headers_kb: MAX_RESPONSE_HEAD_BYTES / KIB + 20,
    max_headers_count: MAX_RESPONSE_HEADER_LINES + 20,
  },
  explicit_http_config: { http_protocol_options: { allow_chunked_length: true } },
};

export function socketAddress({ host, port }: ListenAddress): object {
  return { socket_address: { address: host, port_value: port } };
}

/** A service that listens on every address is reached on loopback. */
export function reachable({ host, port }: ListenAddress): ListenAddress {
  return { host: host === '0.0.0.0' ? '127.0.0.1' : host === '::' ? '::1' : host, port };
}

export function clusterAt(name: string, address: object, extra: object): object {
  const limit = MAX_CONCURRENT_REQUESTS;
  return {
    name,
    connect_timeout: '10s',
    circuit_breakers: {
      thresholds: [{ max_connections: limit, max_pending_requests: limit, max_requests: limit, max_retries: limit }],
    },
    load_assignment: {
      cluster_name: name,
      endpoints: [{ lb_endpoints: [{ endpoint: { address } }] }],
    },
    ...extra,
  };
}

/** `STRICT_DNS` takes every address of a name, and `LOGICAL_DNS` the first. */
function cluster(name: string, address: ListenAddress, dns: 'STRICT_DNS' | 'LOGICAL_DNS', extra: object): object {
  const discovery = isIP(address.host) ? { type: 'STATIC' } : { type: dns, dns_lookup_family: 'V4_PREFERRED' };
  return clusterAt(name, socketAddress(address), { ...discovery, ...extra });
}

function httpOptions(options: object): object {
  const typedOptions = { '@type': `type.googleapis.com/${HTTP_OPTIONS}`, ...options };
  return { typed_extension_protocol_options: { [HTTP_OPTIONS]: typedOptions } };
}

export function originCluster(origin: ListedOrigin, trustedCaFile: string): object {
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
    ...TOLERANT_HTTP_1,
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
    'LOGICAL_DNS',
    secure ? { ...options, transport_socket: tls } : options,
  );
}

/**
 * They steer among replicas. With none healthy, as before the first check or while the only one drains, Envoy tries them
 * all, so the fallback begins only when a request has really failed.
 */
function healthChecks(check: object): object {
  const timing = { interval: '1s', no_traffic_interval: '1s', timeout: '5s' };
  return {
    health_checks: [{ ...check, ...timing, unhealthy_threshold: 1, healthy_threshold: 1 }],
    // By default it tries them all as soon as half are down.
    common_lb_config: { healthy_panic_threshold: { value: 1 } },
    ignore_health_on_host_removal: true,
  };
}

export function serviceClusters(extproc: ListenAddress, stream: ListenAddress): object[] {
  const hookOptions = httpOptions({
    common_http_protocol_options: { max_requests_per_connection: MAX_HOOK_REQUESTS_PER_CONNECTION },
    explicit_http_config: { http2_protocol_options: {} },
  });
  return [
    cluster(HOOK_CLUSTER, reachable(extproc), 'STRICT_DNS', {
      ...hookOptions,
      ...healthChecks({ grpc_health_check: {} }),
    }),
    cluster(STREAM_CLUSTER, reachable(stream), 'STRICT_DNS', {
      lb_policy: 'RING_HASH',
      ...healthChecks({ http_health_check: { path: '/_readiness' } }),
      ...httpOptions(TOLERANT_HTTP_1),
    }),
  ];
}
