/** How `cachew git restore` copes with a bad network, a hostile archive and a cache that cannot help. */
import assert from 'node:assert/strict';
import { createHash, randomBytes } from 'node:crypto';
import { existsSync, mkdirSync, readdirSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { after, before, describe, it } from 'node:test';
import { formatLayout, GMAC_HEADER, LAYOUT_HEADER, leadingMembers } from '../../src/git/snapshot-format.ts';
import { leadingFrame } from '../../src/protocols/git/snapshots/leading-frame.ts';
import { createMachine } from '../client/machine.ts';
import { GIT_ENV, git } from '../support/git.ts';
import { startGitOrigin } from '../support/git-origin.ts';
import { CLI, freePort, launch, mustRun, run } from '../support/process.ts';
import { eventually, scratch } from '../support/scratch.ts';
import { startStack } from '../support/stack.ts';
import { assertLikeClone, assertNothingMade, RESTORED, restoreWith, snapshotPath, startNetwork } from './support.ts';

const plainly = (why, way = 'through the cache') =>
  new RegExp(`^cachew: no snapshot to use \\(.*${why}.*\\); making a plain clone ${way}\n`);

const send = ({ status, headers, body }, response) => response.writeHead(status, headers).end(body);
const flipped = (at) => (answer, response) => {
  answer.body[at(answer.body)] ^= 0x10;
  send(answer, response);
};
const withoutGmac =
  (meddle) =>
  ({ headers: { [GMAC_HEADER]: gmac, ...headers }, ...answer }, response) => {
    assert.ok(gmac);
    meddle({ ...answer, headers }, response);
  };
const cut = ({ status, headers, body }, response, sizeBytes) =>
  response.writeHead(status, headers).write(body.subarray(0, sizeBytes), () => response.destroy());

export function describeRestoreFaults(findGit = async () => undefined) {
  describe('cachew git restore when things go wrong', () => {
    let origin;
    let stack;
    let network;
    let machine;
    let binary;
    let app;

    before(async () => {
      binary = await findGit();
      origin = await startGitOrigin();
      const settings = 'strategy git {\n repository "git.test/unmirrored" { mirror = "never" }\n}';
      stack = await startStack({ config: origin.block() + settings });
      network = await startNetwork(stack.url);
      machine = createMachine({ binary });
      app = await origin.create('app.git');
      // No checkout reads this, so only the checksum can find damage in it.
      await app.commit({ 'large.bin': randomBytes(300_000) });
      await app.commit({ 'large.bin': 'small now' });
    });

    after(async () => {
      await stack.close();
      network.close();
      origin.close();
    });

    async function restore(meddle, name = 'app.git', flags = []) {
      network.meddle = meddle;
      return restoreWith(machine, network.url, name, flags).finally(() =>
        Object.assign(network, { meddle: undefined }),
      );
    }
    const likeClone = (restored, says, name = 'app.git', flags = []) =>
      assertLikeClone(restored, says, `${origin.url}/${name}`, flags, { binary });

    for (const [what, [meddle, why]] of Object.entries({
      'a flipped bit in the pack': [flipped(() => 150_000), 'pack that does not match'],
      'a flipped bit in a pack that has no GMAC': [withoutGmac(flipped(() => 150_000)), 'pack that does not match'],
      'a GMAC that does not match': [
        (answer, response) =>
          send({ ...answer, headers: { ...answer.headers, [GMAC_HEADER]: '0'.repeat(32) } }, response),
        'pack that does not match',
      ],
      'a flipped bit in a commit': [flipped((body) => body.indexOf('PACK') + 30), 'pack that does not match'],
      'a flipped bit in the index': [flipped((body) => body.indexOf('\xfftOc\0', 0, 'latin1') + 1100), 'index that'],
      'a flipped bit in the refs': [flipped((body) => body.indexOf('# pack-refs') + 50), 'refs that do not match'],
      'a download that is always cut': [(answer, response) => cut(answer, response, 1000), 'cut short'],
      'a snapshot that goes away': [
        (answer, response, { headers }) =>
          headers['if-match'] ? response.writeHead(412).end() : cut(answer, response, 1000),
        'answered 412',
      ],
    })) {
      it(`makes a plain clone after ${what}`, async () => likeClone(await restore(meddle), plainly(why)));
    }

    it('downloads in parallel ranges, and goes on from where one was cut', async () => {
      const repository = await origin.create('large.git', { commits: 0 });
      await repository.git(['config', 'core.compression', '0']);
      await repository.commit({ 'large.bin': randomBytes(34 << 20) }, { publish: false });
      await repository.commit({ 'large.bin': 'small now' });
      const asked = [];
      const restored = await restore(async (answer, response, { headers }) => {
        const turn = asked.push(headers);
        response.writeHead(answer.status, answer.headers).flushHeaders();
        // None ends until all three have been asked for.
        await eventually(() => asked.length >= 3);
        if (turn === 2) response.write(answer.body.subarray(0, 200_000), () => response.destroy());
        else response.end(answer.body);
      }, 'large.git');
      await likeClone(restored, RESTORED, 'large.git');
      const starts = asked.map(({ range }) => Number(/\d+/.exec(range)));
      assert.deepEqual(new Set(starts), new Set([0, 16 << 20, 32 << 20, starts[1] + 200_000]));
      assert.ok(asked.slice(1).every((headers) => headers['if-match']));
    });

    it('takes a whole answer from a proxy that ignores Range', async () => {
      const whole = await stack.request(snapshotPath('app.git'));
      await likeClone(await restore((_, response) => send(whole, response)), RESTORED);
    });

    it('takes no path, link, hook, config or ref from a hostile archive', async () => {
      const [outside, tree, gitDir] = [scratch('outside'), scratch('tree'), scratch('leading')];
      const command = `touch ${outside}/ran`;
      mkdirSync(join(tree, '.git/hooks'), { recursive: true });
      writeFileSync(join(tree, '.git/config'), `[core]\nfsmonitor = ${command}\nworktree = ${outside}\n`);
      writeFileSync(join(tree, '.git/hooks/post-checkout'), `#!/bin/sh\n${command}\n`, { mode: 0o755 });
      symlinkSync(outside, join(tree, 'link'));
      for (const name of ['through', 'above', 'absolute']) writeFileSync(join(tree, name), name);
      const renames = `s,^through,link/through,;s,^above,../../above,;s,^absolute,${outside}/absolute,`;
      const tar = join(scratch(), 'hostile.tar');
      const names = ['.git', 'link', 'through', 'above', 'absolute'];
      await mustRun('tar', ['-cPf', tar, '--transform', renames, ...names], { cwd: tree });
      await mustRun('zstd', ['-q', tar]);
      const hostile = readFileSync(`${tar}.zst`);

      mkdirSync(join(gitDir, 'objects/pack'), { recursive: true });
      const packId = await app.git(['pack-objects', '--revs', join(gitDir, 'objects/pack/pack')], { input: 'HEAD\n' });
      const refs = `${await app.head()} refs/../../../../above\n${await app.head()} refs/replace/${packId}\n`;
      writeFileSync(join(gitDir, 'packed-refs'), refs);
      const sizes = leadingMembers(packId).map((name) => readFileSync(join(gitDir, name)).length);
      const layout = { packId, sizes, refsSha256: createHash('sha256').update(refs).digest('hex') };
      const frame = [];
      for await (const chunk of leadingFrame(gitDir, layout, new AbortController().signal)) frame.push(chunk);

      for (const [body, header, says] of [
        [Buffer.concat([...frame, hostile]), formatLayout(layout), RESTORED],
        [hostile, formatLayout(layout), plainly('the snapshot')],
        [hostile, formatLayout({ ...layout, packId: '../../../../above' }), plainly('format')],
        [hostile, formatLayout({ ...layout, sizes: [1, 1, 2 ** 40] }), plainly('too many refs')],
        [hostile, '', plainly('format')],
      ]) {
        const headers = { etag: '"hostile"', [LAYOUT_HEADER]: header };
        const restored = await restore((_, response) => send({ status: 200, headers, body }, response));
        await likeClone(restored, says);
        assert.deepEqual([readdirSync(outside), readdirSync(restored.parent)], [[], ['clone']]);
      }
    });

    it('refuses a tree that reaches outside the clone, as git does', async () => {
      const repository = await origin.create('escape.git');
      assert.match((await restore(undefined, 'escape.git')).stderr, RESTORED);
      const treeOf = (name, id) => repository.git(['mktree'], { input: `040000 tree ${id}\t${name}\n` });
      const tree = await treeOf('..', await treeOf('..', await repository.git(['rev-parse', 'HEAD^{tree}'])));
      await repository.git([
        'update-ref',
        'HEAD',
        await repository.git(['commit-tree', '-m', 'x', '-p', 'HEAD', tree]),
      ]);
      await repository.publish();
      const restored = await restore(undefined, 'escape.git');
      assertNothingMade(restored, /invalid path/);
      assert.deepEqual(readdirSync(restored.parent), []);
    });

    for (const signal of ['SIGINT', 'SIGTERM', 'SIGKILL']) {
      it(`leaves no half-made clone after ${signal}`, async (t) => {
        network.meddle = ({ status, headers, body }, response) =>
          response.writeHead(status, headers).write(body.subarray(0, 100_000));
        t.after(() => Object.assign(network, { meddle: undefined }));
        const cwd = join(scratch(), 'clone');
        const args = [CLI, 'git', 'restore', '--url', network.url, 'https://git.test/app.git', cwd];
        const program = launch(process.execPath, args, { env: machine.env });
        await eventually(() => readdirSync(cwd, { recursive: true }).some((name) => name.endsWith('.git/config')));
        const code = await program.stop(signal);
        if (signal === 'SIGKILL') assert.match(readdirSync(cwd).join(), /^\.cachew-restore-\w+$/);
        else assertNothingMade({ code, stderr: program.stderr, cwd }, /^cachew: interrupted\n$/);
      });
    }

    it('makes a plain clone, and says so, of what has no snapshot', async () => {
      const unmirrored = await origin.create('unmirrored.git');
      await unmirrored.tag('v1', 'HEAD~1');
      await origin.create('empty.git', { commits: 0 });
      await git(['clone', '-q', '--bare', '--depth=1', `file://${app.path}`, join(origin.root, 'shallow.git')]);
      const tagged = await restore(undefined, 'unmirrored.git', ['--ref=v1']);
      await likeClone(tagged, plainly('not mirrored'), 'unmirrored.git', ['--branch=v1']);
      assert.equal(await git(['remote', 'get-url', 'origin'], { cwd: tagged.cwd }), 'https://git.test/unmirrored.git');
      assertNothingMade(await restore(undefined, 'unmirrored.git', ['--ref=v2']), /no branch or tag v2/);
      await likeClone(await restore(undefined, 'empty.git'), plainly('HEAD is no branch'), 'empty.git');
      await likeClone(await restore(undefined, 'shallow.git'), plainly('shallow'), 'shallow.git');
    });

    it('leaves the checking of objects to git, and clones from the origin when the cache is down', async () => {
      const strict = createMachine({ binary });
      await strict.git(['config', '--global', 'transfer.fsckObjects', 'true']);
      await likeClone(await restoreWith(strict, stack.url, 'app.git'), plainly('fsckObjects'));
      const url = `${origin.url}/app.git`;
      const restored = await restoreWith(machine, `http://127.0.0.1:${await freePort()}`, '', [], { url });
      await likeClone(restored, plainly('cannot reach', 'of the origin'));
    });

    it('shows a progress bar on a terminal', async () => {
      const cwd = join(scratch(), 'clone');
      const command = `'${process.execPath}' '${CLI}' git restore --url ${stack.url} https://git.test/app.git '${cwd}'`;
      const { stdout } = await run('script', ['-qec', command, '/dev/null'], { env: { ...GIT_ENV, ...machine.env } });
      assert.match(stdout, /Receiving a snapshot \[#+\] 100% of/);
      assert.ok(existsSync(join(cwd, 'large.bin')));
    });
  });
}
