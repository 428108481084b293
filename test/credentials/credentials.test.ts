import assert from 'node:assert/strict';
import { generateKeyPairSync, randomBytes, verify } from 'node:crypto';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { json } from 'node:stream/consumers';
import { after, before, describe, it } from 'node:test';
import { parseConfig } from '../../src/config/load.ts';
import { checkCredentials } from '../../src/origin/credentials.ts';
import { batchPost, cloneHasContent, serveLfs } from '../lfs/support.ts';
import { settled, startMirrors } from '../mirror/support.ts';
import { assertSameRepository, clone, fetchPost, tryGit } from '../support/git.ts';
import { startGitOrigin } from '../support/git-origin.ts';
import { basic, startServer } from '../support/http.ts';
import { eventually, scratch } from '../support/scratch.ts';
import { startStack } from '../support/stack.ts';
import { debianTool } from '../support/tools.ts';

const OPEN_POLICY = 'opa {\n policy = "package cachew.authz\\nallow := true\\nlend := true"\n}\n';
const keys = generateKeyPairSync('rsa', { modulusLength: 2048 });
const PEM = keys.privateKey.export({ type: 'pkcs1', format: 'pem' });

let origin;
before(async () => {
  origin = await startGitOrigin();
});
after(() => origin.close());

async function createPrivate(name, ...logins) {
  origin.readers.set(name, new Set(logins));
  return origin.create(name);
}

/** GitHub's API, as far as an App's tokens go. It checks the JWT by GitHub's documented rules. */
async function startGithubApi() {
  const api = { tokens: [], lifetimeMs: 3_600_000, down: false };
  function acceptsJwt(authorization = '') {
    const [header, claims, signature] = authorization.replace('Bearer ', '').split('.');
    if (!verify('sha256', Buffer.from(`${header}.${claims}`), keys.publicKey, Buffer.from(signature, 'base64url')))
      return false;
    const [{ alg }, { iss, iat, exp }] = [header, claims].map((part) =>
      JSON.parse(Buffer.from(part, 'base64url').toString()),
    );
    const now = Date.now() / 1000;
    return alg === 'RS256' && iss === '1234' && iat <= now && exp > now && exp <= now + 600;
  }
  const server = await startServer(async (request, response) => {
    const reply = (status, value = {}) => response.writeHead(status).end(JSON.stringify(value));
    if (api.down) return reply(503);
    if (!acceptsJwt(request.headers.authorization) || !request.headers['user-agent']) return reply(401);
    if (request.url.startsWith('/repos/acme/former/'))
      return response.writeHead(301, { location: `${server.url}/repositories/7/installation` }).end();
    if (/^\/(repos\/acme\/\w+|repositories\/7)\/installation$/.test(request.url)) return reply(200, { id: 42 });
    if (request.method !== 'POST' || request.url !== '/app/installations/42/access_tokens') return reply(404);
    const scope = await json(request);
    const token = `ghs_${randomBytes(8).toString('hex')}`;
    api.tokens.push(scope);
    for (const name of scope.repositories ?? ['former'])
      origin.readers.set(`acme/${name}.git`, new Set([basic('x-access-token', token)]));
    return reply(201, { token, expires_at: new Date(Date.now() + api.lifetimeMs).toISOString().replace(/\.\d+/, '') });
  });
  const block = (more) =>
    `github-app {\n app-id = 1234\n private-key-file = "key.pem"\n api-url = "${server.url}"\n${more}\n}`;
  return Object.assign(api, server, { block, origin: `origin "api.test" { url = "${server.url}" }\n` });
}

