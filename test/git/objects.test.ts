/** A caller gets an object only if the origin would give it to that caller. */
import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { rmSync } from 'node:fs';
import { join } from 'node:path';
import { after, afterEach, before, describe, it } from 'node:test';
import { encodeFetch } from '../../src/git/requests.ts';
import { createMachine } from '../client/machine.ts';
import { serveLfs } from '../lfs/support.ts';
import { buildMirror, fetchCommit, loginAs } from '../mirror/support.ts';
import { restoreWith, snapshotPath, unpack } from '../snapshots/support.ts';
import { assertSameRepository, clone, fetchPost, git, tryGit, uploadPackPost, v2Body } from '../support/git.ts';
import { startGitOrigin } from '../support/git-origin.ts';
import { basic } from '../support/http.ts';
import { startStack } from '../support/stack.ts';

const [ALICE, BOB] = ['alice', 'bob'].map((name) => basic(name, `${name}-secret`));
let origin;
let stack;

before(async () => {
  origin = await startGitOrigin();
  const strategy = 'strategy git {\n mirror = "always"\n repository "git.test/packs/*" { mirror = "never" }\n}';
  stack = await startStack({ config: origin.block() + strategy });
});

afterEach(() => Object.assign(origin, { intercept: undefined }));

after(async () => {
  await stack.close();
  origin.close();
});

const cached = (name) => `${stack.url}/test/${name}`;
const as = (authorization) => (authorization ? { authorization } : {});
const post = (name, lines, login, endpoint = 'git-upload-pack') =>
  stack.request(`/test/${name}/${endpoint}`, fetchPost(lines, as(login)));
const has = async (cwd, id) => (await tryGit(['cat-file', '-e', id], { cwd })).code === 0;

async function restore(name, login) {
  const env = login ? { CACHEW_AUTHORIZATION: login } : {};
  const restored = await restoreWith(createMachine(), stack.url, name, [], { env });
  assert.match(restored.stderr, /restored a snapshot/);
  return restored.cwd;
}

/** Every way to ask for a commit by its id. `given` says whether each must give it. */
async function assertById(name, id, login, given) {
  for (const lines of [[`want ${id}`], [`want ${id}`, 'deepen 1', 'ofs-delta']]) {
    const { text } = await post(name, lines, login);
    assert.match(text, given ? /PACK/ : /ERR upload-pack: not our ref/);
  }
  const v0 = { config: { 'protocol.version': 0, ...(login && loginAs(login).config) } };
  await assert[given ? 'doesNotReject' : 'rejects'](fetchCommit(cached(name), id, v0));
  const ready = await post(name, [`want ${id}`], login, 'cachew-ready-pack');
  assert.equal(ready.status === 200, given, ready.text.slice(0, 200));
  if (name.startsWith('packs/')) return;

  const info = uploadPackPost(v2Body('object-info', ['size', `oid ${id}`]), as(login));
  assert.equal(
    new RegExp(`${id} [1-9]`).test((await stack.request(`/test/${name}/git-upload-pack`, info)).text),
    given,
  );
  const ensure = { method: 'POST', headers: as(login), body: JSON.stringify({ commits: [id.slice(0, 10)] }) };
  const ensured = JSON.parse((await stack.request(`/git/git.test/${name}/ensure-refs`, ensure)).text);
  assert.deepEqual(ensured.missing_commits, given ? undefined : [id.slice(0, 10)]);
}

