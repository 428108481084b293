import assert from 'node:assert/strict';
import { readdirSync, readFileSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { Readable } from 'node:stream';
import { after, afterEach, before, describe, it } from 'node:test';
import { deferred } from '../../src/base/async.ts';
import { watchArrivals } from '../support/arrivals.ts';
import { assertSameRepository, clone, fetchPost, git, tryGit } from '../support/git.ts';
import { startGitOrigin } from '../support/git-origin.ts';
import { basic } from '../support/http.ts';
import { eventually, scratch } from '../support/scratch.ts';
import { startStack } from '../support/stack.ts';

let origin;
let stack;
const as = (token) => ({ config: { 'http.extraHeader': `Authorization: ${basic('ci', token)}` } });
const url = (name) => `${stack.url}/test/${name}`;
const post = (name, lines, headers = {}) => stack.request(`/test/${name}/git-upload-pack`, fetchPost(lines, headers));

async function createPrivate(name, tokens) {
  origin.readers.set(name, new Set(tokens.map((token) => basic('ci', token))));
  return origin.create(name);
}

before(async () => {
  origin = await startGitOrigin();
  const recorded = origin.block('fill = "record"', { name: 'recorded.test', alias: 'recorded' });
  const git = `strategy git {
    mirror = "never"
    repository "git.test/shared-*" { refs-max-age = "1h" }
    repository "git.test/brief-grant" { grant-ttl = "0s" }
  }`;
  const access = 'admin-token = "the-admin-token"\nopa { policy = "package cachew.authz\\nallow := true" }';
  stack = await startStack({ config: `${origin.block()}${recorded}${git}\n${access}` });
});

afterEach(() => Object.assign(origin, { intercept: undefined, transform: undefined }));

after(async () => {
  await stack.close();
  origin.close();
});

describe('once', () => {
  it('32 cold clones at once cost one pack', async () => {
    await origin.create('burst.git');
    const { result, packs } = await origin.count(() =>
      Promise.all(Array.from({ length: 32 }, () => clone(url('burst.git')))),
    );
    assert.equal(packs, 1);
    await assertSameRepository(result[31], await clone(`${origin.url}/burst.git`));
  });

  it('32 cold depth-1 clones, each with its own token, cost one pack', async () => {
    const tokens = Array.from({ length: 32 }, (_, index) => `job-${index}`);
    await createPrivate('tokens.git', tokens);
    const { packs } = await origin.count(() =>
      Promise.all(tokens.map((token) => clone(url('tokens.git'), ['--depth=1'], as(token)))),
    );
    assert.equal(packs, 1);
  });

  it('with fill = "record", a burst costs the recording and one shared fill', async () => {
    const want = [`want ${await (await origin.create('recorded.git')).head()}`];
    const arrived = await watchArrivals(stack);
    origin.intercept = () => arrived(16).then(() => false);
    const fetches = () =>
      Array.from({ length: 16 }, () => stack.request('/recorded/recorded.git/git-upload-pack', fetchPost(want)));
    const { result, packs } = await origin.count(() => Promise.all(fetches()));
    assert.ok(packs <= 2, `${packs} packs`);
    assert.ok(result.every(({ body }) => body.includes('PACK')));
  });

  it('a refused caller does not split the callers of one fill', async () => {
    const want = [`want ${await (await createPrivate('displaced.git', ['a', 'b'])).head()}`];
    const [asked, gate] = [deferred(), deferred()];
    const login = (token) => ({ authorization: basic('ci', token) });
    origin.intercept = async ({ method, headers }) => {
      if (method !== 'POST' || !headers.authorization) return;
      asked.resolve();
      await gate.promise;
    };
    const { packs } = await origin.count(async () => {
      const first = post('displaced.git', want, login('a'));
      await asked.promise;
      assert.equal((await post('displaced.git', want)).status, 401);
      const arrived = await watchArrivals(stack);
      await Promise.all([first, post('displaced.git', want, login('b')), arrived(1).then(gate.resolve)]);
    });
    assert.equal(packs, 1);
  });

  it('a fill outlives the client that started it, and a second client joins it', async () => {
    const want = [`want ${await (await origin.create('slow.git')).head()}`];
    const gate = deferred();
    origin.transform = async function* (chunks, request) {
      const body = Buffer.concat(await Readable.from(chunks).toArray());
      yield body.subarray(0, -30);
      if (request.method === 'POST') await gate.promise;
      yield body.subarray(-30);
    };
    const { result, packs } = await origin.count(async () => {
      const first = await stack.open('/test/slow.git/git-upload-pack', fetchPost(want));
      assert.match(first.headers['cache-status'], /^cachew; fwd=uri-miss; stored/);
      first.destroy();
      const second = await stack.open('/test/slow.git/git-upload-pack', fetchPost(want));
      assert.match(second.headers['cache-status'], /collapsed/);
      gate.resolve();
      return Buffer.concat(await second.toArray());
    });
    assert.equal(packs, 1);
    const hit = await post('slow.git', want);
    assert.match(hit.cacheStatus, /^cachew; hit/);
    assert.deepEqual(hit.body, result);
  });
});

describe('never stale', () => {
  for (const version of [0, 2]) {
    const options = { config: { 'protocol.version': version } };

    it(`a v${version} fetch right after a push sees it, and a new branch too`, async () => {
      const repository = await origin.create(`push-${version}.git`);
      const cwd = await clone(url(`push-${version}.git`), [], options);
      await repository.git(['branch', 'new']);
      const tip = await repository.commit();
      await git(['pull', '-q'], { cwd, ...options });
      assert.equal(await git(['rev-parse', 'HEAD'], { cwd }), tip);
      assert.equal(
        await git(['ls-remote', url(`push-${version}.git`)], options),
        await git(['ls-remote', repository.path]),
      );
    });

    it(`a tag that is made, moved or deleted reaches the next v${version} shallow clone`, async () => {
      const name = `tags-${version}.git`;
      const repository = await origin.create(name);
      const changes = [
        () => {},
        () => repository.tag('v1'),
        () => repository.tag('v1', 'HEAD~1'),
        () => repository.git(['push', '-q', repository.path, ':v1']),
      ];
      for (const change of changes) {
        await change();
        for (const depth of ['--depth=1', '--depth=2']) {
          await assertSameRepository(
            await clone(url(name), [depth], options),
            await clone(`${origin.url}/${name}`, [depth], options),
          );
        }
      }
    });
  }

  it('a tag on another commit does not spoil a depth-1 hit', async () => {
    const repository = await origin.create('other-tag.git');
    await clone(url('other-tag.git'), ['--depth=1']);
    await repository.tag('old', 'HEAD~2');
    assert.equal((await origin.count(() => clone(url('other-tag.git'), ['--depth=1']))).packs, 0);
  });

  it('a pack is not stored if a tag was made while it was fetched', async () => {
    const repository = await origin.create('raced.git');
    const want = [`want ${await repository.head()}`, 'include-tag'];
    let posts = 0;
    origin.intercept = async () => void (++posts === 2 && (await repository.tag('raced')));
    const withTag = await post('raced.git', want);
    await eventually(() => origin.requests.at(-1).status === 200 && posts === 3);
    await repository.git(['push', '-q', repository.path, ':raced']);
    await eventually(async () => (await post('raced.git', want)).body.length < withTag.body.length);
  });

  it('a listing that is already on its way is not shared', async () => {
    const repository = await origin.create('in-flight.git');
    const [listed, gate] = [deferred(), deferred()];
    origin.transform = async function* (chunks) {
      origin.transform = undefined;
      const body = await Readable.from(chunks).toArray();
      listed.resolve();
      await gate.promise;
      yield* body;
    };
    const path = '/test/in-flight.git/info/refs?service=git-upload-pack';
    const early = stack.request(path);
    await listed.promise;
    const tip = await repository.commit();
    assert.ok((await stack.request(path)).text.includes(tip));
    gate.resolve();
    assert.ok(!(await early).text.includes(tip));
  });

  it('refs-max-age shares refs within one credential, until a push goes through the cache', async () => {
    const repository = await createPrivate('shared-refs.git', ['a', 'b']);
    const list = (token) => git(['ls-remote', url('shared-refs.git'), 'main'], as(token));
    const before = await list('a');
    assert.equal((await origin.count(() => list('a'))).requests.length, 0);
    assert.equal((await origin.count(() => list('b'))).requests.length, 2);
    const tip = await repository.commit(undefined, { publish: false });
    await repository.git(['push', '-q', url('shared-refs.git'), 'main'], as('b'));
    assert.notEqual(await list('a'), before);
    assert.ok((await list('a')).startsWith(tip));
  });
});

describe('never a leak', () => {
  it('a private pack is shared between two logins, and reaches no anonymous or wrong one', async () => {
    const want = [`want ${await (await createPrivate('secret.git', ['alice', 'bob'])).head()}`];
    const login = (token) => ({ authorization: basic('ci', token) });
    const warm = await post('secret.git', want, login('alice'));
    const shared = await origin.count(() => post('secret.git', want, login('bob')));
    assert.deepEqual([shared.packs, shared.result.body], [0, warm.body]);
    const anonymous = await post('secret.git', want);
    assert.deepEqual(
      [anonymous.status, anonymous.text, anonymous.headers['www-authenticate']],
      [401, 'Log in.\n', 'Basic realm="git"'],
    );
    const wrong = await post('secret.git', want, login('mallory'));
    assert.deepEqual([wrong.status, wrong.text], [404, 'Repository not found.\n']);
  });

  it('a login in the URL works after the 401, and a revoked one is refused at its next clone', async () => {
    const repository = await createPrivate('revoked.git', ['alice']);
    const withLogin = url('revoked.git').replace('//', '//ci:alice@');
    await clone(withLogin);
    origin.readers.get('revoked.git').clear();
    assert.match((await tryGit(['clone', withLogin, scratch()])).stderr, /not found/);
    const want = [`want ${await repository.head()}`, 'ofs-delta'];
    assert.equal((await post('revoked.git', want, { authorization: basic('ci', 'alice') })).status, 404);
  });

  it('a grant lasts no longer than grant-ttl', async () => {
    const want = [`want ${await (await createPrivate('brief-grant.git', ['alice'])).head()}`];
    const login = { authorization: basic('ci', 'alice') };
    assert.equal((await post('brief-grant.git', want, login)).status, 200);
    assert.match((await post('brief-grant.git', want, login)).cacheStatus, /hit/);
    origin.readers.get('brief-grant.git').clear();
    assert.equal((await post('brief-grant.git', want, login)).status, 404);
  });

  it('a refusal goes only to the caller who drew it, and a stranger joins no fill', async () => {
    const want = [`want ${await (await createPrivate('mixed.git', ['good'])).head()}`];
    const tokens = ['bad', 'good', 'bad', 'good', 'worse', 'good'];
    const arrived = await watchArrivals(stack);
    origin.intercept = () => arrived(tokens.length).then(() => false);
    const answers = await Promise.all(
      tokens.map((token, index) =>
        arrived(index).then(() => post('mixed.git', want, { authorization: basic('ci', token) })),
      ),
    );
    assert.deepEqual(
      answers.map(({ status, body }) => [status, body.includes('PACK')]),
      tokens.map((token) => (token === 'good' ? [200, true] : [404, false])),
    );
  });

  it('a login in any header counts, and a 200 that is a login page or an ERR makes no grant', async () => {
    const want = [`want ${await (await origin.create('sso.git')).head()}`];
    const refusals = [
      ['text/html', '<h1>Sign in</h1>'],
      ['application/x-git-upload-pack-advertisement', '001e# service=git-upload-pack\n00000016ERR access denied\n'],
    ];
    for (const [type, text] of refusals) {
      origin.intercept = (request, response) =>
        request.headers['private-token'] !== 'right' && response.writeHead(200, { 'content-type': type }).end(text);
      assert.ok((await post('sso.git', want, { 'private-token': 'right' })).body.includes('PACK'));
      for (const headers of [{}, { 'private-token': 'wrong' }]) {
        await stack.request('/test/sso.git/info/refs?service=git-upload-pack', { headers });
        assert.equal((await post('sso.git', want, headers)).text, text);
      }
    }
  });

  it('repositories that differ only in case or .git share no pack and no grant', async () => {
    const want = [`want ${await (await createPrivate('twin.git', ['alice'])).head()}`];
    await post('twin.git', want, { authorization: basic('ci', 'alice') });
    for (const name of ['twin', 'TWIN.git']) {
      await origin.create(name);
      await clone(url(name));
      assert.match((await post(name, want)).text, /not our ref/);
    }
    assert.equal((await post('twin.git', want)).status, 401);
  });

  it('the origin sees no routing header and no admin token, and no login reaches the log or the disk', async () => {
    await origin.create('headers.git');
    const headers = { authorization: 'Bearer the-admin-token', 'x-cachew-ticket': 'mine', traceparent: '00-trace' };
    for (const service of ['git-upload-pack', 'git-receive-pack']) {
      const { requests } = await origin.count(() =>
        stack.request(`/test/headers.git/info/refs?service=${service}`, { headers }),
      );
      assert.deepEqual(
        Object.keys(requests[0].headers).filter((name) => /^(x-cachew|authorization)/.test(name)),
        [],
      );
      assert.equal(requests[0].headers.traceparent, '00-trace');
    }
    const files = readdirSync(stack.service.state, { recursive: true }).map((name) => join(stack.service.state, name));
    const stored = files.filter((path) => statSync(path).isFile()).map((path) => readFileSync(path, 'latin1'));
    assert.ok(stored.length > 5);
    for (const text of [stack.service.output, ...stored]) {
      for (const secret of [basic('ci', 'alice').slice(6), 'the-admin-token']) assert.ok(!text.includes(secret));
    }
  });
});
