import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { join } from 'node:path';
import { after, before, describe, it } from 'node:test';
import { deferred } from '../../src/base/async.ts';
import { assertSameRepository, clone, fetchPost, git, tryGit, uploadPackPost, v2Body } from '../support/git.ts';
import { startGitOrigin } from '../support/git-origin.ts';
import { basic, request } from '../support/http.ts';
import { eventually } from '../support/scratch.ts';
import { startStack } from '../support/stack.ts';
import { buildMirror, fetchCommit, loginAs, mirrorOn, settled } from './support.ts';

let origin;
let stack;

before(async () => {
  origin = await startGitOrigin({ tls: true });
  const strategy = `strategy git {
    mirror = "always"
    repository "git.test/auto/*" { mirror = "auto" }
    repository "git.test/never" { mirror = "never" }
  }`;
  stack = await startStack({ config: `${origin.block()}${strategy}` });
});

after(async () => {
  await stack.close();
  origin.close();
});

const cached = (name) => `${stack.url}/test/${name}`;
const direct = (name) => `${origin.url}/${name}`;
const trusting = (config = {}) => ({ config, env: { GIT_SSL_CAINFO: origin.caFile } });

async function commits(repository, count) {
  const ids = [];
  for (let index = 0; index < count; index++) ids.push(await repository.commit(undefined, { publish: false }));
  await repository.publish();
  return ids;
}

async function assertClonesAlike(name, flags, config = {}) {
  const { result, packs } = await origin.count(() => clone(cached(name), flags, { config }));
  await assertSameRepository(result, await clone(direct(name), flags, trusting(config)));
  return packs;
}

describe('different fetches after one push', () => {
  it('20 fetches from 20 different commits cost the origin one pack', async () => {
    const repository = await origin.create('behind.git', { commits: 0 });
    const ids = await commits(repository, 20);
    await buildMirror(stack, 'behind.git');
    const machines = await Promise.all(ids.map((id) => fetchCommit(repository.path, id, { flags: [] })));
    const tip = await repository.commit();
    const refspec = '+refs/heads/*:refs/remotes/origin/*';
    const { packs } = await origin.count(() =>
      Promise.all(machines.map((cwd) => git(['fetch', '-q', cached('behind.git'), refspec], { cwd }))),
    );
    assert.equal(packs, 1);
    for (const cwd of machines) assert.equal(await git(['rev-list', '--count', tip], { cwd }), '21');
  });

  it('depth-1 fetches of 20 different commits cost the origin one pack', async () => {
    const repository = await origin.create('shallow.git');
    await buildMirror(stack, 'shallow.git');
    const ids = await commits(repository, 20);
    const { packs, result } = await origin.count(() =>
      Promise.all(ids.map((id) => fetchCommit(cached('shallow.git'), id))),
    );
    assert.equal(packs, 1);
    for (const [index, cwd] of result.entries()) assert.equal(await git(['rev-list', '--all'], { cwd }), ids[index]);
  });

  it('fetches only what the mirror lacks, and keeps what the mirror made in the pack cache', async () => {
    const repository = await origin.create('large.git', { commits: 0 });
    await repository.commit({ large: randomBytes(3_000_000) });
    await buildMirror(stack, 'large.git');
    const post = fetchPost([`want ${await repository.commit()}`]);
    const { result, bytes } = await origin.count(() => stack.request('/test/large.git/git-upload-pack', post));
    assert.ok(result.body.length > 3_000_000 && bytes < 5000, `the origin sent ${bytes} bytes`);
    await eventually(async () =>
      /hit/.test((await stack.request('/test/large.git/git-upload-pack', post)).cacheStatus),
    );
  });
});

describe('which repositories get a mirror', () => {
  it('"auto" builds one at the third distinct pack', async () => {
    const ids = await commits(await origin.create('auto/app.git', { commits: 0 }), 5);
    const cost = async (id) => (await origin.count(() => fetchCommit(cached('auto/app.git'), id))).packs;
    assert.deepEqual([await cost(ids[0]), await cost(ids[0]), await cost(ids[1])], [1, 0, 1]);
    assert.equal(mirrorOn(stack, 'auto/app.git'), undefined);
    await cost(ids[2]);
    await settled(stack, 'auto/app.git');
    assert.deepEqual([await cost(ids[3]), await cost(ids[4])], [0, 0]);
  });

  it('"never" builds none', async () => {
    const ids = await commits(await origin.create('never.git', { commits: 0 }), 5);
    const { packs } = await origin.count(async () => {
      for (const id of ids) await fetchCommit(cached('never.git'), id);
    });
    assert.equal(packs, 5);
    assert.equal(mirrorOn(stack, 'never.git'), undefined);
  });

  it('the origin answers while the mirror is being built', async (t) => {
    const repository = await origin.create('slow.git');
    const [reached, gate] = [deferred(), deferred()];
    let listings = 0;
    // The clone's own listing is the first, and the mirror's the second.
    origin.interceptCommand = async (command) => {
      if (command !== 'ls-refs' || ++listings !== 2) return;
      reached.resolve();
      await gate.promise;
    };
    t.after(() => Object.assign(origin, { interceptCommand: undefined }));
    await clone(cached('slow.git'));
    await reached.promise;
    await repository.commit();
    assert.equal(await assertClonesAlike('slow.git', []), 1);
    assert.equal(mirrorOn(stack, 'slow.git'), undefined);
    gate.resolve();
    await settled(stack, 'slow.git');
    assert.equal(await assertClonesAlike('slow.git', ['--depth=2']), 0);
  });
});

