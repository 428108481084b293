import assert from 'node:assert/strict';
import { it } from 'node:test';
import { startFleet } from '../fleet/support.ts';
import { as, packument, startStandIn } from '../packages/support.ts';
import { eventually } from '../support/scratch.ts';

it('replicas that share a Redis take each file once, keep a private one private, and obey a purge', async (t) => {
  const registry = await startStandIn();
  t.after(registry.close);
  const { stack } = await startFleet(t, {
    sizeBytes: 1,
    more: `\norigin "npm.test" { url = "${registry.url}" }\nstrategy npm "https://npm.test" {}`,
  });
  const pathOf = (name) => `/${name}/-/${name}-1.0.0.tgz`;
  const get = (name, headers = {}) => stack.request(`/npm.test${pathOf(name)}`, { headers });
  const names = ['a', 'b', 'c', 'd', 'e', 'f'];
  for (const name of [...names, 'secret']) {
    const readers = name === 'secret' ? ['ann', 'bob'] : undefined;
    registry.serve(pathOf(name), name, { readers });
    registry.serve(`/${name}`, packument(name, { '1.0.0': { url: `https://npm.test${pathOf(name)}`, bytes: name } }), {
      readers,
    });
  }
  const install = async () =>
    assert.deepEqual(await Promise.all(names.map(async (name) => (await get(name)).text)), names);

  for (const _ of [1, 2, 3]) await install();
  assert.equal(registry.requests.length, 2 * names.length);
  for (const user of ['ann', 'bob']) assert.equal((await get('secret', as(user))).text, 'secret');
  assert.deepEqual([(await get('secret')).status, registry.bodiesSent(pathOf('secret'))], [401, 1]);

  await eventually(async () => (await stack.cachew(['purge', 'a'])).code === 0);
  await install();
  assert.deepEqual(
    names.map((name) => registry.bodiesSent(pathOf(name))),
    [2, 1, 1, 1, 1, 1],
  );
});