describe('a name that is given to another repository', () => {
  for (const [name, newOwner] of [
    ['reused.git', BOB],
    ['reused-in-public.git', undefined],
    ['packs/reused.git', BOB],
  ]) {
    it(`${name}: brings none of the old objects`, async () => {
      const mirrored = !name.startsWith('packs/');
      origin.readers.set(name, new Set([ALICE]));
      const old = await origin.create(name);
      const secret = await old.commit({ secret: randomBytes(50) });
      if (mirrored) await restore(name, ALICE);
      const etag = mirrored && (await stack.request(snapshotPath(name), { headers: as(ALICE) })).headers.etag;
      await assertById(name, secret, ALICE, true);

      rmSync(old.path, { recursive: true });
      if (newOwner) origin.readers.set(name, new Set([newOwner]));
      else origin.readers.delete(name);
      const tip = await (await origin.create(name, { commits: 0 })).commit({ other: 'another project' });
      // An --unshallow brings the history behind whatever the client calls its boundary.
      // Git reads the depth into 32 bits, so a larger number may mean the same.
      for (const depth of [2 ** 31 - 1, 2 ** 32 + 2 ** 31 - 1]) {
        const { text, cacheStatus } = await post(
          name,
          [`want ${tip}`, `shallow ${secret}`, `deepen ${depth}`],
          newOwner,
        );
        assert.ok(!text.includes(`unshallow ${secret}`) && !/mirror/.test(cacheStatus), `deepen ${depth}: ${text}`);
      }
      await assertById(name, secret, newOwner, false);
      if (!mirrored) return;

      const pinned = await stack.request(snapshotPath(name), { headers: { ...as(newOwner), 'if-match': etag } });
      assert.equal(pinned.status, 412);
      const bundle = await stack.request(`/git/git.test/${name}/snapshot.bundle?base=${secret}`, {
        headers: as(newOwner),
      });
      assert.equal(bundle.status, 404);
      await assertSameRepository(
        await restore(name, newOwner),
        await clone(`${origin.url}/${name}`, [], newOwner && loginAs(newOwner)),
      );
    });
  }

  for (const version of [0, 2]) {
    it(`makes no delta against an old object for a client that claims to have it, in v${version}`, async () => {
      const name = `reused-thin-${version}.git`;
      const text = randomBytes(2000).toString('hex');
      const old = await origin.create(name, { commits: 0 });
      const secret = await old.commit({ file: `${text} and a password` });
      const secretBlob = Buffer.from(await old.git(['rev-parse', 'HEAD:file']), 'hex');
      await buildMirror(stack, name, loginAs(ALICE));
      rmSync(old.path, { recursive: true });
      const repository = await origin.create(name, { commits: 0 });
      const first = await repository.commit({ file: `${text} and a guess` });
      const firstBlob = Buffer.from(await repository.git(['rev-parse', 'HEAD:file']), 'hex');
      const packFor = async (want, have) => {
        const flags = ['thin-pack', 'ofs-delta', ...(version === 0 ? ['side-band-64k'] : [])];
        const limits = [`shallow ${have}`];
        const body = encodeFetch({ version, objectFormat: 'sha1', flags, wants: [want], haves: [have], limits });
        const options = uploadPackPost(body, { 'git-protocol': `version=${version}` });
        const answer = await stack.request(`/test/${name}/git-upload-pack`, options);
        assert.match(answer.cacheStatus, /mirror/);
        assert.match(answer.text, /PACK/);
        return answer.body;
      };
      // A delta names its base, and says which bytes of the guess were right.
      assert.equal((await packFor(first, secret)).includes(secretBlob), false);
      const second = await repository.commit({ file: `${text} and another guess` });
      assert.equal((await packFor(second, first)).includes(firstBlob), true);
    });
  }

  it('brings none of the old LFS objects, also for a pointer to one', async () => {
    const name = 'reused-lfs.git';
    const lfs = serveLfs(origin);
    origin.readers.set(name, new Set([ALICE, BOB]));
    await lfs.create(name, [3000]);
    const archive = (login) => stack.request(`/git/git.test/${name}/lfs-snapshot.tar.zst`, { headers: as(login) });
    assert.equal((await archive(ALICE)).status, 200);
    // The same commits, pushed without their objects.
    lfs.of(name).clear();
    const refused = await archive(BOB);
    assert.deepEqual([refused.status, /does not give the LFS object/.test(refused.text)], [502, true]);
  });
});

