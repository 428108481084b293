/** What warm work costs the origin in requests, under default settings. */
import assert from 'node:assert/strict';
import { renameSync } from 'node:fs';
import { join } from 'node:path';
import { after, afterEach, before, describe, it } from 'node:test';
import { setTimeout as sleep } from 'node:timers/promises';
import { deferred } from '../../src/base/async.ts';
import { buildMirror, fetchCommit } from '../mirror/support.ts';
import { assertSameRepository, clone, git, tryGit, uploadPackPost, v2Body } from '../support/git.ts';
import { startGitOrigin } from '../support/git-origin.ts';
import { basic } from '../support/http.ts';
import { startRedis } from '../support/redis.ts';
import { eventually, scratch } from '../support/scratch.ts';
import { startStack } from '../support/stack.ts';

const ADVERTISEMENT = 'info/refs?service=git-upload-pack';
const V2 = { headers: { 'git-protocol': 'version=2' } };
let origin;

before(async () => {
  origin = await startGitOrigin();
});
afterEach(() => Object.assign(origin, { intercept: undefined, interceptCommand: undefined }));
after(() => origin.close());

const commandsOf = async (work) => (await origin.count(work)).requests.map(({ command }) => command);
const withToken = (url, token) => url.replace('//', `//ci:${token}@`);

async function createTagged(name, tokens = undefined) {
  if (tokens) origin.readers.set(name, new Set(tokens.map((token) => basic('ci', token))));
  const repository = await origin.create(name);
  await repository.tag('old', 'HEAD~1');
  await repository.tag('new');
  return repository;
}

/** A fill checks the tags once more after its client has gone. */
async function warm(work) {
  await work();
  await eventually(async () => (await origin.count(work)).packs === 0 && origin.requests.every(({ status }) => status));
}

for (const replicas of [1, 2]) {
  describe(`${replicas} replica(s)`, () => {
    let stack;
    let redis;
    const named = (name) => `${replicas}/${name}.git`;
    const url = (name) => `${stack.url}/test/${named(name)}`;
    before(async () => {
      redis = replicas > 1 ? await startRedis() : undefined;
      stack = await startStack({
        config: `${origin.block()}ticket-secret = "one secret for all replicas"\n${redis?.hcl() ?? ''}`,
        replicas,
      });
    });
    after(() => Promise.all([stack.close(), redis?.stop()]));

    it('a public clone costs one request, full or depth 1', async () => {
      await createTagged(named('public'));
      for (const flags of [[], ['--depth=1']]) {
        await warm(() => clone(url('public'), flags));
        for (const _ of [1, 2]) assert.deepEqual(await commandsOf(() => clone(url('public'), flags)), ['ls-refs']);
      }
    });

    it('a private depth-1 clone costs one, or two with a token never seen before', async () => {
      await createTagged(named('private'), ['first', 'second']);
      const cloneAs = (token) => clone(withToken(url('private'), token), ['--depth=1']);
      await warm(() => cloneAs('first'));
      assert.deepEqual(await commandsOf(() => cloneAs('first')), ['ls-refs']);
      assert.deepEqual(await commandsOf(() => cloneAs('second')), ['advertisement', 'ls-refs']);
    });

    it('a commit id that is fetched again costs none', async () => {
      const id = await (await origin.create(named('pinned'))).git(['rev-parse', 'HEAD~1']);
      await fetchCommit(url('pinned'), id);
      for (const _ of [1, 2]) assert.deepEqual(await commandsOf(() => fetchCommit(url('pinned'), id)), []);
    });

    it('32 depth-1 clones at once cost at most 12, from an origin that takes 0.5 s', async () => {
      await createTagged(named('burst'), ['shared']);
      const cloneOne = () => clone(withToken(url('burst'), 'shared'), ['--depth=1', '--bare']);
      await warm(cloneOne);
      origin.intercept = () => sleep(500);
      const commands = await commandsOf(() => Promise.all(Array.from({ length: 32 }, cloneOne)));
      assert.ok(commands.length <= 12, commands.join());
    });

    for (const [listing, path, options] of [
      ['ls-refs', 'git-upload-pack', uploadPackPost(v2Body('ls-refs', []))],
      ['advertisement', ADVERTISEMENT, {}],
    ]) {
      it(`callers who come while one ${listing} runs share the next, which sees their push`, async () => {
        const repository = await origin.create(named(listing));
        const list = () => stack.request(`/test/${named(listing)}/${path}`, options);
        const [answered, gate] = [deferred(), deferred()];
        const { result, requests } = await origin.count(async () => {
          origin.transform = async function* (chunks) {
            origin.transform = undefined;
            const body = [];
            for await (const chunk of chunks) body.push(chunk);
            answered.resolve();
            await gate.promise;
            yield* body;
          };
          const early = list();
          await answered.promise;
          const tip = await repository.commit();
          // The first is held until they have all been answered, so they also show that it holds them up only briefly.
          const late = await Promise.all(Array.from({ length: 8 }, list));
          gate.resolve();
          return [await early, ...late].map(({ text }) => text.includes(tip));
        });
        assert.deepEqual(result, [false, ...Array(8).fill(true)]);
        assert.ok(requests.length <= 3, `${requests.length} requests`);
      });
    }

    if (replicas === 1) return;
    it('a clone with 30 submodules costs one request for each repository', async () => {
      const parent = await origin.create(named('parent'), { commits: 0 });
      const id = await (await origin.create(named('module-0'), { commits: 1 })).head();
      const names = Array.from({ length: 30 }, (_, index) => `module-${index}`);
      for (const name of names.slice(1)) {
        await git(['clone', '-q', '--bare', join(origin.root, named('module-0')), join(origin.root, named(name))]);
      }
      await parent.commit({
        '.gitmodules': names.map((name) => `[submodule "${name}"]\npath = ${name}\nurl = ../${name}.git\n`).join(''),
      });
      await parent.git(['update-index', '--index-info'], {
        input: names.map((name) => `160000 ${id}\t${name}\n`).join(''),
      });
      await parent.git(['commit', '-q', '-m', 'submodules']);
      await parent.publish();
      const cloneAll = () =>
        clone(url('parent'), ['--recurse-submodules', '--shallow-submodules', '--depth=1', '--jobs=4']);
      await warm(cloneAll);
      assert.deepEqual(await commandsOf(cloneAll), Array(31).fill('ls-refs'));
    });
  });
}

