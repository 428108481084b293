/** A server checks more than a schema: unknown fields, each CRD's own rules, and the pod security standard. */
import assert from 'node:assert/strict';
import { join } from 'node:path';
import { after, before, describe, it } from 'node:test';
import { packagedFile } from '../../src/base/package.ts';
import { startApiServer } from '../deploy/api-server.ts';
import { ENVOY_GATEWAY, goModule, ISTIO_API } from '../deploy/mesh-tools.ts';
import { appliedSingly, shipped } from '../deploy/site.ts';

describe('a Kubernetes API server with the CRDs of Istio and Envoy Gateway', () => {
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
    await mustPass('create', '--validate=false', '--recursive', '-f', istio, '-f', gateway);
    await mustPass('wait', '--for=condition=Established', '--timeout=5m', 'crd', '--all');
    for (const name of ['cachew', 'git', 'ci', 'istio-system', 'envoy-gateway-system'])
      await mustPass('create', 'namespace', name, '--save-config');
    await mustPass('label', 'namespace', 'cachew', 'pod-security.kubernetes.io/warn=restricted');
  });
  after(() => server?.close());

  for (const folder of ['envoy/kubernetes', 'envoy/istio', 'envoy/egress', 'envoy/gateway'])
    it(`takes ${folder} with no warning`, async () =>
      assert.equal(await mustPass(...dryRun, '-k', packagedFile(folder)), ''));

  for (const file of ['envoy/istio', 'envoy/egress', 'envoy/gateway'].flatMap(appliedSingly))
    it(`takes ${file} with no warning`, async () =>
      assert.equal(await mustPass(...dryRun, '-f', packagedFile(file)), ''));

  it('refuses a misspelt field', async () => {
    for (const file of ['envoy/istio/service.yaml', 'envoy/gateway/in-place.yaml']) {
      const misspelt = shipped(file).replaceAll('maxRequestsPerConnection', 'maxRequestPerConnection');
      assert.match((await server.kubectl([...dryRun, '-f', '-'], misspelt)).stderr, /unknown field/);
    }
  });
});