describe('the promises hold', () => {
  it('shows a push, a new branch and a new tag at once, and no ref of its own', async () => {
    const repository = await origin.create('fresh.git');
    await buildMirror(stack, 'fresh.git');
    await repository.git(['branch', 'topic']);
    await repository.commit();
    assert.equal(await git(['ls-remote', cached('fresh.git')]), await git(['ls-remote', repository.path]));
    assert.equal(await assertClonesAlike('fresh.git', ['--depth=1']), 1);
    // The mirror has the wanted commit, and lacks only a tag that would come along with it.
    await repository.tag('v1');
    assert.equal(await assertClonesAlike('fresh.git', ['--depth=1']), 1);
    await repository.git(['tag', '-d', 'v1']);
    await repository.publish();
    assert.equal(await assertClonesAlike('fresh.git', ['--single-branch']), 0);
  });

  it("reports an origin's 500, keeps the mirror, and lets the origin answer when only the mirror's fetch fails", async (t) => {
    const repository = await origin.create('failing.git');
    const built = await buildMirror(stack, 'failing.git');
    const tip = await repository.commit();
    t.after(() => Object.assign(origin, { intercept: undefined, interceptCommand: undefined }));
    const fail = (response) => Boolean(response.writeHead(500).end());
    origin.intercept = (_, response) => fail(response);
    assert.notEqual((await tryGit(['ls-remote', cached('failing.git')])).code, 0);
    const post = fetchPost([`want ${tip}`]);
    assert.equal((await stack.request('/test/failing.git/git-upload-pack', post)).status, 500);

    origin.intercept = undefined;
    origin.interceptCommand = (command, _, response) => command === 'ls-refs' && fail(response);
    const answer = await stack.request('/test/failing.git/git-upload-pack', post);
    assert.match(answer.body.toString('latin1'), /PACK/);
    origin.interceptCommand = undefined;
    assert.equal(await assertClonesAlike('failing.git', ['--depth=2']), 1);
    assert.equal(await assertClonesAlike('failing.git', ['--depth=3']), 0);
    assert.equal(mirrorOn(stack, 'failing.git').directory, built.directory);
  });

  it('gives a private mirror only to callers whom the origin admits, and stores no credential', async () => {
    const repository = await origin.create('private.git');
    const [alice, bob, eve] = ['alice', 'bob', 'eve'].map((name) => basic(name, `${name}-secret`));
    origin.readers.set('private.git', new Set([alice, bob]));
    await buildMirror(stack, 'private.git', loginAs(alice));
    const older = await repository.git(['rev-parse', 'HEAD~1']);
    for (const body of [v2Body('fetch', [`want ${older}`, 'done']), v2Body('object-info', ['size', `oid ${older}`])]) {
      const ask = (headers) => stack.request('/test/private.git/git-upload-pack', uploadPackPost(body, headers));
      assert.equal((await ask({})).status, 401);
      assert.equal((await ask({ authorization: eve })).status, 404);
      const { result, packs } = await origin.count(() => ask({ authorization: bob }));
      assert.deepEqual([result.status, packs], [200, 0]);
    }

    const tip = await repository.commit();
    const { requests } = await origin.count(() => fetchCommit(cached('private.git'), tip, loginAs(bob)));
    assert.deepEqual([...new Set(requests.map(({ headers }) => headers.authorization))], [bob]);
    const secrets = [alice, bob].flatMap((value) => ['-e', value.slice(6)]);
    const search = await tryGit(['grep', '--no-index', '-l', ...secrets, '-e', '-secret'], {
      cwd: stack.service.state,
    });
    assert.deepEqual([search.code, search.stdout], [1, '']);
  });

  it('leaves an object that no ref reaches to the origin', async () => {
    const repository = await origin.create('hidden.git');
    await buildMirror(stack, 'hidden.git');
    const hidden = await repository.commit();
    await repository.git(['reset', '-q', '--hard', 'HEAD~1']);
    await repository.publish();
    assert.equal((await origin.count(() => fetchCommit(cached('hidden.git'), hidden))).packs, 1);
    const unknown = await stack.request('/test/hidden.git/git-upload-pack', fetchPost([`want ${'1'.repeat(40)}`]));
    assert.match(unknown.text, /ERR upload-pack: not our ref/);
  });
});