describe('a commit that is force-pushed away and pruned', () => {
  for (const name of ['pruned.git', 'packs/pruned.git']) {
    it(`${name}: is gone once any listing has shown that`, async () => {
      const repository = await origin.create(name);
      await repository.git(['checkout', '-q', '-b', 'topic']);
      const secret = await repository.commit({ secret: randomBytes(50) });
      if (!name.startsWith('packs/')) assert.ok(await has(await restore(name), secret));
      await git(['ls-remote', cached(name)]);
      await assertById(name, secret, undefined, true);
      await assertById(name, secret, ALICE, true);

      await repository.git(['checkout', '-q', 'main']);
      await repository.git(['branch', '-f', 'topic', 'main']);
      await repository.publish();
      await git(['gc', '-q', '--prune=now'], { cwd: repository.path });
      await git(['ls-remote', cached(name)], loginAs(BOB));
      await assertById(name, secret, undefined, false);
      await assertById(name, secret, ALICE, false);
      if (!name.startsWith('packs/')) assert.equal(await has(await restore(name), secret), false);
    });
  }
});

describe('an origin that hides refs from one login', () => {
  /** Bob is served from a copy that lacks the hidden branch and tag, which is how Gerrit looks from outside. */
  async function createWithHiddenRefs(name) {
    const repository = await origin.create(name);
    await git(['clone', '-q', '--bare', '--no-local', repository.path, join(origin.root, `for-bob/${name}`)]);
    await repository.tag('hidden-tag');
    await repository.git(['checkout', '-q', '-b', 'hidden']);
    const secret = await repository.commit({ secret: randomBytes(50) });
    origin.intercept = (request) => {
      if (request.headers.authorization !== ALICE) request.url = `/for-bob${request.url}`;
    };
    return { secret, tag: await repository.git(['rev-parse', 'hidden-tag']) };
  }

  for (const name of ['hiding.git', 'packs/hiding.git']) {
    it(`${name}: gives each login its own clone, and no hidden object by id`, async () => {
      const { secret } = await createWithHiddenRefs(name);
      if (!name.startsWith('packs/')) await buildMirror(stack, name, loginAs(ALICE));
      for (const flags of [[], ['--depth=1'], ['--single-branch']]) {
        for (const login of [ALICE, BOB].map(loginAs)) {
          await assertSameRepository(
            await clone(cached(name), flags, login),
            await clone(`${origin.url}/${name}`, flags, login),
          );
        }
      }
      await assertById(name, secret, ALICE, true);
      await assertById(name, secret, BOB, false);
    });
  }

  it("keeps a branch out of a snapshot although stock git would give it by id, and makes the trunk's only once", async (t) => {
    const name = 'hide-refs.git';
    const repository = await origin.create(name);
    await repository.git(['branch', 'merged']);
    await repository.git(['checkout', '-q', '-b', 'hidden']);
    const secret = await repository.commit();
    t.after(() => Object.assign(origin, { config: {} }));
    origin.intercept = ({ headers }) => {
      origin.config = headers.authorization === ALICE ? {} : { 'uploadpack.hideRefs': 'refs/heads/hidden' };
    };
    assert.ok(await has(await restore(name, ALICE), secret));
    assert.equal(await has(await restore(name, BOB), secret), false);
    const etag = async () =>
      (await stack.request(`${snapshotPath(name)}?bundle=no`, { headers: as(BOB) })).headers.etag;
    const trunk = await etag();
    await repository.git(['branch', '-D', 'merged']);
    await repository.publish();
    assert.equal(await etag(), trunk);
    const unpacked = await unpack((await stack.request(snapshotPath(name), { headers: as(BOB) })).body);
    assert.equal(await has(unpacked, secret), false);
  });

  it('keeps hidden objects out of a snapshot, and hidden refs out of ensure-refs', async () => {
    const name = 'hiding-snapshot.git';
    const { secret, tag } = await createWithHiddenRefs(name);
    assert.ok(await has(await restore(name, ALICE), secret));
    const unpacked = await unpack((await stack.request(snapshotPath(name), { headers: as(BOB) })).body);
    for (const cwd of [unpacked, await restore(name, BOB)]) {
      assert.deepEqual([await has(cwd, secret), await has(cwd, tag)], [false, false]);
    }
    assert.ok(await has(await restore(name, ALICE), secret));
    const refsFor = async (login) => {
      const ensure = { method: 'POST', headers: as(login), body: '{"refs": {"refs/heads/hidden": ""}}' };
      return JSON.parse((await stack.request(`/git/git.test/${name}/ensure-refs`, ensure)).text).refs;
    };
    assert.deepEqual(await Promise.all([ALICE, BOB].map(refsFor)), [{ 'refs/heads/hidden': secret }, undefined]);
  });
});

