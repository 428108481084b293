// What Envoy lets through by itself, on the config that `cachew up` gives it.
import assert from 'node:assert/strict';
import { after, before, describe, it } from 'node:test';
import { clone, git, tryGit } from '../support/git.ts';
import { startGitOrigin } from '../support/git-origin.ts';
import { startStack } from '../support/stack.ts';

const REFS = 'info/refs?service=git-upload-pack';
const REMOTE = { localAddress: '127.0.0.2' };
const TOKEN = 'a'.repeat(64);

describe('while the service is dead', () => {
  let origin;
  let repository;
  let stack;
  async function startDead(config) {
    const started = await startStack({ config: origin.block() + config });
    await started.service.stop();
    return started;
  }
  const reached = async (path, options = {}, envoy = stack) =>
    (await origin.count(() => envoy.request(path, { ...REMOTE, ...options }))).requests;

  before(async () => {
    origin = await startGitOrigin();
    repository = await origin.create('app.git');
    stack = await startDead(`admin-token = "${TOKEN}"`);
  });
  after(() => stack.close().then(origin.close));

  it('a clone works by prefix and in place, and so does a push in place', async () => {
    const inPlace = { config: { 'http.curloptResolve': `git.test:${stack.port}:127.0.0.1` } };
    const urls = [`http://git.test:${stack.port}`, `${stack.url}/test`, `${stack.url}/git/git.test`];
    const tip = await repository.commit(undefined, { publish: false });
    await repository.git(['push', '-q', `${urls[0]}/app.git`, 'main'], inPlace);
    for (const url of urls) {
      for (const env of [{}, { GIT_SMART_HTTP: '0' }]) {
        const cwd = await clone(`${url}/app.git`, [], { ...inPlace, env });
        assert.equal(await git(['rev-parse', 'HEAD'], { cwd }), tip);
      }
    }
    assert.equal((await reached('/test/app.git/info/lfs/objects/batch', { method: 'POST' })).length, 1);
    assert.equal((await reached('/api/a%2Fb?next=/../c', { method: 'PUT', headers: { host: 'git.test' } })).length, 1);
  });

  it('nothing but a git read goes by prefix', async () => {
    for (const prefix of ['/test', '/git/git.test']) {
      for (const line of [
        'GET /app.git/info/refs?service=git-receive-pack',
        `GET /app.git/${REFS}&service=git-receive-pack`,
        'POST /app.git/git-receive-pack',
        'POST /app.git/git-receive-pack?/git-upload-pack',
        'POST /app.git/info/lfs/locks',
        'GET /settings',
        'GET /settings?/info/refs',
        'GET /settings;/info/refs',
        'GET /settings%00/info/refs',
        'GET /app.git/objects/pack/..',
        'PUT /settings',
        'PUT /app.git/HEAD',
        'DELETE /app.git/git-upload-pack',
        `GET /../app.git/${REFS}`,
        `GET /acme%2Fapp.git/${REFS}`,
      ]) {
        const [method, path] = line.split(' ');
        assert.deepEqual(await reached(prefix + path, { method }), [], line);
      }
    }
    const { status, text } = await stack.request(`/git/other.test/app.git/${REFS}`);
    assert.equal(status, 503);
    assert.match(text, /the service is down/);
  });

  it("no request in place leaves the origin's own path", async () => {
    for (const path of [
      '/..',
      '/../x',
      '/a/%2E%2e/x',
      '/a%2f..%2fx',
      '/a\\..\\x',
      '/..;/x',
      '/./../x',
      '/\xff/../../x',
    ])
      assert.deepEqual(await reached(path, { headers: { host: 'git.test' } }), [], path);
  });

  it("the cache's own logins reach no origin", async (t) => {
    const path = `/test/app.git/${REFS}`;
    assert.deepEqual(await reached(path, { headers: { authorization: `Bearer ${TOKEN}` } }), []);
    const [{ headers }] = await reached(path, {
      headers: { authorization: 'Bearer for-the-origin', 'proxy-authorization': 'Bearer for-the-cache' },
    });
    assert.deepEqual([headers.authorization, headers['proxy-authorization']], ['Bearer for-the-origin', undefined]);

    const longToken = 'b'.repeat(2000);
    const other = await startDead(`admin-token = "${longToken}"`);
    t.after(other.close);
    assert.deepEqual(await reached(path, { headers: { authorization: `Bearer ${longToken}` } }, other), []);
    assert.equal((await reached(path, {}, other)).length, 1);
  });

  for (const config of ['on-failure = "deny"', 'strategy oci {}']) {
    it(`with ${config}, git does not go by prefix either`, async (t) => {
      const closed = await startDead(config);
      t.after(closed.close);
      const { result, requests } = await origin.count(() => tryGit(['ls-remote', `${closed.url}/test/app.git`]));
      assert.deepEqual([result.code, requests], [128, []]);
    });
  }
});