describe('what is remembered', () => {
  let stack;
  const url = (name) => `${stack.url}/test/${name}`;
  before(async () => {
    const operator = 'credentials {\n password = "operator"\n repositories = ["operated/*"]\n}';
    const strategy = 'strategy git {\n mirror = "never"\n repository "git.test/*mirrored*" { mirror = "always" }\n}';
    stack = await startStack({ config: origin.block(operator) + strategy });
  });
  after(() => stack.close());

  it('tells a caller with no grant nothing that the origin would not', async () => {
    await createTagged('exists.git', ['right']);
    origin.readers.set('absent.git', new Set());
    await clone(withToken(url('exists.git'), 'right'));
    await tryGit(['ls-remote', withToken(url('absent.git'), 'right')]);
    for (const headers of [{}, { authorization: basic('ci', 'wrong') }]) {
      const answers = [];
      for (const name of ['exists.git', 'absent.git']) {
        const { status, text, cacheStatus } = await stack.request(`/test/${name}/${ADVERTISEMENT}`, {
          headers: { ...V2.headers, ...headers },
        });
        answers.push({ status, text, cacheStatus });
      }
      assert.deepEqual(answers[0], answers[1]);
      assert.equal(answers[0].status, headers.authorization ? 404 : 401);
    }
  });

  it('lets a caller with no login into a repository that has become public', async () => {
    await createTagged('opened.git', ['right']);
    await clone(withToken(url('opened.git'), 'right'));
    origin.readers.delete('opened.git');
    await eventually(async () => (await tryGit(['ls-remote', url('opened.git')])).code === 0, 'a clone', 20_000);
  });

  it('asks for a login when a repository has become private, and takes it', async () => {
    await createTagged('closed.git');
    await clone(url('closed.git'));
    origin.readers.set('closed.git', new Set([basic('ci', 'right')]));
    await clone(withToken(url('closed.git'), 'right'));
    assert.match((await tryGit(['clone', url('closed.git'), scratch()])).stderr, /could not read Username/);
  });

  it('follows a repository that was renamed a moment after its last clone', async () => {
    const repository = await createTagged('before.git');
    await clone(url('before.git'));
    await repository.commit();
    renameSync(repository.path, join(origin.root, 'after.git'));
    origin.intercept = (request, response) =>
      request.url.startsWith('/before.git/') &&
      response.writeHead(301, { location: request.url.replace('before', 'after') }).end();
    for (const _ of [1, 2])
      await assertSameRepository(await clone(url('before.git')), await clone(`${origin.url}/after.git`));
  });

  it("a mirror takes its refs from the caller's listing", async () => {
    const repository = await createTagged('mirrored.git');
    await repository.git(['update-ref', 'refs/pull/1/head', 'HEAD~2']);
    await repository.publish();
    const { directory } = await buildMirror(stack, 'mirrored.git');
    await repository.git(['tag', '-d', 'old']);
    await repository.git(['branch', 'topic']);
    await repository.commit();
    assert.deepEqual(await commandsOf(() => clone(url('mirrored.git'))), ['ls-refs', 'fetch']);
    assert.equal(
      await git(['ls-remote', '--symref', directory]),
      await git(['ls-remote', '--symref', repository.path]),
    );
  });

  for (const name of ['operated/packs.git', 'operated/mirrored.git']) {
    it(`${name}: packs for anonymous callers are fetched as the operator, who lends nothing`, async () => {
      const repository = await createTagged(name);
      if (name.includes('mirrored')) await buildMirror(stack, name);
      await repository.commit();
      const { result, requests } = await origin.count(() => clone(url(name), ['--depth=1']));
      await assertSameRepository(result, await clone(`${origin.url}/${name}`, ['--depth=1']));
      const operator = basic('x-access-token', 'operator');
      assert.deepEqual(
        requests.filter(({ pack }) => pack).map(({ headers }) => headers.authorization),
        [operator],
      );
      assert.equal(requests.find(({ command }) => command === 'ls-refs').headers.authorization, undefined);

      origin.readers.set(name, new Set([operator]));
      const secret = await repository.commit();
      await assert.rejects(fetchCommit(url(name), secret));
      await assert.rejects(clone(url(name)));
    });
  }

  it("asks as the caller when the origin refuses the operator's login", async () => {
    await createTagged('operated/outside.git');
    origin.intercept = ({ headers }, response) => headers.authorization && response.writeHead(401).end();
    await assertSameRepository(
      await clone(url('operated/outside.git')),
      await clone(`${origin.url}/operated/outside.git`),
    );
  });
});
