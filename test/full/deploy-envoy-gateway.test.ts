import assert from 'node:assert/strict';
import { after, before, describe, it } from 'node:test';
import { MIB } from '../../src/base/units.ts';
import { startEnvoyGateway } from '../deploy/envoy-gateway.ts';
import { egctl } from '../deploy/mesh-tools.ts';
import { startPods } from '../deploy/pods.ts';
import {
  assertCachedClone,
  assertUncachedClone,
  DENIED_ADDRESS,
  itCachesClones,
  itFailsClosed,
  itFailsOpen,
  itForwardsPushes,
  itGuardsAdmin,
  itKeepsToRoutes,
  itObeysRbac,
  itPassesDoctor,
  itSurvivesResets,
  startOrigins,
  warmFetch,
} from '../deploy/proofs.ts';
import { kustomize, only, valuesOf } from '../deploy/site.ts';

describe("egctl's translation of the Envoy Gateway manifests, before two replicas and Redis", () => {
  let setting;
  let gateway;
  before(async () => {
    await egctl();
    setting = { objects: await kustomize('envoy/gateway'), origins: await startOrigins() };
    setting.pods = await startPods(setting.objects, setting.origins);
    gateway = await startEnvoyGateway(setting);
  });
  after(async () => {
    setting?.origins.close();
    await Promise.all([gateway?.close(), setting?.pods?.close()]);
  });

  describe('in place', () => {
    itCachesClones(() => gateway.inPlace);
    itForwardsPushes(() => gateway.inPlace);
    itObeysRbac(() => gateway.inPlace);
    itSurvivesResets(() => gateway.inPlace);

    it("would give the denied caller hits in Envoy Gateway's default filter order", async (t) => {
      const edit = (objects) => void delete only(objects, 'EnvoyProxy').spec.filterOrder;
      const careless = await startEnvoyGateway({ ...setting, edit });
      t.after(careless.close);
      for (const size of ['small', 'large']) {
        const fetch = await warmFetch(careless.inPlace, size);
        assert.match((await fetch({}, { localAddress: DENIED_ADDRESS })).cacheStatus, /^cachew; hit/);
      }
    });
  });

  describe("on the cache's own host", () => {
    it('serves a cached clone', () => assertCachedClone(gateway.prefix, 'large'));
    itKeepsToRoutes(
      () => gateway.prefix,
      () => gateway.inPlace,
    );
    itPassesDoctor(
      () => gateway.prefix,
      () => setting.pods.adminToken,
      ['fleet', 'origin git.example.com'],
    );
    itGuardsAdmin(
      () => gateway.prefix,
      () => setting.pods.adminToken,
    );
  });

  it('leaves other routes alone', () => assertUncachedClone(gateway.other));

  it('bounds what Envoy buffers for a slow HTTP/2 client', () => {
    const [{ initialStreamWindowSize, initialConnectionWindowSize }] = valuesOf(
      gateway.listeners,
      'http2ProtocolOptions',
    );
    assert.deepEqual([initialStreamWindowSize, initialConnectionWindowSize], [MIB, 4 * MIB]);
  });

  it('still clones by both kinds of URL once the filter is rolled back', async (t) => {
    const edit = (objects) => objects.filter(({ kind }) => kind !== 'EnvoyExtensionPolicy');
    const bare = await startEnvoyGateway({ ...setting, edit });
    t.after(bare.close);
    for (const way of [bare.inPlace, bare.prefix]) await assertUncachedClone(way);
  });

  itFailsClosed(
    () => [gateway.inPlace, gateway.prefix],
    () => setting.pods.stopService(),
  );

  itFailsOpen(
    async (t) => {
      const edit = (objects) => {
        for (const [filter] of valuesOf(objects, 'extProc')) filter.failOpen = true;
      };
      const opened = await startEnvoyGateway({ ...setting, edit });
      t.after(opened.close);
      return [opened.inPlace, opened.prefix];
    },
    () => setting.pods.stopService(),
  );
});
