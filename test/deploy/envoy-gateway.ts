/** Has egctl translate our Envoy Gateway manifests, and runs what it makes as a static config. */
import assert from 'node:assert/strict';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { stringify } from 'yaml';
import { issueLocalCertificate } from '../../src/envoy/certificates.ts';
import { freePort, mustRun } from '../support/process.ts';
import { scratch } from '../support/scratch.ts';
import { startEnvoy } from '../support/stack.ts';
import { egctl } from './mesh-tools.ts';
import { DENIED_ADDRESS, door } from './proofs.ts';
import {
  appliedSingly,
  assertEnvoyStaysOnLoopback,
  localManifests,
  loopback,
  only,
  replicasService,
  valuesOf,
} from './site.ts';

const object = (apiVersion, kind, namespace, name, rest) => ({
  apiVersion,
  kind,
  metadata: { name, namespace },
  ...rest,
});

/** What the operator already has: a git server, its route, a rule that denies one caller, and a certificate. */
function existingObjects({ certFile, keyFile }, { name: gateway, namespace }) {
  const group = 'gateway.networking.k8s.io';
  const route = (name, host) =>
    object(`${group}/v1`, 'HTTPRoute', 'git', name, {
      spec: {
        parentRefs: [{ name: gateway, namespace }],
        hostnames: [host],
        rules: [
          {
            matches: ['/acme', '/cachew-doctor'].map((value) => ({ path: { type: 'PathPrefix', value } })),
            backendRefs: [{ name: 'git', port: 80 }],
          },
        ],
      },
    });
  const deny = { action: 'Deny', principal: { clientCIDRs: [`${DENIED_ADDRESS}/32`] } };
  return [
    object('v1', 'Service', 'git', 'git', { spec: { ports: [{ port: 80 }] } }),
    route('git', 'git.example.com'),
    route('other', 'other.test'),
    object('gateway.envoyproxy.io/v1alpha1', 'SecurityPolicy', 'git', 'git', {
      spec: {
        targetRefs: [{ group, kind: 'HTTPRoute', name: 'git' }],
        authorization: { defaultAction: 'Allow', rules: [deny] },
      },
    }),
    object('v1', 'Secret', namespace, 'cachew-tls', {
      type: 'kubernetes.io/tls',
      data: { 'tls.crt': readFileSync(certFile, 'base64'), 'tls.key': readFileSync(keyFile, 'base64') },
    }),
  ];
}

async function translate(objects) {
  // An API server would fill these in, and give each namespace the label that egctl drops.
  for (const { spec } of objects.filter(({ kind }) => kind === 'Service')) {
    spec.clusterIP = '10.96.0.10';
    for (const port of spec.ports) port.protocol = 'TCP';
  }
  only(objects, 'Gateway').spec.listeners[0].allowedRoutes = { namespaces: { from: 'All' } };
  const file = join(scratch('egctl'), 'objects.yaml');
  writeFileSync(file, objects.map((each) => stringify(each)).join('---\n'));
  const output = await mustRun(await egctl(), ['x', 'translate', '--to', 'gateway-api,xds', '-o', 'json', '-f', file]);
  const { xds, ...resources } = JSON.parse(output);
  // egctl exits with 0 when it has refused a route or a policy.
  const verdicts = valuesOf(resources, 'conditions')
    .flat()
    .filter((each) => ['Accepted', 'ResolvedRefs'].includes(each?.type));
  assert.ok(verdicts.length > 10);
  assert.deepEqual(
    verdicts.filter(({ status }) => status !== 'True'),
    [],
  );
  return Object.values(xds)[0].configs;
}

/** Puts in place what Envoy would fetch from the controller, and changes nothing else but addresses. */
function staticConfig(dumps, port, portsBehind, secrets) {
  const resources = (key) => valuesOf(dumps, key).map(({ '@type': _, ...resource }) => resource);
  const dynamic = (key, field) => valuesOf(dumps, key)[0].map(({ [field]: { '@type': _, ...resource } }) => resource);
  const listener = resources('listener').find(({ name }) => name.endsWith('/https'));
  listener.address = loopback(port);
  const manager = listener.filterChains[0].filters[0].typedConfig;
  manager.routeConfig = dynamic('dynamicRouteConfigs', 'routeConfig').find(
    ({ name }) => name === manager.rds.routeConfigName,
  );
  // The access log is /dev/stdout, which cannot be opened when it is a socket.
  Object.assign(manager, { rds: undefined, accessLog: undefined });
  listener.accessLog = undefined;
  const assignments = dynamic('dynamicEndpointConfigs', 'endpointConfig');
  const clusters = dynamic('dynamicActiveClusters', 'cluster').map(({ edsClusterConfig, clusterType, ...cluster }) => {
    const loadAssignment =
      cluster.loadAssignment ?? assignments.find(({ clusterName }) => clusterName === cluster.name);
    for (const locality of loadAssignment.endpoints) {
      const [model] = locality.lbEndpoints;
      locality.lbEndpoints = portsBehind[model.endpoint.address.socketAddress.portValue].map((each) => ({
        ...model,
        endpoint: { address: loopback(each) },
      }));
    }
    return { ...cluster, type: 'STATIC', loadAssignment };
  });
  const text = JSON.stringify({ static_resources: { listeners: [listener], clusters, secrets } }, (key, value) =>
    key === 'sdsConfig' ? undefined : value,
  );
  assert.doesNotMatch(text, /socketAddress/);
  return assertEnvoyStaysOnLoopback(JSON.parse(text));
}

/** `edit` may change the objects or give others, to show what a mistake does. `complete` ones need none of envoy/gateway. */
export async function startEnvoyGateway({ objects, complete, pods, origins: { secure, plain }, version, edit }) {
  const certificate = await issueLocalCertificate(scratch('ca'), ['127.0.0.1', 'localhost']);
  const { caFile, certFile, keyFile } = certificate;
  const routing = complete
    ? objects.filter(({ apiVersion }) => apiVersion.startsWith('gateway.'))
    : localManifests(...appliedSingly('envoy/gateway'));
  const { metadata } = only(routing, 'Gateway');
  const all = structuredClone([replicasService(objects), ...routing, ...existingObjects(certificate, metadata)]);
  for (const { spec } of all.filter(({ kind }) => kind === 'Backend')) spec.tls.sni = 'localhost';
  const edited = edit?.(all) ?? all;
  const secrets = [
    {
      name: `${metadata.namespace}/cachew-tls`,
      tls_certificate: { certificate_chain: { filename: certFile }, private_key: { filename: keyFile } },
    },
    { name: 'system_ca_certificates', validation_context: { trusted_ca: { filename: secure.caFile } } },
  ];
  const port = await freePort();
  const portsBehind = { ...pods.ports, 80: [plain.port], 443: [secure.port] };
  const bootstrap = staticConfig(await translate(edited), port, portsBehind, secrets);
  const envoy = await startEnvoy(bootstrap, port, { version });
  return {
    listeners: bootstrap.static_resources.listeners,
    inPlace: door({ origin: plain, port, caFile, host: 'git.example.com' }),
    prefix: door({ origin: secure, port, caFile, host: 'localhost', prefix: '/github' }),
    other: door({ origin: plain, port, caFile, host: 'other.test' }),
    close: () => envoy.stop(),
  };
}
