// The cache's index-pack is held up, so a client that waited for a ready pack or a snapshot would never end.
import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { existsSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { delimiter, join } from 'node:path';
import { after, afterEach, before, beforeEach, describe, it } from 'node:test';
import { ifAbsentHeaders } from '../../src/git/if-absent.ts';
import { findOnPath } from '../../src/tools/programs.ts';
import { assertLikeClone, CAUGHT_UP, RESTORED, restoreWith, snapshotPath } from '../snapshots/support.ts';
import { assertSameRepository, clone, fetchPost } from '../support/git.ts';
import { startGitOrigin } from '../support/git-origin.ts';
import { basic } from '../support/http.ts';
import { eventually, scratch } from '../support/scratch.ts';
import { startStack } from '../support/stack.ts';
import { READY } from './helper.ts';
import { createMachine } from './machine.ts';

const PLAINLY = /^cachew: no snapshot to use \(none is held yet\); making a plain clone through the cache\n$/;

describe('the first client of a repository', () => {
  const bin = scratch('bin');
  const [hold, started] = [join(bin, 'hold'), join(bin, 'started')];
  const release = () => rmSync(hold, { force: true });
  const indexings = () => (existsSync(started) ? readFileSync(started, 'utf8').length : 0);
  let origin;
  let stack;

  before(async () => {
    const waiting = `printf . >> '${started}'; while test -e '${hold}'; do sleep 0.05; done`;
    const script = `#!/bin/sh\nif test "$1" = index-pack; then ${waiting}; fi\nexec '${await findOnPath('git')}' "$@"\n`;
    writeFileSync(join(bin, 'git'), script, { mode: 0o755 });
    origin = await startGitOrigin();
    stack = await startStack({
      config: `${origin.block()}strategy git {\n repository "git.test/ready/*" { mirror = "never" }\n}`,
      env: { PATH: `${bin}${delimiter}${process.env.PATH}` },
    });
  });

  beforeEach(() => {
    rmSync(started, { force: true });
    writeFileSync(hold, '');
  });
  afterEach(release);

  after(async () => {
    await stack.close();
    origin.close();
  });

  const askForReadyPack = (name, id, ifAbsent) =>
    stack.request(`/test/${name}/cachew-ready-pack`, fetchPost([`want ${id}`], ifAbsentHeaders(ifAbsent)));
  const snapshotIsHeld = (name) =>
    eventually(async () => {
      const options = { method: 'HEAD', headers: ifAbsentHeaders('skip') };
      return (await stack.request(`${snapshotPath(name)}?bundle=no`, options)).status === 200;
    });

  for (const flags of [[], ['--depth=1']]) {
    it(`clones ${flags} without waiting for a ready pack, which is made of the same origin pack`, async () => {
      const name = `ready/large${flags.length}.git`;
      await (await origin.create(name, { commits: 1 })).commit({ 'large.bin': randomBytes(1_200_000) });
      const direct = await clone(`${origin.url}/${name}`, flags);
      const machine = await createMachine().setUp(stack.url, '--helper');
      const cloneIt = () => machine.clone(`https://git.test/${name}`, ['--verbose', ...flags]);
      const { packs } = await origin.count(async () => {
        for (let client = 0; client < 2; client++) {
          const { cwd, stderr } = await cloneIt();
          assert.match(stderr, /no ready pack: the cache is making one/);
          await assertSameRepository(cwd, direct);
          await eventually(() => indexings() === 1);
        }
        release();
        await eventually(async () => READY.test((await cloneIt()).stderr));
      });
      assert.deepEqual([packs, indexings()], [1, 1]);
    });
  }

  it('does not wait for a place among the packs being indexed, and other callers still do', async () => {
    const repository = await origin.create('ready/busy.git', { commits: 5 });
    const [last, ...ids] = (await repository.git(['rev-list', 'HEAD'])).split('\n');
    const waiting = Promise.all(ids.map((id) => askForReadyPack('ready/busy.git', id, 'wait')));
    await eventually(() => indexings() === 4);
    assert.match((await askForReadyPack('ready/busy.git', last, 'start')).cacheStatus, /detail=being-made/);
    release();
    for (const { status } of await waiting) assert.equal(status, 200);
  });

  it("restores without waiting for a snapshot, while Block's client waits for it", async () => {
    const repository = await origin.create('app.git');
    await repository.git(['branch', 'goes', 'HEAD~1']);
    await repository.git(['branch', 'stays', 'HEAD~2']);
    await repository.publish();
    const machine = createMachine();
    const restore = () => restoreWith(machine, stack.url, 'app.git', [], { wait: false });
    const direct = `${origin.url}/app.git`;

    const { result, packs } = await origin.count(async () => {
      const first = await restore();
      await eventually(() => indexings() === 1, 'the first restore to have a mirror begun');
      const blocks = stack.request(snapshotPath('app.git'));
      const second = await restore();
      release();
      assert.equal((await blocks).status, 200);
      return [first, second, await restore()];
    });
    // One is shared by the two plain clones, and one is the mirror's.
    assert.equal(packs, 2);
    for (const [index, says] of [PLAINLY, PLAINLY, RESTORED].entries())
      await assertLikeClone(result[index], says, direct);

    await repository.git(['branch', '-D', 'goes']);
    await repository.publish();
    await assertLikeClone(await restore(), PLAINLY, direct);
    await snapshotIsHeld('app.git');
    await assertLikeClone(await restore(), CAUGHT_UP, direct);
  });

  it('tells a stranger nothing of what is held, and makes nothing for one', async () => {
    const id = await (await origin.create('private.git', { commits: 1 })).head();
    origin.readers.set('private.git', new Set([basic('ci', 'token')]));
    const { result, packs } = await origin.count(async () => [
      await stack.request(snapshotPath('private.git'), { headers: ifAbsentHeaders('start') }),
      await askForReadyPack('private.git', id, 'start'),
    ]);
    assert.deepEqual([...result.map(({ status }) => status), packs, indexings()], [401, 401, 0, 0]);
  });
});
