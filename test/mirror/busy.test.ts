import assert from 'node:assert/strict';
import { existsSync, readdirSync, rmSync, writeFileSync } from 'node:fs';
import { delimiter, join } from 'node:path';
import { it } from 'node:test';
import { assertSameRepository, clone } from '../support/git.ts';
import { startGitOrigin } from '../support/git-origin.ts';
import { mustRun } from '../support/process.ts';
import { eventually, scratch } from '../support/scratch.ts';
import { buildMirror, mirrorOn, withStack } from './support.ts';

/** A PATH whose git, while the file `gate` exists, holds up its next pack, as a large repository would. */
async function slowGit() {
  const folder = scratch('slow-git');
  const [gate, waiting, hook] = ['gate', 'waiting', 'hook'].map((name) => join(folder, name));
  const script = (path, text) => writeFileSync(path, `#!/bin/sh\n${text}\n`, { mode: 0o755 });
  const real = await mustRun('sh', ['-c', 'command -v git']);
  script(join(folder, 'git'), `exec ${real} -c uploadpack.packObjectsHook=${hook} "$@"`);
  script(hook, `[ -e ${gate} ] && mkdir ${waiting} 2>&- && while [ -e ${gate} ]; do sleep 0.05; done\nexec "$@"`);
  return { gate, waiting, env: { PATH: folder + delimiter + process.env.PATH } };
}

it('a pack has the tags that its caller was shown, though the mirror gets another while git makes it', async (t) => {
  const origin = await startGitOrigin();
  t.after(origin.close);
  const repository = await origin.create('busy.git');
  await repository.tag('v1');
  const { gate, waiting, env } = await slowGit();
  await withStack({ config: `${origin.block()}strategy git { mirror = "always" }`, env }, async (stack) => {
    const url = `${stack.url}/test/busy.git`;
    await buildMirror(stack, 'busy.git');
    const expected = await clone(`${origin.url}/busy.git`, ['--single-branch']);
    writeFileSync(gate, '');
    const slow = clone(url, ['--single-branch']);
    slow.catch(() => {});
    await eventually(() => existsSync(waiting), 'git to begin the pack');

    await repository.tag('v2');
    await clone(url);
    assert.equal(mirrorOn(stack, 'busy.git').refs, 3);
    rmSync(gate);
    await assertSameRepository(await slow, expected);
    await eventually(() => readdirSync(join(stack.service.state, 'mirrors')).length === 1, 'only the mirror to remain');
  });
});