it('jobs with a token each share one pack of a commit id, for one small proof each', async () => {
  const name = 'packs/tokens.git';
  const logins = Array.from({ length: 8 }, (_, index) => basic('job', `token-${index}`));
  origin.readers.set(name, new Set(logins));
  const id = await (await origin.create(name)).git(['rev-parse', 'HEAD~1']);
  await fetchCommit(cached(name), id, loginAs(logins[0]));
  const { packs, requests } = await origin.count(() =>
    Promise.all(logins.slice(1).map((login) => fetchCommit(cached(name), id, loginAs(login)))),
  );
  const proofs = requests.filter(({ command }) => command === 'proof');
  assert.deepEqual([packs, proofs.length, proofs.every(({ bytes }) => bytes < 100)], [0, 7, true]);
});

it('tells a caller with no grant nothing of whether a repository is held or mirrored', async (t) => {
  const names = ['absent.git', 'held.git', 'packs/held.git'];
  for (const name of names) origin.readers.set(name, new Set([ALICE]));
  const id = await (await origin.create('held.git')).head();
  await git(['clone', '-q', '--bare', join(origin.root, 'held.git'), join(origin.root, 'packs/held.git')]);
  await buildMirror(stack, 'held.git', loginAs(ALICE));
  await post('packs/held.git', [`want ${id}`], ALICE);
  const requests = [
    ['git-upload-pack', v2Body('fetch', [`want ${id}`, 'done'])],
    ['git-upload-pack', v2Body('fetch', [`want ${id}`, 'include-tag', 'done'])],
    ['git-upload-pack', v2Body('ls-refs', [])],
    ['git-upload-pack', v2Body('object-info', ['size', `oid ${id}`])],
    ['git-upload-pack', v2Body('object-info', Array(100_001).fill(`oid ${id}`))],
    ['cachew-ready-pack', v2Body('fetch', [`want ${id}`, 'done'])],
  ];
  t.after(() => Object.assign(origin, { intercept: undefined }));
  for (const [login, expected] of [
    [undefined, 401],
    [BOB, 404],
    [BOB, 503],
  ]) {
    if (expected === 503) origin.intercept = (_, response) => response.writeHead(503).end();
    for (const [endpoint, body] of requests) {
      const answers = [];
      for (const name of names) {
        const { status, text, cacheStatus } = await stack.request(
          `/test/${name}/${endpoint}`,
          uploadPackPost(body, as(login)),
        );
        answers.push({ status, text, cacheStatus });
      }
      assert.equal(answers[0].status, expected);
      assert.deepEqual(answers.slice(1), [answers[0], answers[0]]);
    }
  }
});

for (const version of [0, 2]) {
  it(`a new tag of a tree or a blob reaches the next depth-1 clone, in v${version}`, async () => {
    const name = `packs/tree-tags-${version}.git`;
    const options = { config: { 'protocol.version': version } };
    const repository = await origin.create(name);
    const packsAfter = async (tag, target) => {
      await repository.tag(tag, target);
      const { result, packs } = await origin.count(() => clone(cached(name), ['--depth=1'], options));
      await assertSameRepository(result, await clone(`${origin.url}/${name}`, ['--depth=1'], options));
      return packs;
    };
    const changes = [
      ['first', 'HEAD~1'],
      ['tree', 'HEAD^{tree}'],
      ['blob', 'HEAD:file-0.txt'],
      ['commit', 'HEAD~2'],
    ];
    const packs = [];
    for (const [tag, target] of changes) packs.push(await packsAfter(tag, target));
    assert.deepEqual(packs, [1, 1, 1, 0]);
  });
}