describe('unusual repositories', () => {
  for (const version of [0, 2]) {
    const config = { 'protocol.version': version };

    it(`tags of trees, blobs and tags, odd names, a force push and SHA-256, in v${version}`, async () => {
      const name = `odd-${version}.git`;
      const repository = await origin.create(name, { objectFormat: 'sha256' });
      await buildMirror(stack, name, { config });
      await repository.git(['commit', '-q', '--amend', '-m', 'rewritten']);
      await repository.git(['branch', 'größe/ü']);
      await repository.tag('tree', 'HEAD^{tree}');
      await repository.tag('blob', 'HEAD:file-0.txt');
      await repository.tag('inner');
      await repository.tag('outer', 'inner');
      assert.equal(await assertClonesAlike(name, ['--mirror'], config), 1);
      for (const flags of [['--depth=1'], ['--single-branch'], ['--filter=blob:none']]) {
        assert.equal(await assertClonesAlike(name, flags, config), 0);
      }
      const { directory } = mirrorOn(stack, name);
      assert.equal(
        await git(['ls-remote', '--symref', directory]),
        await git(['ls-remote', '--symref', repository.path]),
      );
    });

    it(`a shallow origin answers for itself, in v${version}`, async () => {
      const name = `cut-${version}.git`;
      const full = await origin.create(`full-${version}.git`, { commits: 5 });
      await git(['clone', '-q', '--bare', '--depth=2', `file://${full.path}`, join(origin.root, name)]);
      await assertClonesAlike(name, [], config);
      await eventually(() =>
        stack.logs().some((line) => line.reason === 'shallow-origin' && name.includes(line.repository.slice(9))),
      );
      await git(['fetch', '-q', '--unshallow'], { cwd: join(origin.root, name) });
      await assertClonesAlike(name, ['--depth=4'], config);
      assert.equal(mirrorOn(stack, name), undefined);
    });
  }

  it('an origin that speaks only v0', async (t) => {
    origin.intercept = ({ headers }) => void delete headers['git-protocol'];
    t.after(() => Object.assign(origin, { intercept: undefined }));
    const repository = await origin.create('old.git');
    await buildMirror(stack, 'old.git');
    await repository.commit();
    await repository.tag('v1');
    assert.equal(await assertClonesAlike('old.git', []), 1);
    assert.equal(await assertClonesAlike('old.git', ['--depth=2']), 0);
    assert.equal(mirrorOn(stack, 'old.git').head.target, 'refs/heads/main');
  });

  it('an empty origin, before and after its first push', async () => {
    const repository = await origin.create('empty.git', { commits: 0 });
    assert.equal(await assertClonesAlike('empty.git', []), 0);
    await repository.commit();
    await buildMirror(stack, 'empty.git');
    assert.equal(await assertClonesAlike('empty.git', ['--depth=1']), 0);
  });
});

it('advertises object-info for a mirrored repository, and answers it as git does', async (t) => {
  const repository = await origin.create('sizes.git');
  const advertised = async () => {
    const options = { headers: { 'git-protocol': 'version=2' } };
    return (await stack.request('/test/sizes.git/info/refs?service=git-upload-pack', options)).text.match(
      /object-info/g,
    );
  };
  // Git has offered it by default in some versions and not in others, so this origin's offer is taken out.
  origin.config = { 'transfer.advertiseObjectInfo': true };
  origin.transform = async function* (chunks, { method }) {
    if (method !== 'GET') return yield* chunks;
    let text = '';
    for await (const chunk of chunks) text += chunk;
    yield Buffer.from(text.replace('0010object-info\n', ''));
  };
  t.after(() => Object.assign(origin, { config: {}, transform: undefined }));
  assert.equal(await advertised(), null);
  await buildMirror(stack, 'sizes.git');
  assert.equal((await advertised()).length, 1);
  origin.transform = undefined;
  assert.equal((await advertised()).length, 1);

  await repository.commit({ later: 'x'.repeat(1234) });
  const ids = [...(await repository.git(['rev-parse', 'HEAD', 'HEAD:later'])).split('\n'), '2'.repeat(40)];
  const post = uploadPackPost(v2Body('object-info', ['size', ...ids.map((id) => `oid ${id}`)]));
  const answer = await stack.request('/test/sizes.git/git-upload-pack', post);
  const expected = await request(origin.url, '/sizes.git/git-upload-pack', { ...post, rejectUnauthorized: false });
  assert.match(answer.text, new RegExp(`${ids[1]} 1234`));
  assert.equal(answer.text, expected.text);
  assert.match(answer.cacheStatus, /hit/);
});
