import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { existsSync, readdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { after, afterEach, before, describe, it } from 'node:test';
import fc from 'fast-check';
import { deferred } from '../../src/base/async.ts';
import { FLUSH, pktLines } from '../../src/git/pkt-line.ts';
import { isRefName, packedRefLines, RefParser } from '../../src/git/refs.ts';
import { GitRunner, MAX_GIT_PROCESSES } from '../../src/protocols/git/git-runner.ts';
import { git, tryGit } from '../support/git.ts';
import { startGitOrigin } from '../support/git-origin.ts';
import { eventually, scratch } from '../support/scratch.ts';
import { addManyRefs, startMirrors } from './support.ts';

describe('mirrors with no caller', () => {
  let origin;
  let service;
  let mirrors;
  before(async () => {
    origin = await startGitOrigin();
    service = await startMirrors(origin.block());
    ({ mirrors } = service);
  });
  afterEach(() => Object.assign(origin, { intercept: undefined, transform: undefined }));
  after(async () => {
    await service.close();
    origin.close();
  });

  const statusOf = (name) => mirrors.status().find(({ url }) => url.endsWith(`/${name}`));
  const listed = (path) => git(['ls-remote', '--symref', path]);

  async function assertMirrored(name, path) {
    const lease = await mirrors.lease(service.target(name));
    assert.equal(await listed(lease.directory), await listed(path));
    await git(['--git-dir', lease.directory, 'fsck', '--no-dangling']);
    await lease.release();
    return lease;
  }

  it('collapses updates, and gives a lease that later fetches and repacks leave alone', async () => {
    const repository = await origin.create('lease.git');
    await repository.tag('v1');
    const target = service.target('lease.git');
    const { requests } = await origin.count(() =>
      Promise.all(Array.from({ length: 10 }, () => mirrors.update(target))),
    );
    assert.equal(requests.length, 3);

    const lease = await mirrors.lease(target);
    const [head, tag, then] = [
      await repository.head(),
      await repository.git(['rev-parse', 'v1']),
      await listed(repository.path),
    ];
    await repository.git(['commit', '-q', '--amend', '-m', 'rewritten']);
    await repository.git(['tag', '-d', 'v1']);
    await repository.publish();
    assert.equal(await mirrors.warm('git.test/lease'), 1);
    await mirrors.ready(target).prune();
    assert.deepEqual(await mirrors.ready(target).lookup.missing([head]), [head]);

    const refs = [];
    for await (const ref of lease.refs()) refs.push(ref);
    assert.deepEqual(refs, [
      { id: head, name: 'refs/heads/main' },
      { id: tag, name: 'refs/tags/v1', peeled: head },
    ]);
    assert.deepEqual(lease.head, { target: 'refs/heads/main', id: head });
    assert.equal(await listed(lease.directory), then);
    await git(['--git-dir', lease.directory, 'fsck']);
    await lease.release();
    assert.ok(!existsSync(lease.directory));
    const { state, packs, looseObjects, bitmap, commitGraph, refs: count } = statusOf('lease.git');
    assert.deepEqual([state, packs, looseObjects, bitmap, commitGraph, count], ['ready', 1, 0, true, true, 1]);
  });

  it('follows a repository from empty, through a moved and a detached HEAD, back to empty', async () => {
    const repository = await origin.create('heads.git', { commits: 0 });
    const bare = (args) => git(args, { cwd: repository.path });
    assert.deepEqual((await assertMirrored('heads.git', repository.path)).head, {
      target: 'refs/heads/main',
      id: undefined,
    });
    const first = await repository.commit();
    await bare(['branch', 'other']);
    await bare(['symbolic-ref', 'HEAD', 'refs/heads/other']);
    await assertMirrored('heads.git', repository.path);
    const loose = await bare(['commit-tree', '-m', 'on no branch', `${first}^{tree}`]);
    await bare(['update-ref', '--no-deref', 'HEAD', loose]);
    await assertMirrored('heads.git', repository.path);
    await bare(['symbolic-ref', 'HEAD', 'refs/heads/main']);
    for (const branch of ['main', 'other']) await bare(['update-ref', '-d', `refs/heads/${branch}`]);
    await (await mirrors.update(service.target('heads.git'))).prune();
    assert.equal(statusOf('heads.git').packs, 0);
    await repository.commit();
    await assertMirrored('heads.git', repository.path);
  });

  it('copies 30,000 refs', async () => {
    const repository = await origin.create('many.git');
    await addManyRefs(repository.path, 30_000, (await repository.git(['rev-list', 'HEAD'])).split('\n'));
    await assertMirrored('many.git', repository.path);
    await git(['update-ref', 'refs/pull/0015000/head', 'HEAD~1'], { cwd: repository.path });
    await assertMirrored('many.git', repository.path);
  });

  for (const [answer, marker] of [
    ['listing', 'refs/heads/main'],
    ['pack', 'packfile'],
  ]) {
    it(`stays as it was when the origin's ${answer} is cut short`, async () => {
      const name = `cut-${answer}.git`;
      const repository = await origin.create(name);
      const mirror = await mirrors.update(service.target(name));
      const [then, tip] = [await listed(repository.path), await repository.commit()];
      origin.transform = async function* (chunks) {
        const all = [];
        for await (const chunk of chunks) all.push(chunk);
        const body = Buffer.concat(all);
        yield body.includes(marker) ? body.subarray(0, answer === 'pack' ? -30 : -4) : body;
      };
      await assert.rejects(mirrors.update(service.target(name)), /cut short/);
      assert.equal(await listed(mirror.repository.directory), then);
      assert.deepEqual(await mirror.lookup.missing([tip]), [tip]);
      origin.transform = undefined;
      await assertMirrored(name, repository.path);
    });
  }

  it('a purge leaves nothing: no mirror, no lease and no build under way', async () => {
    for (const name of ['Purged.git', 'purged.git']) await origin.create(name);
    const folder = join(service.state, 'mirrors');
    const others = readdirSync(folder);
    const lease = await mirrors.lease(service.target('Purged.git'));
    lease.signal.addEventListener('abort', () => lease.release());
    const reached = deferred();
    origin.intercept = () => new Promise(() => reached.resolve());
    const build = assert.rejects(mirrors.update(service.target('purged.git')), { code: 'purged' });
    await reached.promise;
    assert.equal(statusOf('purged.git').state, 'building');
    await service.storage.purge('git.test/purged');
    assert.deepEqual(readdirSync(folder), others);
    await build;
    assert.deepEqual([lease.signal.aborted, statusOf('Purged.git')], [true, undefined]);
  });
});

it('an "auto" mirror does not push out one that the config asks for', async (t) => {
  const origin = await startGitOrigin();
  const strategy = 'strategy git {\n mirror-limit-mb = 1\n repository "git.test/main" { mirror = "always" }\n}';
  const { mirrors, target, close } = await startMirrors(origin.block() + strategy);
  t.after(() => close().then(origin.close));
  for (const name of ['main.git', 'other.git']) {
    await (await origin.create(name, { commits: 0 })).commit({ noise: randomBytes(700_000) });
  }
  await mirrors.update(target('main.git'));
  await assert.rejects(mirrors.update(target('other.git')), { code: 'mirror-too-large' });
  const again = await origin.count(() => assert.rejects(mirrors.update(target('other.git')), /mirror-limit-mb/));
  assert.equal(again.requests.length, 0);
  assert.deepEqual(
    mirrors.status().map(({ state }) => state),
    ['ready', 'failed'],
  );
});

describe('the git runner', () => {
  const runner = new GitRunner();
  const cwd = scratch();
  const waiting = (options = {}) => ({
    cwd,
    input: { [Symbol.asyncIterator]: () => ({ next: () => new Promise(() => {}) }) },
    ...options,
  });
  after(() => runner.close());

  it('inherits no config, and looks for no repository above its directory', async (t) => {
    const home = scratch();
    writeFileSync(join(home, '.gitconfig'), '[user]\nname = inherited\n');
    const { HOME } = process.env;
    Object.assign(process.env, { HOME: home, GIT_CONFIG_PARAMETERS: "'user.email'='inherited'" });
    t.after(() => Reflect.deleteProperty(Object.assign(process.env, { HOME }), 'GIT_CONFIG_PARAMETERS'));
    const config = await runner.run(['config', '--list'], { cwd, config: { 'a.b': '$(text); stays' } });
    assert.doesNotMatch(config, /inherited/);
    assert.match(config, /^a\.b=\$\(text\); stays$/m);
    await git(['init', '-q', home]);
    await assert.rejects(
      runner.run(['rev-parse', '--git-dir'], { cwd: join(home, '.git', 'refs') }),
      /not a git repository/,
    );
  });

  it('speaks no network protocol', () =>
    assert.rejects(runner.run(['ls-remote', 'http://127.0.0.1:1/'], { cwd }), /transport 'http' not allowed/));

  it('stops git at its deadline, and reports input that fails', async () => {
    await assert.rejects(runner.run(['stripspace'], waiting({ timeoutMs: 50 })), { code: 'git-timeout' });
    async function* broken() {
      yield Buffer.from('half');
      throw new Error('the source broke');
    }
    await assert.rejects(runner.run(['stripspace'], { cwd, input: broken() }), /the source broke/);
  });

  it('runs a limited number at once', async () => {
    const running = await Promise.all(
      Array.from({ length: MAX_GIT_PROCESSES }, () => runner.stream(['stripspace'], waiting())),
    );
    await assert.rejects(runner.run(['version'], { cwd, queueTimeoutMs: 20 }), { code: 'git-busy' });
    for (const output of running) output.close();
    await eventually(() => runner.run(['version'], { cwd, queueTimeoutMs: 20 }));
  });
});

describe("the origin's listing", () => {
  it('takes the ref names that git takes', async () => {
    const piece = fc.constantFrom(
      'a',
      'b',
      'é',
      '/',
      '/',
      '.',
      '.lock',
      '@',
      '{',
      '-',
      '^',
      ' ',
      '*',
      '\\',
      '\x7f',
      '\n',
    );
    for (const pieces of fc.sample(fc.array(piece, { maxLength: 3 }), { seed: 6, numRuns: 100 })) {
      const name = `refs/${pieces.join('')}`;
      const valid = (await tryGit(['check-ref-format', name])).code === 0;
      assert.equal(isRefName(Buffer.from(name).toString('latin1')), valid, JSON.stringify(name));
    }
  });

  it('gives only well-formed lines of packed-refs, or an error, whatever comes', () => {
    const id = 'a'.repeat(40);
    const word = fc.constantFrom(
      id,
      `${id} `,
      'refs/x',
      'refs/y',
      'HEAD',
      '^{}',
      ' ',
      '\n',
      '\0',
      ` peeled:${id}`,
      'version 2',
    );
    const line = fc.array(word, { maxLength: 4 }).map((words) => `${id} ${words.join('')}`);
    const property = fc.property(fc.array(line), fc.constantFrom(undefined, { objectFormat: 'sha1' }), (lines, v2) => {
      let text = '';
      try {
        text = new RefParser(v2)
          .push(Buffer.from(pktLines(lines) + FLUSH))
          .map(packedRefLines)
          .join('');
      } catch (error) {
        assert.equal(error.code, 'bad-git-answer');
      }
      assert.match(text, /^(a{40} refs\/[^\s^\0]+\n(\^a{40}\n)?)*$/);
    });
    fc.assert(property, { seed: 6, numRuns: 2000 });
  });
});
