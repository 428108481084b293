// Each quirk alone, and then in other combinations than `npm test` tries. To try more, or to narrow a failure down:
//   SEEDS=7,8,9 QUIRKS='cookie|HEAD' CLIENTS='curl|skopeo' npm test -- test/full/differential.test.ts
import { it } from 'node:test';
import { CLIENTS } from '../differential/clients.ts';
import { assertNoDifference, scenesFor, startWorld } from '../differential/run.ts';
import { ALLOW_ALL } from '../downloads/support.ts';

const { SEEDS = '2,3', QUIRKS = '.', CLIENTS: chosen = '.' } = process.env;
const narrowed = { only: new RegExp(QUIRKS), clients: Object.keys(CLIENTS).filter((name) => name.match(chosen)) };
const seeds = SEEDS.split(',');

it(`each quirk alone makes no difference, with seed ${seeds[0]}`, async (t) =>
  assertNoDifference(await startWorld(t), scenesFor(seeds[0], { ...narrowed, quirksAtOnce: 1 })));

for (const seed of seeds) {
  it(`quirks together make no difference, with seed ${seed}`, async (t) =>
    assertNoDifference(await startWorld(t), scenesFor(seed, { ...narrowed, quirksAtOnce: 4 })));

  it(`nor do they under a policy, which has the client follow more redirects, with seed ${seed}`, async (t) =>
    assertNoDifference(await startWorld(t, ALLOW_ALL), scenesFor(seed, { ...narrowed, quirksAtOnce: 10 })));
}
