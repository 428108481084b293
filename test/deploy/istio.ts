/**
 * Stands in for istiod, which needs a cluster. It lays out a listener as Istio does, splices in the values of our
 * EnvoyFilters unchanged, and refuses a patch that matches nothing, which istiod would drop in silence.
 */
import assert from 'node:assert/strict';
import { issueLocalCertificate } from '../../src/envoy/certificates.ts';
import { typed } from '../../src/envoy/routes.ts';
import { freePort } from '../support/process.ts';
import { scratch } from '../support/scratch.ts';
import { startEnvoy } from '../support/stack.ts';
import { DENIED_ADDRESS, door } from './proofs.ts';
import {
  assertEnvoyStaysOnLoopback,
  endpoints,
  localManifests,
  loopback,
  manifests,
  only,
  replicasService,
  serviceHost,
} from './site.ts';

const HTTP_OPTIONS = 'envoy.extensions.upstreams.http.v3.HttpProtocolOptions';
const GIT_SERVICE = 'git.git.svc.cluster.local';
const clusterName = (host, port) => `outbound|${port}||${host}`;

/** What an AuthorizationPolicy with the action DENY becomes. */
const rbac = typed('envoy.filters.http.rbac', 'filters.http.rbac.v3.RBAC', {
  rules: {
    action: 'DENY',
    policies: {
      outsiders: {
        permissions: [{ any: true }],
        principals: [{ remote_ip: { address_prefix: DENIED_ADDRESS, prefix_len: 32 } }],
      },
    },
  },
});

function cluster(name, ports, more = {}) {
  return { name, type: 'STATIC', connect_timeout: '10s', load_assignment: endpoints(name, ports), ...more };
}

function serviceClusters(objects, pods) {
  const service = replicasService(objects);
  const { host, trafficPolicy } = only(objects, 'DestinationRule', service.metadata.name).spec;
  assert.equal(host, serviceHost(service));
  return service.spec.ports.map(({ name, port }) => {
    const settings = trafficPolicy.portLevelSettings.find((each) => each.port.number === port);
    const options = {
      '@type': `type.googleapis.com/${HTTP_OPTIONS}`,
      common_http_protocol_options: {
        max_requests_per_connection: settings.connectionPool?.http.maxRequestsPerConnection,
      },
      explicit_http_config: { [name.startsWith('grpc-') ? 'http2_protocol_options' : 'http_protocol_options']: {} },
    };
    return cluster(clusterName(host, port), pods.ports[port], {
      lb_policy: settings.loadBalancer?.consistentHash ? 'RING_HASH' : 'LEAST_REQUEST',
      typed_extension_protocol_options: { [HTTP_OPTIONS]: options },
    });
  });
}

function entryCluster(objects, origin) {
  const entry = only(objects, 'ServiceEntry');
  const { hosts, ports } = entry.spec;
  const [{ port, tls }] = only(objects, 'DestinationRule', entry.metadata.name).spec.trafficPolicy.portLevelSettings;
  assert.deepEqual([port.number, tls.mode], [ports[0].number, 'SIMPLE']);
  const socket = typed('tls', 'transport_sockets.tls.v3.UpstreamTlsContext', { sni: tls.sni });
  return cluster(clusterName(hosts[0], port.number), [origin.port], { transport_socket: socket });
}

function virtualHost({ hosts, http }) {
  const routes = http.flatMap(({ name, match = [{ uri: { prefix: '/' } }], rewrite, route, directResponse }) =>
    match.map(({ uri }) => {
      if (directResponse) {
        const { status, body } = directResponse;
        return { name, match: uri, direct_response: { status, body: { inline_string: body.string } } };
      }
      const { host, port } = route[0].destination;
      const rewriting = { prefix_rewrite: rewrite?.uri, host_rewrite_literal: rewrite?.authority };
      return { name, match: uri, route: { cluster: clusterName(host, port.number), timeout: '0s', ...rewriting } };
    }),
  );
  return { name: hosts[0], domains: hosts, routes };
}

/** A host that the operator already has. */
function existingHost(name) {
  const route = [{ destination: { host: GIT_SERVICE, port: { number: 80 } } }];
  const large = { name: 'large', match: [{ uri: { prefix: '/acme/large-' } }], route };
  return virtualHost({ hosts: [name], http: [large, { route }] });
}

