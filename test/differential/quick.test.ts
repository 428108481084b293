// Two scenes for each stock client. test/full/differential.test.ts gives every client every quirk.
import { it } from 'node:test';
import { assertNoDifference, scenesFor, startWorld, waysOf } from './run.ts';

const SEED = '1';

it('git, git-lfs, curl, skopeo and go get the same by prefix and in place as from the origin', async (t) => {
  const scenes = ['git clone', 'git-lfs', 'curl', 'skopeo', 'go'].flatMap((client) => {
    const planned = scenesFor(SEED, { quirksAtOnce: 10, clients: [client] });
    return ['by prefix', 'in place'].map((kind, index) => ({
      ...planned[index],
      way: waysOf(client).find((way) => way.startsWith(kind)),
    }));
  });
  await assertNoDifference(await startWorld(t), scenes);
});
