/** envoy/egress, by the steps of docs/istio.md, with each container's own command as a process. */
import assert from 'node:assert/strict';
import { after, before, it } from 'node:test';
import { servedHosts } from '../../src/origin/served-hosts.ts';
import { PINNED_VERSIONS } from '../../src/tools/pins.ts';
import { startPods } from '../deploy/pods.ts';
import { newRepository, startOrigins } from '../deploy/proofs.ts';
import { kustomize, manifests, only, rewrite, valuesOf } from '../deploy/site.ts';
import { assertJobVariables, itServesBySni } from '../deploy/sni.ts';
import { tryGit } from '../support/git.ts';
import { cachew } from '../support/process.ts';
import { scratch } from '../support/scratch.ts';

const entries = manifests('envoy/egress/service-entries.yaml');
const [job] = manifests('envoy/egress/job.yaml');
let objects;
let egress;
let origins;
let pods;
let running;
let port;
let jobEnv;
let caFolder;

before(async () => {
  [objects, origins] = [await kustomize('envoy/egress'), await startOrigins()];
  egress = only(objects, 'Deployment', 'cachew-egress').spec.template;
  const { data } = only(objects, 'ConfigMap');
  data['cachew.hcl'] = data['cachew.hcl'].replace(/^# strategy proxy {.*?^# }/ms, (block) =>
    block.replace(/^# /gm, ''),
  );
  pods = await startPods(objects, origins, 1);
  const caFile = await pods.makeCaSecret('cachew-proxy-ca');
  caFolder = scratch('config-map');
  assert.equal((await cachew(['env', '--no-proxy', '--ca-file', caFile, '--directory', caFolder])).code, 0);
  const [{ env }] = job.spec.template.spec.containers;
  jobEnv = Object.fromEntries(env.map(({ name, value }) => [name, rewrite(value, { '/etc/cachew-ca': caFolder })]));
  running = await pods.startEnvoy('cachew-egress');
  port = running.ports.tls;
});

after(async () => {
  await pods?.close();
  origins?.close();
});

itServesBySni(() => ({ origin: origins.secure, port, env: jobEnv }));

it("has a ServiceEntry for each served host, which leads to the egress and is hidden from the cache's namespace", () => {
  assert.deepEqual(
    entries.flatMap(({ spec }) => spec.hosts),
    servedHosts(running.config()).map(({ name }) => name),
  );
  const service = only(objects, 'Service', 'cachew-egress');
  const [from] = valuesOf(only(objects, 'NetworkPolicy', 'cachew-egress'), 'kubernetes.io/metadata.name');
  for (const { metadata, spec } of entries) {
    assert.deepEqual([metadata.namespace, job.metadata.namespace, spec.exportTo], [from, from, ['.']]);
    assert.notEqual(from, service.metadata.namespace);
    assert.deepEqual(spec.endpoints, [
      { address: `${service.metadata.name}.${service.metadata.namespace}.svc.cluster.local` },
    ]);
    assert.equal(spec.ports[0].number, service.spec.ports[0].port);
  }
  assert.deepEqual(egress.spec.containers[0].ports, [{ name: service.spec.ports[0].targetPort, containerPort: 8443 }]);
});

it('reads the ConfigMap of the service, may reach the hook, and hashes among all the addresses of the replicas', () => {
  assert.deepEqual(valuesOf(egress.spec.volumes, 'configMap'), [{ name: only(objects, 'ConfigMap').metadata.name }]);
  const [{ podSelector }] = only(objects, 'NetworkPolicy', 'cachew').spec.ingress[0].from;
  for (const [name, value] of Object.entries(podSelector.matchLabels))
    assert.equal(egress.metadata.labels[name], value);
  assert.equal(only(objects, 'Service', 'cachew-replicas').spec.clusterIP, 'None');
  const { type, lb_policy } = running.clusters()[1];
  assert.deepEqual([type, lb_policy], ['STRICT_DNS', 'RING_HASH']);
  const [own] = valuesOf(only(objects, 'StatefulSet'), 'image');
  assert.deepEqual(new Set(valuesOf(egress, 'image')), new Set([own, `envoyproxy/envoy:v${PINNED_VERSIONS.envoy}`]));
});

it('gives a job the variables of `cachew env`', () => assertJobVariables(jobEnv, caFolder));

it('lets nothing reach the origin while the service is down, and stops its renewer when told to', async () => {
  await pods.stopService();
  const { name } = await newRepository({ origin: origins.secure });
  const options = { env: jobEnv, config: { 'http.curloptResolve': `github.com:${port}:127.0.0.1` } };
  const { result, requests } = await origins.secure.count(() =>
    tryGit(['ls-remote', `https://github.com:${port}/${name}`], options),
  );
  assert.match(result.stderr, /500/);
  assert.deepEqual(requests, []);
  assert.equal(await running.programs[1].stop('SIGTERM'), 0);
});