function applyPatch(filter, context, { applyTo, match, patch: { operation, value } }) {
  const manager = filter.typed_config;
  assert.equal(match.context, context);
  const host = () => {
    const { domainName } = match.routeConfiguration.vhost;
    const found = manager.route_config.virtual_hosts.find(({ domains }) => domains.includes(domainName));
    return found ?? assert.fail(`no host is named ${domainName}`);
  };
  if (match.listener) assert.equal(match.listener.filterChain.filter.name, filter.name);
  switch (`${applyTo} ${operation}`) {
    case 'HTTP_FILTER INSERT_BEFORE': {
      const { subFilter } = match.listener.filterChain.filter;
      const index = subFilter ? manager.http_filters.findIndex(({ name }) => name === subFilter.name) : 0;
      assert.notEqual(index, -1);
      return manager.http_filters.splice(index, 0, value);
    }
    case 'NETWORK_FILTER MERGE':
      return Object.assign(manager, value.typed_config);
    case 'VIRTUAL_HOST MERGE':
      return Object.assign(host(), value);
    case 'HTTP_ROUTE MERGE': {
      const { name } = match.routeConfiguration.vhost.route;
      const route = host().routes.find((each) => each.name === name);
      return Object.assign(route ?? assert.fail(`no route is named ${name}`), value);
    }
    case 'HTTP_ROUTE INSERT_FIRST':
      return host().routes.unshift(value);
    default:
      assert.fail(`${applyTo} ${operation} is not modelled`);
  }
}

async function startProxy({ objects, pods, origins, version, edit }, context, hosts, clusters, chain) {
  const filter = typed(
    'envoy.filters.network.http_connection_manager',
    'filters.network.http_connection_manager.v3.HttpConnectionManager',
    {
      stat_prefix: 'istio',
      use_remote_address: context === 'GATEWAY',
      normalize_path: true,
      route_config: { ignore_port_in_host_matching: true, virtual_hosts: [...hosts, existingHost('other.test')] },
      http_filters: [
        ...(context === 'GATEWAY' ? [rbac] : []),
        typed('envoy.filters.http.router', 'filters.http.router.v3.Router', {}),
      ],
    },
  );
  const patches = objects
    .filter(({ kind, spec }) => kind === 'EnvoyFilter' && 'workloadSelector' in spec === (context === 'GATEWAY'))
    .flatMap(({ spec }) => structuredClone(spec.configPatches));
  edit?.(patches);
  for (const patch of patches) applyPatch(filter, context, patch);
  const port = await freePort();
  const git = cluster(clusterName(GIT_SERVICE, 80), [origins.plain.port]);
  const bootstrap = {
    static_resources: {
      listeners: [{ address: loopback(port), filter_chains: [{ filters: [filter], ...chain }] }],
      clusters: [...serviceClusters(objects, pods), git, ...clusters],
    },
  };
  return { port, envoy: await startEnvoy(assertEnvoyStaysOnLoopback(bootstrap), port, { version }) };
}

/** `edit` may change the patches, to show what a mistake in them does. `complete` objects need none of envoy/istio. */
export async function startIstioGateway(setting) {
  const files = ['filter', 'in-place', 'prefix'].map((name) => `envoy/istio/gateway-${name}.yaml`);
  const objects = [...setting.objects, ...(setting.complete ? [] : localManifests(...files))];
  const { secure, plain } = setting.origins;
  const { caFile, certFile, keyFile } = await issueLocalCertificate(scratch('ca'), ['127.0.0.1', 'localhost']);
  const tls = typed('tls', 'transport_sockets.tls.v3.DownstreamTlsContext', {
    common_tls_context: {
      alpn_protocols: ['h2', 'http/1.1'],
      tls_certificates: [{ certificate_chain: { filename: certFile }, private_key: { filename: keyFile } }],
    },
  });
  const hosts = [existingHost('git.example.com'), virtualHost(only(objects, 'VirtualService').spec)];
  const clusters = objects.some(({ kind }) => kind === 'ServiceEntry') ? [entryCluster(objects, secure)] : [];
  const { port, envoy } = await startProxy({ ...setting, objects }, 'GATEWAY', hosts, clusters, {
    transport_socket: tls,
  });
  return {
    inPlace: door({ origin: plain, port, caFile, host: 'git.example.com' }),
    prefix: door({ origin: secure, port, caFile, host: 'localhost', prefix: '/github' }),
    other: door({ origin: plain, port, caFile, host: 'other.test' }),
    close: () => envoy.stop(),
  };
}

export async function startIstioSidecar(setting) {
  const objects = [...setting.objects, ...(setting.complete ? [] : manifests('envoy/istio/sidecar.yaml'))];
  const hosts = [existingHost(GIT_SERVICE)];
  const { port, envoy } = await startProxy({ ...setting, objects }, 'SIDECAR_OUTBOUND', hosts, [], {});
  return {
    inPlace: door({ origin: setting.origins.plain, port, host: GIT_SERVICE }),
    other: door({ origin: setting.origins.plain, port, host: 'other.test' }),
    close: () => envoy.stop(),
  };
}
