import assert from 'node:assert/strict';
import { after, before, describe, it } from 'node:test';
import { OLDEST_ENVOY_VERSION, PINNED_VERSIONS } from '../../src/tools/pins.ts';
import { startHandWritten } from '../deploy/envoy-yaml.ts';
import { startIstioGateway, startIstioSidecar } from '../deploy/istio.ts';
import { startPods } from '../deploy/pods.ts';
import {
  door,
  itCachesClones,
  itFailsOpen,
  itForwardsPushes,
  itObeysRbac,
  itSurvivesResets,
  startOrigins,
} from '../deploy/proofs.ts';
import { kustomize, shipped } from '../deploy/site.ts';
import { startStack } from '../support/stack.ts';

for (const version of [OLDEST_ENVOY_VERSION, PINNED_VERSIONS.envoy]) {
  describe(`Envoy ${version}`, () => {
    let origins;
    before(async () => {
      origins = await startOrigins();
    });
    after(() => origins.close());

    it('is named in the docs', () => assert.ok(shipped('docs/envoy.md').includes(version)));

    for (const fill of ['shared', 'record']) {
      describe(`on the config of "cachew up", with fill = "${fill}"`, () => {
        let stack;
        const wayIn = () =>
          door({ origin: origins.secure, port: stack.tlsPort, caFile: stack.caFile, prefix: '/test' });
        before(async () => {
          stack = await startStack({
            tls: true,
            envoyVersion: version,
            config: origins.secure.block(`fill = "${fill}"`),
          });
        });
        after(() => stack?.close());

        itCachesClones(wayIn);
        itForwardsPushes(() =>
          door({ origin: origins.secure, port: stack.tlsPort, caFile: stack.caFile, host: 'git.test' }),
        );
        if (fill === 'shared') itSurvivesResets(wayIn);
        itFailsOpen(
          () => [wayIn()],
          () => stack.service.stop(),
        );
      });
    }

    describe('on envoy/envoy.yaml', () => {
      let site;
      before(async () => {
        site = await startHandWritten(origins.secure, { version });
      });
      after(() => site?.close());

      itCachesClones(() => site.alias);
    });

    describe('on the Istio patches', () => {
      let pods;
      let gateway;
      let sidecar;
      before(async () => {
        const objects = await kustomize('envoy/istio');
        pods = await startPods(objects, origins, 1);
        gateway = await startIstioGateway({ objects, pods, origins, version });
        sidecar = await startIstioSidecar({ objects, pods, origins, version });
      });
      after(() => Promise.all([gateway?.close(), sidecar?.close(), pods?.close()]));

      itCachesClones(() => sidecar.inPlace);
      itObeysRbac(() => gateway.inPlace);
      itSurvivesResets(() => gateway.inPlace);
    });
  });
}