describe('the config', () => {
  const directory = scratch();
  const load = (block, more = '') =>
    parseConfig(`origin "git.test" {\n${block}\n}\n${more}`, join(directory, 'cachew.hcl'), {}).config;
  const credentials = (lines) => `credentials {\n${lines.join('\n')}\n}`;
  const all = 'repositories = ["*"]';

  it('refuses lending under the default policy, and blocks that are incomplete', () => {
    const lending = credentials(['password = "x"', all, 'lend = true']);
    assert.throws(() => load(lending), /cachew\.hcl:5: lend needs an opa block/);
    assert.equal(load(lending, OPEN_POLICY).origins[0].credentials[0].lend, true);
    assert.throws(
      () => load(`github-app {\napp-id = 1\nprivate-key = "x"\n${all}\nlend = true\n}`),
      /lend needs an opa block/,
    );
    assert.throws(() => load(credentials(['password = "x"'])), /repositories is required/);
    assert.throws(() => load(credentials([all])), /needs either password or password-file/);
    assert.throws(() => load(`github-app {\nprivate-key = "x"\n${all}\n}`), /app-id is required/);
  });

  it('names a secret that cannot be used, and does not show it', async () => {
    const fromFile = load(credentials(['password-file = "token"', all]));
    await assert.rejects(checkCredentials(fromFile), /password of git\.test cannot be read \(ENOENT\)/);
    for (const [content, problem] of [
      [' \n', /is empty$/],
      ['one\ntwo', /one line of text$/],
      ['x'.repeat(70_000), /larger/],
    ]) {
      writeFileSync(join(directory, 'token'), content);
      await assert.rejects(checkCredentials(fromFile), problem);
    }
    writeFileSync(join(directory, 'token'), '\uFEFFtoken\r\n');
    await checkCredentials(fromFile);
    await assert.rejects(
      checkCredentials(load(`github-app {\napp-id = 1\nprivate-key = "x"\n${all}\n}`)),
      /not an unencrypted RSA key/,
    );
  });
});

describe('work with no caller', () => {
  it('uses a token that rotates, and only for the listed repositories', async (t) => {
    const directory = scratch();
    const block = 'credentials {\n username = "ci"\n password-file = "token"\n repositories = ["Work/*"]\n}';
    const { mirrors, target, close } = await startMirrors(origin.block(block), directory);
    t.after(close);
    await createPrivate('work/app.git');
    for (const token of ['first', 'second']) {
      writeFileSync(join(directory, 'token'), `${token}\n`);
      origin.readers.set('work/app.git', new Set([basic('ci', token)]));
      await mirrors.update(target('work/app.git'));
    }
    await createPrivate('other/app.git', basic('ci', 'second'));
    await assert.rejects(mirrors.update(target('other/app.git')), /answered 401/);
  });

  it("uses a GitHub App's token for one repository, renews it before it ends, and says why there is none", async (t) => {
    const [directory, api] = [scratch(), await startGithubApi()];
    writeFileSync(join(directory, 'key.pem'), PEM);
    const source = origin.block(api.block('repositories = ["*"]')) + api.origin;
    const { mirrors, target, close } = await startMirrors(source, directory);
    t.after(() => close().then(api.close));
    for (const name of ['one', 'two']) await createPrivate(`acme/${name}.git`);
    await mirrors.update(target('acme/one.git'));
    await mirrors.update(target('acme/one.git'));
    assert.deepEqual(api.tokens, [{ repositories: ['one'], permissions: { contents: 'read' } }]);

    api.lifetimeMs = 120_000;
    await mirrors.update(target('acme/two.git'));
    assert.ok(api.tokens.length > 2, 'a token with two minutes left was not renewed');
    api.down = true;
    await mirrors.update(target('acme/two.git'));
    api.down = false;

    await createPrivate('acme/former.git');
    await mirrors.update(target('acme/former.git'));
    assert.deepEqual(api.tokens.at(-1), { repository_ids: [7], permissions: { contents: 'read' } });
    await origin.create('else/public.git');
    await mirrors.update(target('else/public.git'));
    const stranger = generateKeyPairSync('rsa', { modulusLength: 2048 }).privateKey;
    writeFileSync(join(directory, 'key.pem'), stranger.export({ type: 'pkcs8', format: 'pem' }));
    for (let count = 0; count < 2; count++)
      await assert.rejects(mirrors.update(target('acme/three.git')), /401; check app-id, the private key/);
  });
});

