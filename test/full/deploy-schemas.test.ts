/** A server checks more than a schema: unknown fields, each CRD's own rules, and the pod security standard. */
import assert from 'node:assert/strict';
import { join } from 'node:path';
import { after, before, describe, it } from 'node:test';
import { packagedFile } from '../../src/base/package.ts';
import { startApiServer } from '../deploy/api-server.ts';
import { helmTemplate } from '../deploy/helm.ts';
import { RELEASE, SPREAD } from '../deploy/helm-values.ts';
import { ENVOY_GATEWAY, goModule, ISTIO_API, PROMETHEUS_OPERATOR } from '../deploy/mesh-tools.ts';
import { appliedSingly, shipped } from '../deploy/site.ts';

describe('a Kubernetes API server with the CRDs of Istio, Envoy Gateway and the Prometheus Operator', () => {
  let server;
  async function mustPass(...args) {
    const { code, stderr } = await server.kubectl(args);
    assert.equal(code, 0, stderr);
    return stderr;
  }
  const dryRun = ['apply', '--dry-run=server', '--validate=strict'];

  before(async () => {
    server = await startApiServer();
    const istio = join(await goModule(ISTIO_API), 'kubernetes/customresourcedefinitions.gen.yaml');
    const gateway = join(await goModule(ENVOY_GATEWAY), 'charts/gateway-helm/charts/crds/crds');
    const operator = join(await goModule(PROMETHEUS_OPERATOR), 'example/prometheus-operator-crd');
    const monitoring = ['servicemonitors', 'prometheusrules'].map(
      (name) => `${operator}/monitoring.coreos.com_${name}.yaml`,
    );
    await mustPass('create', '--validate=false', '--recursive', '-f', [istio, gateway, ...monitoring].join(','));
    await mustPass('wait', '--for=condition=Established', '--timeout=5m', 'crd', '--all');
    for (const name of ['cachew', 'cache', 'edge', '2024', 'git', 'ci', 'istio-system', 'envoy-gateway-system'])
      await mustPass('create', 'namespace', name, '--save-config');
    await mustPass('label', 'namespace', 'cachew', 'cache', 'pod-security.kubernetes.io/warn=restricted');
  });
  after(() => server?.close());

  for (const folder of ['envoy/kubernetes', 'envoy/istio', 'envoy/egress', 'envoy/gateway'])
    it(`takes ${folder} with no warning`, async () =>
      assert.equal(await mustPass(...dryRun, '-k', packagedFile(folder)), ''));

  for (const file of ['envoy/istio', 'envoy/egress', 'envoy/gateway'].flatMap(appliedSingly))
    it(`takes ${file} with no warning`, async () =>
      assert.equal(await mustPass(...dryRun, '-f', packagedFile(file)), ''));

  for (const [name, values] of Object.entries(SPREAD))
    it(`takes the chart for ${name} with no warning`, async () => {
      const { code, stderr } = await server.kubectl([...dryRun, '-f', '-'], await helmTemplate([values], RELEASE));
      assert.deepEqual([code, stderr], [0, '']);
    });

  it('takes the chart under the longest name that a release can have', async () => {
    const release = `${'a'.repeat(20)}.${'b'.repeat(32)}`;
    const text = await helmTemplate([SPREAD['Istio with everything']], { ...RELEASE, release });
    const { code, stderr } = await server.kubectl([...dryRun, '-f', '-'], text);
    assert.deepEqual([code, stderr], [0, '']);
  });

  it('refuses a misspelt field', async () => {
    for (const file of ['envoy/istio/service.yaml', 'envoy/gateway/in-place.yaml']) {
      const misspelt = shipped(file).replaceAll('maxRequestsPerConnection', 'maxRequestPerConnection');
      assert.match((await server.kubectl([...dryRun, '-f', '-'], misspelt)).stderr, /unknown field/);
    }
  });
});
