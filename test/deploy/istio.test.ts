import assert from 'node:assert/strict';
import { after, before, describe, it } from 'node:test';
import { eventually } from '../support/scratch.ts';
import { startIstioGateway, startIstioSidecar } from './istio.ts';
import { startPods } from './pods.ts';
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
  newRepository,
  startOrigins,
  warmFetch,
} from './proofs.ts';
import { kustomize, manifests } from './site.ts';

describe('the Istio patches, spliced into a static config, before two replicas and Redis', () => {
  let setting;
  let gateway;
  let sidecar;
  before(async () => {
    const [origins, objects] = await Promise.all([startOrigins(), kustomize('envoy/istio')]);
    setting = { origins, objects };
    setting.pods = await startPods(objects, origins);
    [gateway, sidecar] = await Promise.all([startIstioGateway(setting), startIstioSidecar(setting)]);
  });
  after(async () => {
    setting.origins.close();
    await Promise.all([gateway?.close(), sidecar?.close(), setting.pods?.close()]);
  });

  describe('a gateway, in place', () => {
    itCachesClones(() => gateway.inPlace);
    itForwardsPushes(() => gateway.inPlace);
    itObeysRbac(() => gateway.inPlace);

    it('would give that caller a hit if the patch did not name the router', async (t) => {
      const edit = ([hook]) => delete hook.match.listener.filterChain.filter.subFilter;
      const careless = await startIstioGateway({ ...setting, edit });
      t.after(careless.close);
      const fetch = await warmFetch(careless.inPlace, 'small');
      // Only the hook of the replica that holds the caller's proof answers by itself.
      await eventually(async () =>
        /^cachew; hit/.test((await fetch({}, { localAddress: DENIED_ADDRESS })).cacheStatus),
      );
    });
  });

  describe("a gateway, on the cache's own host", () => {
    it('serves a cached clone', () => assertCachedClone(gateway.prefix, 'large'));
    itObeysRbac(() => gateway.prefix);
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

    it("sends what it never caches by Envoy's own route, whose name shows that it leads to the origin", async () => {
      const { name } = await newRepository(gateway.prefix);
      const { requests } = await setting.origins.secure.count(() => gateway.prefix.request(`${name}/HEAD`));
      assert.deepEqual(
        requests.map(({ headers }) => 'x-forwarded-proto' in headers),
        [true],
      );
    });

    it('does not trust loopback', async () => {
      assert.match((await gateway.prefix.ask('/admin/status')).cacheStatus, /denied/);
    });
  });

  describe('a sidecar', () => {
    itCachesClones(() => sidecar.inPlace);
    itForwardsPushes(() => sidecar.inPlace);
  });

  it('leaves other hosts alone', async () => {
    for (const way of [gateway.other, sidecar.other]) await assertUncachedClone(way);
  });

  it('can be turned on for one route of a host, as the guide says', async (t) => {
    const edit = (patches) => {
      const patch = patches.find(({ applyTo }) => applyTo === 'VIRTUAL_HOST');
      patch.applyTo = 'HTTP_ROUTE';
      patch.match.routeConfiguration.vhost.route = { name: 'large' };
    };
    const narrow = await startIstioGateway({ ...setting, edit });
    t.after(narrow.close);
    await assertCachedClone(narrow.inPlace, 'large');
    await assertUncachedClone(narrow.inPlace, 'small');
  });

  it('still clones by both kinds of URL once the filter is rolled back', async (t) => {
    const edit = (patches) =>
      patches.splice(0, manifests('envoy/istio/gateway-filter.yaml')[0].spec.configPatches.length);
    const bare = await startIstioGateway({ ...setting, edit });
    t.after(bare.close);
    for (const way of [bare.inPlace, bare.prefix]) await assertUncachedClone(way);
  });

  it('keeps an uploaded object when Redis restarts', async () => {
    const headers = { authorization: `Bearer ${setting.pods.adminToken}` };
    const ask = (key, options = {}) => gateway.prefix.ask(`/api/v1/object/${key}`, { headers, ...options });
    assert.equal((await ask('builds/app', { method: 'PUT', body: 'built' })).status, 200);
    await setting.pods.restartRedis();
    await eventually(async () => {
      const { replicas } = JSON.parse((await gateway.prefix.ask('/admin/status', { headers })).text);
      return replicas.length === 2 && replicas.every(({ tiers }) => tiers.every(({ up }) => up));
    });
    assert.equal((await ask('builds/app')).text, 'built');
  });

  itFailsClosed(
    () => [gateway.inPlace, gateway.prefix, sidecar.inPlace],
    () => setting.pods.stopService(),
  );

  itFailsOpen(
    async (t) => {
      const edit = ([hook]) => Object.assign(hook.patch.value.typed_config, { failure_mode_allow: true });
      const opened = await Promise.all(
        [startIstioGateway, startIstioSidecar].map((start) => start({ ...setting, edit })),
      );
      for (const { close } of opened) t.after(close);
      return [opened[0].inPlace, opened[0].prefix, opened[1].inPlace];
    },
    () => setting.pods.stopService(),
  );
});