describe('lending', () => {
  const operator = basic('x-access-token', 'operator-token');
  let stack;
  let api;
  let lfs;
  let usualLink;
  before(async () => {
    await debianTool('git-lfs', 'git-lfs');
    api = await startGithubApi();
    lfs = serveLfs(origin);
    usualLink = lfs.link;
    const blocks = `fill = "record"
      credentials {\n password = "operator-token"\n repositories = ["lent/*"]\n lend = true\n}
      credentials {\n password = "operator-token"\n repositories = ["kept/*"]\n}
      ${api.block('repositories = ["acme/*"]\nlend = true')}`;
    const git = 'strategy git {\n repository "git.test/lent/mirrored" { mirror = "always" }\n}\n';
    stack = await startStack({
      config: origin.block(blocks) + api.origin + git + OPEN_POLICY,
      files: { 'key.pem': PEM },
    });
  });
  after(() => stack.close().then(api.close));

  it('serves a caller who brings nothing, with a token or an App', async () => {
    for (const name of ['lent/app.git', 'lent/mirrored.git', 'acme/lent.git']) {
      const { path } = await createPrivate(name, operator);
      await assertSameRepository(await clone(`${stack.url}/test/${name}`), await clone(`file://${path}`));
    }
    await settled(stack, 'lent/mirrored.git');
    assert.equal((await origin.count(() => clone(`${stack.url}/test/lent/app.git`))).packs, 0);
    assert.doesNotMatch(stack.service.output, new RegExp(`operator-token|ghs_|${operator.slice(6)}`));
  });

  it('reads a repository outside the installation as anyone would, and asks the API about it once', async () => {
    await origin.create('acme/not-installed.git');
    await createPrivate('acme/not-installed-private.git', basic('ci', 'own'));
    for (let count = 0; count < 3; count++) await clone(`${stack.url}/test/acme/not-installed.git`);
    assert.equal(api.requests.filter(({ url }) => url.includes('/not-installed/')).length, 1);
    assert.ok(
      !origin.requests.some(({ url, headers }) => url.includes('/not-installed.git/') && 'authorization' in headers),
    );
    // The challenge lets git go on with a login of its own.
    await clone(`${stack.url.replace('//', '//ci:own@')}/test/acme/not-installed-private.git`);
    await eventually(() => /not-installed-private: .*install the App/.test(stack.service.output));
  });

  it('lends nothing without lend, and nothing to a caller with a login of their own', async () => {
    await createPrivate('kept/app.git', operator);
    assert.equal((await stack.request('/test/kept/app.git/info/refs?service=git-upload-pack')).status, 401);
    const want = `want ${await (await createPrivate('lent/held.git', operator)).head()}`;
    const ask = (headers) => stack.request('/test/lent/held.git/git-upload-pack', fetchPost([want], headers));
    assert.equal((await ask({})).status, 200);
    assert.equal((await ask({ authorization: basic('eve', 'guess') })).status, 404);
  });

  it('lends nothing to a push, an upload or a lock', async () => {
    const repository = await createPrivate('lent/write.git', operator);
    const path = '/test/lent/write.git';
    const { requests } = await origin.count(async () => {
      assert.notEqual((await tryGit(['push', stack.url + path, 'main:new'], { cwd: repository.work })).code, 0);
      const upload = batchPost([{ oid: 'a'.repeat(64), size: 1 }], {}, 'upload');
      assert.equal((await stack.request(`${path}/info/lfs/objects/batch`, upload)).status, 401);
      assert.equal((await stack.request(`${path}/info/lfs/locks`, { method: 'POST', body: '{}' })).status, 401);
    });
    assert.deepEqual(
      requests.filter(({ headers }) => headers.authorization),
      [],
    );
  });

  it("keeps the caller's headers from the operator's login, and its cookies from the caller", async (t) => {
    await createPrivate('lent/cookie.git', operator);
    origin.intercept = (_, response) => void response.setHeader('set-cookie', 'session=operator');
    t.after(() => Object.assign(origin, { intercept: lfs.handle }));
    const { result, requests } = await origin.count(() =>
      stack.request('/test/lent/cookie.git/info/refs?service=git-upload-pack', { headers: { sudo: 'root' } }),
    );
    assert.deepEqual(
      [result.status, result.headers['set-cookie'], requests[0].headers.sudo],
      [200, undefined, undefined],
    );
  });

  it("downloads LFS objects, and never shows a link that holds the operator's login", async () => {
    const files = await lfs.create('lent/assets.git', [1000]);
    origin.readers.set('lent/assets.git', new Set([operator]));
    lfs.link = (oid, name) => ({ href: usualLink(oid, name).href });
    assert.ok(await cloneHasContent(`${stack.url}/test/lent/assets.git`, files));

    lfs.link = (oid, _, { headers }) => ({
      href: `http://127.0.0.1:1/${oid}`,
      header: { Authorization: headers.authorization },
    });
    const answer = await stack.request('/test/lent/assets.git/info/lfs/objects/batch', batchPost(files));
    assert.equal(JSON.parse(answer.text).objects[0].error.code, 502);
    assert.ok(!answer.text.includes(operator));
  });
});
