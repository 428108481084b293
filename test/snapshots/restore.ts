/** What `cachew git restore` and `cachew git warm` must do for any git. The caller says which. */
import assert from 'node:assert/strict';
import { readdirSync, readFileSync, statSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { after, before, describe, it } from 'node:test';
import { addSubmodule, createMachine } from '../client/machine.ts';
import { serveLfs } from '../lfs/support.ts';
import { assertSameRepository, clone, git } from '../support/git.ts';
import { startGitOrigin } from '../support/git-origin.ts';
import { basic } from '../support/http.ts';
import { eventually, scratch } from '../support/scratch.ts';
import { startStack } from '../support/stack.ts';
import { debianTool } from '../support/tools.ts';
import { addPullRequest, assertLikeClone, assertNothingMade, CAUGHT_UP, RESTORED, restoreWith } from './support.ts';

export function describeRestore(findGit = async () => undefined) {
  describe('cachew git restore', () => {
    let origin;
    let stack;
    let machine;
    let binary;
    let lfs;
    let app;
    let pull;

    before(async () => {
      binary = await findGit();
      origin = await startGitOrigin();
      lfs = serveLfs(origin);
      app = await origin.create('app.git');
      symlinkSync('file-0.txt', join(app.work, 'link'));
      await app.commit({ 'a folder/naïve.txt': 'text\n' });
      await app.git(['branch', 'old', 'HEAD~1']);
      await app.git(['branch', 'ünï/"quoted"', 'HEAD~2']);
      await app.git(['tag', 'light', 'HEAD~1']);
      await app.tag('v1', 'HEAD~2');
      pull = await addPullRequest(app);
      stack = await startStack({ tls: true, config: origin.block() });
      machine = createMachine({ binary });
    });

    after(async () => {
      await stack.close();
      origin.close();
    });

    const restore = (name, flags = [], options = {}) => restoreWith(machine, stack.url, name, flags, options);
    const restoreLikeClone = async (name, says, flags = [], cloneFlags = []) =>
      assertLikeClone(await restore(name, flags), says, `${origin.url}/${name}`, cloneFlags, { binary });
    const headOf = ({ cwd }) => git(['rev-parse', 'HEAD', '--symbolic-full-name', 'HEAD'], { cwd });

    it('equals a direct clone, and costs the origin two small requests when nothing has changed', async () => {
      await restoreLikeClone('app.git', RESTORED);
      const { result, requests, packs } = await origin.count(() => restore('app.git'));
      assert.deepEqual([requests.length, packs], [2, 0]);
      const direct = await clone(`${origin.url}/app.git`, [], { binary });
      await assertSameRepository(result.cwd, direct);
      const config = async (cwd) => (await git(['config', '--local', '--list'], { cwd })).split('\n').sort().join('\n');
      assert.equal(await config(result.cwd), (await config(direct)).replace(origin.url, 'https://git.test'));
      assert.deepEqual(readdirSync(result.parent), ['clone']);
    });

    for (const objectFormat of ['sha1', 'sha256']) {
      it(`is current after each kind of change to a ${objectFormat} repository`, async () => {
        const name = `${objectFormat}.git`;
        const repository = await origin.create(name, { objectFormat });
        for (const branch of ['moves', 'goes', 'becomes-a-folder']) await repository.git(['branch', branch, 'HEAD~1']);
        for (const tag of ['moves-too', 'goes-too']) await repository.tag(tag, 'HEAD~1');
        await restoreLikeClone(name, RESTORED);

        await repository.git(['branch', '-D', 'goes']);
        await repository.git(['tag', '-d', 'goes-too']);
        await repository.publish();
        await restoreLikeClone(name, CAUGHT_UP);

        await repository.commit();
        await repository.git(['branch', '-f', 'moves', 'HEAD~3']);
        await repository.git(['branch', '-D', 'becomes-a-folder']);
        await repository.tag('moves-too');
        await repository.git(['branch', 'becomes-a-folder/now']);
        await repository.publish();
        await restoreLikeClone(name, CAUGHT_UP);
        assert.equal((await origin.count(() => restore(name))).packs, 0);

        await repository.git(['reset', '-q', '--hard', 'HEAD~3']);
        await repository.commit({ 'rewritten.txt': 'after a force push\n' });
        await restoreLikeClone(name, CAUGHT_UP);

        await git(['symbolic-ref', 'HEAD', 'refs/heads/moves'], { cwd: repository.path });
        await restoreLikeClone(name, CAUGHT_UP);
      });
    }

    it('is current from an origin that speaks only protocol v0', async (t) => {
      const repository = await origin.create('v0.git');
      await repository.tag('v1');
      await addPullRequest(repository);
      origin.intercept = (incoming) => void delete incoming.headers['git-protocol'];
      t.after(() => Object.assign(origin, { intercept: lfs.handle }));
      await restoreLikeClone('v0.git', RESTORED);
      await repository.commit();
      await restoreLikeClone('v0.git', CAUGHT_UP);
    });

    it('checks out --ref as git clone --branch does', async () => {
      for (const ref of ['main', 'ünï/"quoted"', 'refs/heads/old', 'v1', 'refs/tags/light']) {
        await restoreLikeClone('app.git', RESTORED, ['--ref', ref], ['--branch', ref.replace(/^refs\/\w+\//, '')]);
      }
    });

    it('checks out --commit, also one that only a pull request has', async () => {
      const first = await app.git(['rev-parse', 'HEAD~3']);
      for (const [flags, head, files] of [
        [['--commit', first.slice(0, 10)], `${first}\nHEAD`, ['file-0.txt']],
        [['--commit', first, '--ref', 'old'], `${first}\nrefs/heads/old`, ['file-0.txt']],
        [['--commit', pull.commit], `${pull.commit}\nHEAD`, ['pull.txt']],
        [['--ref', 'refs/pull/1/head'], `${pull.commit}\nHEAD`, ['pull.txt']],
      ]) {
        const restored = await restore('app.git', flags);
        assert.match(restored.stderr, RESTORED);
        assert.equal(await headOf(restored), head);
        assert.deepEqual(readdirSync(restored.cwd).sort(), ['.git', ...files]);
      }
    });

    it('fails, and makes nothing, for a ref, a commit or a URL that is not one', async () => {
      for (const [flag, says] of [
        ['--ref=nowhere', /no branch or tag nowhere/],
        ['--ref=refs/tags/old', /no branch or tag/],
        ['--ref=refs/pull/2/head', /cannot get refs\/pull\/2\/head/],
        ['--ref=main~1', /--ref takes/],
        ['--ref=--orphan', /--ref takes/],
        [`--commit=${'1'.repeat(40)}`, /cannot get 1+ from the origin/],
        [`--commit=${await app.git(['rev-parse', 'HEAD^{tree}'])}`, /names no commit/],
        ['--commit=main', /--commit takes/],
      ]) {
        assertNothingMade(await restore('app.git', [flag]), says);
      }
      for (const url of ['app', app.path, `file://${app.path}`, 'https://git.test', 'https://git.test/a\n[core]']) {
        assertNothingMade(await restore('', [], { url }), /must name a repository/);
      }
    });

    it('fills an empty directory in place, and leaves any other alone', async () => {
      const cwd = scratch('target');
      const into = (directory, ...flags) =>
        machine.cachew(['git', 'restore', '--url', stack.url, ...flags, 'https://git.test/app.git', directory], {
          cwd,
        });
      assert.equal((await into('new/deep/clone', '--ref=nowhere')).code, 1);
      assert.equal((await into('.', '--ref=nowhere')).code, 1);
      assert.deepEqual(readdirSync(cwd), []);
      const { ino } = statSync(cwd);
      await assertLikeClone({ cwd, ...(await into('.')) }, RESTORED, `${origin.url}/app.git`, [], { binary });
      assert.equal(statSync(cwd).ino, ino);

      writeFileSync(join(cwd, 'file-0.txt'), 'a local edit');
      for (const [directory, says] of Object.entries({ '.': /is not empty/, 'file-0.txt': /is not a directory/ })) {
        const { code, stderr } = await into(directory);
        assert.equal(code, 1);
        assert.match(stderr, says);
      }
      assert.equal(await git(['status', '--porcelain'], { cwd }), 'M file-0.txt');
    });

    it('touches no repository that the environment names, as in a hook', async () => {
      const other = await clone(`${origin.url}/app.git`, ['--branch=old']);
      const env = { GIT_DIR: join(other, '.git'), GIT_WORK_TREE: other, GIT_INDEX_FILE: join(other, '.git/index') };
      const restored = await restore('app.git', ['--ref=v1'], { env, cwd: other });
      await assertLikeClone(restored, RESTORED, `${origin.url}/app.git`, ['--branch=v1'], { binary });
      await assertLikeClone({ code: 0, stderr: '', cwd: other }, /^$/, `${origin.url}/app.git`, ['--branch=old']);
    });

    it("uses git's own logins and CA, writes none down, and gives a stranger nothing", async () => {
      const repository = await origin.create('private.git');
      const authorization = basic('ci', 'a-secret-token');
      origin.readers.set('private.git', new Set([authorization]));
      const attempt = async (setting, options = {}) => {
        const runner = createMachine({ binary });
        await runner.git(['config', '--global', 'http.sslCAInfo', stack.caFile]);
        if (setting) await runner.git(['config', '--global', ...setting]);
        return restoreWith(runner, stack.tlsUrl, 'private.git', [], options);
      };
      const helper = (password) => [
        'credential.https://git.test.helper',
        `!f() { echo username=ci; echo password=${password}; }; f`,
      ];
      assert.match((await attempt(helper('a-secret-token'))).stderr, RESTORED);
      await repository.commit();
      for (const restored of [
        await attempt(helper('a-secret-token')),
        await attempt(['http.https://git.test/.extraHeader', `Authorization: ${authorization}`]),
        await attempt(undefined, { env: { CACHEW_AUTHORIZATION: authorization } }),
        await attempt(undefined, { url: 'https://ci:a-secret-token@git.test/private.git' }),
        await attempt(helper('a-secret-token'), { url: 'git@git.test:private.git' }),
      ]) {
        await assertLikeClone(restored, CAUGHT_UP, `file://${repository.path}`, [], { binary });
        const config = readFileSync(join(restored.cwd, '.git/config'), 'utf8');
        assert.match(config, /url = "(https:\/\/git.test\/|git@git.test:)private.git"/);
        assert.doesNotMatch(config, /a-secret-token|Basic|127\.0\.0\.1/);
      }
      assertNothingMade(await attempt(undefined), /the cache answered 401/);
      assertNothingMade(await attempt(helper('stranger')), /the cache answered 404/);
    });

    it('checks out LFS files through the cache, and leaves LFS and submodules working', async () => {
      await debianTool('git-lfs', 'git-lfs');
      const [{ file, content }] = await lfs.create('lfs.git', [5000]);
      const authorization = basic('ci', 'lfs');
      origin.readers.set('lfs.git', new Set([authorization]));
      for (const setUp of [false, true]) {
        const runner = createMachine({ binary });
        await runner.git(['lfs', 'install', '--skip-repo']);
        await runner.git([
          'config',
          '--global',
          'http.https://git.test/.extraHeader',
          `Authorization: ${authorization}`,
        ]);
        if (setUp) await runner.setUp(stack.url, '--helper');
        const { cwd, stderr } = await restoreWith(runner, stack.url, 'lfs.git');
        assert.match(stderr, RESTORED);
        assert.deepEqual(readFileSync(join(cwd, file)), content);
        assert.equal(await runner.git(['status', '--porcelain'], { cwd }), '');
        if (!setUp) continue;
        await runner.git(['lfs', 'fetch', '--all'], { cwd, config: { 'lfs.storage': scratch('lfs') } });

        const parent = await origin.create('parent.git');
        await addSubmodule(parent, 'library', '../app.git', await app.head());
        const restored = await restoreWith(runner, stack.url, 'parent.git');
        await assertLikeClone(restored, RESTORED, `${origin.url}/parent.git`, [], { binary });
        await runner.git(['submodule', 'update', '--init'], { cwd: restored.cwd });
        assert.equal(await git(['rev-parse', 'HEAD'], { cwd: join(restored.cwd, 'library') }), await app.head());
      }
      assert.equal(lfs.downloads.length, 1);
    });

    it('warms a mirror, a snapshot and a ready pack, so that the first clone costs the origin no pack', async () => {
      const repository = await origin.create('warm.git');
      await repository.tag('v1', 'HEAD~1');
      const warm = (name) => machine.cachew(['git', 'warm', '--url', stack.url, `https://git.test/${name}`]);
      assert.match((await warm('warm.git')).stdout, new RegExp(`^Snapshot: made at ${await repository.head()}`));
      const runner = await createMachine({ binary }).setUp(stack.url, '--helper');
      const logged = stack.logs().length;
      const { packs } = await origin.count(async () => {
        assert.match((await restore('warm.git')).stderr, RESTORED);
        assert.match((await runner.clone('https://git.test/warm.git')).stderr, /received a ready pack \(/);
        assert.match((await warm('warm.git')).stdout, /^Snapshot: already current .*\nReady pack: current\n$/);
      });
      assert.equal(packs, 0);
      const readyPacks = () =>
        stack
          .logs()
          .slice(logged)
          .filter(({ path }) => path?.endsWith('/cachew-ready-pack'));
      await eventually(() => readyPacks().length >= 2);
      assert.deepEqual(
        readyPacks()
          .slice(-2)
          .map(({ result }) => result),
        ['hit', 'hit'],
      );
      const { code, stderr } = await warm('absent.git');
      assert.equal(code, 1);
      assert.match(stderr, /the cache answered 404/);
    });
  });
}
