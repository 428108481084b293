/** What the chart renders serves cached clones through real Envoy, under other names than the kustomize files have. */
import assert from 'node:assert/strict';
import { readFileSync } from 'node:fs';
import { after, before, describe, it } from 'node:test';
import { startEnvoyGateway } from '../deploy/envoy-gateway.ts';
import { renderChart } from '../deploy/helm.ts';
import { ENVOY_GATEWAY_VALUES, GITHUB, ISTIO, RELEASE } from '../deploy/helm-values.ts';
import { startIstioGateway, startIstioSidecar } from '../deploy/istio.ts';
import { egctl } from '../deploy/mesh-tools.ts';
import { secretObject } from '../deploy/pod.ts';
import { startPods } from '../deploy/pods.ts';
import {
  assertCachedClone,
  assertUncachedClone,
  door,
  itCachesClones,
  itFailsClosed,
  itFailsOpen,
  itForwardsPushes,
  itGuardsAdmin,
  itKeepsToRoutes,
  itObeysRbac,
  startOrigins,
} from '../deploy/proofs.ts';
import { itServesBySni } from '../deploy/sni.ts';
import { startRedis } from '../support/redis.ts';
import { startS3 } from '../support/s3.ts';
import { eventually } from '../support/scratch.ts';

let origins;
before(async () => {
  [origins] = await Promise.all([startOrigins(), egctl()]);
});
after(() => origins?.close());

for (const [values, startGateway] of [
  [ISTIO, startIstioGateway],
  [ENVOY_GATEWAY_VALUES, startEnvoyGateway],
]) {
  describe(`gateway: ${values.gateway}`, () => {
    let setting;
    let gateway;
    before(async () => {
      const objects = await renderChart(values, RELEASE);
      setting = { objects, origins, complete: true, pods: await startPods(objects, origins) };
      gateway = await startGateway(setting);
    });
    after(() => Promise.all([gateway?.close(), setting?.pods.close()]));

    itCachesClones(() => gateway.inPlace);
    itForwardsPushes(() => gateway.inPlace);
    itObeysRbac(() => gateway.inPlace);
    it("serves a cached clone on the cache's own host", () => assertCachedClone(gateway.prefix, 'large'));
    it('leaves other hosts alone', () => assertUncachedClone(gateway.other));
    itKeepsToRoutes(
      () => gateway.prefix,
      () => gateway.inPlace,
    );
    itGuardsAdmin(
      () => gateway.prefix,
      () => setting.pods.adminToken,
    );
    if (values.istio)
      it('serves a cached clone in a sidecar', async (t) => {
        const sidecar = await startIstioSidecar(setting);
        t.after(sidecar.close);
        await assertCachedClone(sidecar.inPlace, 'large');
      });
    itFailsClosed(
      () => [gateway.inPlace, gateway.prefix],
      () => setting.pods.stopService(),
    );
    itFailsOpen(
      async (t) => {
        const objects = await renderChart({ ...values, failOpen: true }, RELEASE);
        const opened = await startGateway({ ...setting, objects });
        t.after(opened.close);
        return [opened.inPlace, opened.prefix];
      },
      () => setting.pods.stopService(),
    );
  });
}

describe('the egress and the proxy beside Istio', () => {
  let pods;
  let egress;
  let proxy;
  let env;
  before(async () => {
    const values = { ...ISTIO, proxy: { enabled: true }, egress: { enabled: true, hosts: ['github.com'] } };
    pods = await startPods(await renderChart(values, RELEASE), origins, 1);
    const caFile = await pods.makeCaSecret('build-cachew-proxy-ca');
    env = { GIT_SSL_CAINFO: caFile, SSL_CERT_FILE: caFile };
    [egress, proxy] = await Promise.all(['egress', 'envoy'].map((name) => pods.startEnvoy(`build-cachew-${name}`)));
  });
  after(() => pods?.close());

  itServesBySni(() => ({ origin: origins.secure, port: egress.ports.tls, env }));

  it('serves a cached clone through the proxy, under the same CA', () => {
    const git = () => ({ env: { ...env, HTTPS_PROXY: `http://127.0.0.1:${proxy.ports.http}` } });
    return assertCachedClone({ origin: origins.secure, url: (name) => `https://github.com/${name}`, git }, 'large');
  });
});

it("keeps a clone in an outside Redis with TLS and in S3, by the operator's own Secrets", async (t) => {
  const [redis, s3] = await Promise.all([startRedis({ password: 'word', tls: true }), startS3()]);
  t.after(() => Promise.all([redis.stop(), s3.stop()]));
  const { accessKeyId, secretAccessKey } = await s3.client.config.credentials();
  const from = (key) => ({ name: 'stores', key });
  const external = {
    url: `rediss://127.0.0.1:${redis.port}`,
    password: from('redis'),
    ca: readFileSync(redis.certificate.cert, 'utf8'),
    maxObjectMb: 1,
    timeout: '3s',
  };
  const bucket = { bucket: s3.bucket, endpoint: `http://127.0.0.1:${s3.port}`, region: 'us-east-1', timeout: '3s' };
  const values = {
    origins: [GITHUB],
    existingSecret: 'mine',
    redis: { external },
    s3: { ...bucket, accessKeyId: from('id'), secretAccessKey: from('key') },
  };
  const pods = await startPods(await renderChart(values, RELEASE), origins, 1, [
    secretObject('mine', { 'ticket-secret': 'ticket', 'admin-token': 'admin' }),
    secretObject('stores', { redis: 'word', id: accessKeyId, key: secretAccessKey }),
  ]);
  t.after(pods.close);
  const { ports } = await pods.startEnvoy('build-cachew-envoy');
  const way = door({ origin: origins.secure, port: ports.http, prefix: '/github' });
  await assertCachedClone(way, 'large');
  await eventually(async () => (await redis.client.keys('cachew:v1:chunk:*')).length > 0, 'the pack in Redis');

  const upload = { method: 'PUT', headers: { authorization: 'Bearer admin' }, body: 'x'.repeat(2_000_000) };
  assert.equal((await way.ask('/api/v1/object/builds/app', upload)).status, 200);
  await eventually(async () => (await s3.keys('cachew/v1/')).length > 0, 'the upload in S3');
});
