// Every client meets every quirk that suits it. To try other combinations, or to narrow a failure down:
//   SEEDS=7,8 AT_ONCE=1 QUIRKS='cookie|HEAD' CLIENTS='curl|skopeo' npm test -- test/full/differential.test.ts
import { it } from 'node:test';
import { CLIENTS } from '../differential/clients.ts';
import { assertNoDifference, scenesFor, startWorld } from '../differential/run.ts';
import { ALLOW_ALL } from '../downloads/support.ts';

const { SEEDS = '2', AT_ONCE = '10', QUIRKS = '.', CLIENTS: chosen = '.' } = process.env;
const clients = Object.keys(CLIENTS).filter((name) => name.match(chosen));
const options = { quirksAtOnce: Number(AT_ONCE), only: new RegExp(QUIRKS), clients };

for (const seed of SEEDS.split(',')) {
  it(`an origin's quirks make no difference, with seed ${seed}`, async (t) =>
    assertNoDifference(await startWorld(t), scenesFor(seed, options)));

  it(`nor do they under a policy, which has the client follow more redirects, with seed ${seed}`, async (t) =>
    assertNoDifference(await startWorld(t, ALLOW_ALL), scenesFor(`${seed} under a policy`, options)));
}
