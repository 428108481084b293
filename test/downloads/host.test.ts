import assert from 'node:assert/strict';
import { after, before, describe, it } from 'node:test';
import { setTimeout as sleep } from 'node:timers/promises';
import { watchArrivals } from '../support/arrivals.ts';
import { eventually } from '../support/scratch.ts';
import { startStack } from '../support/stack.ts';
import { ALLOW_ALL, everythingKept, sendFile, sha256, startOrigin } from './support.ts';

const HOUR = { 'cache-control': 'max-age=3600' };
const IN_PLACE = { host: 'files.test' };

let origin;
let named;
let others;
let stack;

before(async () => {
  [origin, named, others] = await Promise.all([startOrigin(), startOrigin(), startOrigin()]);
  const listed = (name, extra = '') =>
    `origin "${name}.test" {\n url = "${others.url}/${name}"\n hermit = true\n ${extra}\n}`;
  stack = await startStack({
    config: `
      ${ALLOW_ALL}
      origin "files.test" { url = "${origin.url}" }
      strategy host "https://files.test" { credential-headers = ["X-Pass"] }
      strategy host "${named.url}/public" { default-ttl = "1h" }
      ${['jfrog', 'lent', 'unlent', 'brief'].map((name) => listed(name)).join('\n')}
      ${listed('recorded', 'fill = "record"')}
      ${listed('login', 'credentials {\n username = "ci"\n password = "pw"\n repositories = ["team/*"]\n lend = true\n}')}
      strategy artifactory "https://jfrog.test" { hosts = ["maven.test"] }
      strategy host "https://lent.test" {
        headers = { "Authorization": "Bearer 0perator", "X-Team": "ci" }
        lend = true
      }
      strategy host "https://unlent.test" { headers = { "Authorization": "Bearer 0perator", "X-Team": "ci" } }
      strategy host "https://brief.test" { grant-ttl = "300ms" }
      strategy host "https://recorded.test" {}
      strategy host "https://login.test" {}
      strategy hermit {}`,
  });
});

after(async () => {
  await stack.close();
  for (const server of [origin, named, others]) server.close();
});

const get = (path, headers = {}, options = {}) => stack.request(path, { headers, ...options });
const bearer = (token) => ({ authorization: `Bearer ${token}` });

/** Serves those whose header passes `allows`, and tells the rest 401. */
const guarded =
  (allows, content, headers = HOUR, header = 'authorization') =>
  (incoming, response) =>
    allows(incoming.headers[header] ?? '')
      ? sendFile(incoming, response, content(incoming.headers[header]), headers)
      : response.writeHead(401, { 'www-authenticate': 'Basic realm="files"' }).end('who are you?');

describe('addressing', () => {
  it('by prefix and in place share one entry', async () => {
    origin.file('/shared', 'content', HOUR);
    assert.equal((await get('/files.test/shared')).text, 'content');
    const inPlace = await get('/shared', IN_PLACE);
    assert.equal(inPlace.text, 'content');
    assert.match(inPlace.cacheStatus, /; hit/);
    assert.equal(origin.seen('/shared').length, 1);
  });

  it("keeps the origin's HSTS off the cache's own name, also for an entry that was filled in place", async () => {
    origin.file('/strict', 'content', { ...HOUR, 'strict-transport-security': 'max-age=1' });
    for (const login of [{}, bearer('a')]) {
      assert.equal((await get('/strict', { ...IN_PLACE, ...login })).headers['strict-transport-security'], 'max-age=1');
      assert.equal((await get('/files.test/strict', login)).headers['strict-transport-security'], undefined);
    }
  });

  it("runs no page under the cache's own name, and keeps an origin's cookies under its prefix", async () => {
    const page = { ...HOUR, 'content-security-policy': "img-src 'self'" };
    const cookies = ['a=1; Path=/; Domain=test; HttpOnly', 'b=2; path=/app'];
    origin.file('/page', '<script></script>', { ...page, 'set-cookie': cookies });
    const cold = await get('/files.test/page');
    assert.deepEqual(cold.headers['set-cookie'], ['a=1; HttpOnly; Path=/files.test', 'b=2; Path=/files.test/app']);
    origin.file('/page-unstored', '<script></script>', { ...page, 'cache-control': 'no-store' });
    for (const login of [{}, bearer('a')]) {
      for (const path of ['/page', '/page-unstored']) {
        const policies = [await get(`/files.test${path}`, login), await get(path, { ...IN_PLACE, ...login })].map(
          ({ headers }) => headers['content-security-policy'],
        );
        assert.deepEqual(policies, ["img-src 'self', sandbox", "img-src 'self'"]);
      }
    }
  });

  it('reaches a private target with no origin block, and nothing else on its host', async () => {
    named.file('/public/a', 'a');
    named.file('/publicity', 'secret');
    named.status('/public/out', 302, { location: '/publicity' });
    const host = `127.0.0.1:${named.port}`;
    for (const _ of [1, 2]) assert.equal((await get(`/${host}/public/a`)).text, 'a');
    assert.equal(named.seen('/public/a').length, 1, 'default-ttl holds');
    assert.equal((await get(`/${host}/publicity`)).status, 404);
    assert.equal((await get(`/${host}/public/out`)).status, 403);
    assert.equal((await get(`/hermit/${host}/publicity`)).status, 403);
    assert.deepEqual(named.seen('/publicity'), []);
  });

  it('artifactory answers by prefix and under its other hosts, and asks for no redirect', async () => {
    others.file('/jfrog/libs/a.jar', 'jar', HOUR);
    assert.equal((await get('/libs/a.jar', { host: 'maven.test:8080' })).text, 'jar');
    assert.equal((await get('/jfrog.test/libs/a.jar')).text, 'jar');
    assert.deepEqual(
      others.seen('/jfrog/libs/a.jar').map(({ headers }) => headers['x-jfrog-download-redirect-to']),
      ['None'],
    );
  });

  it("records Envoy's own answer in place", async () => {
    others.file('/recorded/a', 'content', HOUR);
    assert.match((await get('/a', { host: 'recorded.test' })).cacheStatus, /detail=recorded/);
    assert.match((await get('/a', { host: 'recorded.test' })).cacheStatus, /; hit/);
    assert.equal(others.seen('/recorded/a').length, 1);
  });

  it('a cold HEAD fetches no body', async () => {
    origin.file('/exists', 'content', HOUR);
    assert.equal((await get('/files.test/exists', {}, { method: 'HEAD' })).headers['content-length'], '7');
    assert.deepEqual(
      origin.seen('/exists').map(({ method }) => method),
      ['HEAD'],
    );
  });

  it('follows a redirect by prefix, and shows it in place', async () => {
    origin.file('/real', 'content', HOUR);
    origin.status('/alias', 302, { location: '/real', ...HOUR });
    assert.equal((await get('/files.test/alias')).text, 'content');
    const inPlace = await get('/alias', IN_PLACE);
    assert.deepEqual([inPlace.status, inPlace.headers.location], [302, '/real']);
  });

  it('hands back, on the cache, a redirect that adds a slash or needs the credentials again', async () => {
    origin.status('/index', 301, { location: `${origin.url}/index/` });
    assert.equal((await get('/files.test/index')).headers.location, '/files.test/index/');
    origin.status('/moved', 302, { location: '/real?v=1' });
    assert.equal((await get('/files.test/moved', bearer('a'))).headers.location, '/files.test/real?v=1');
  });

  it('a write reaches the origin, and ends what is held', async () => {
    let content = 'one';
    origin.on('/written', async (incoming, response) => {
      if (incoming.method === 'GET') return sendFile(incoming, response, content, HOUR);
      content = Buffer.concat(await incoming.toArray()).toString();
      return response.writeHead(201, { location: '/written' }).end();
    });
    await get('/files.test/written');
    const byPrefix = await get('/files.test/written', {}, { method: 'PUT', body: 'two' });
    assert.deepEqual([byPrefix.status, byPrefix.headers.location], [201, '/files.test/written']);
    assert.equal((await get('/written', IN_PLACE)).text, 'two');
    await get('/written', IN_PLACE, { method: 'PUT', body: 'three' });
    assert.equal((await get('/files.test/written')).text, 'three');
  });

  it('sends no header that would have the origin answer for another URL', async () => {
    origin.file('/poison', 'content', HOUR);
    await get('/files.test/poison', { 'x-original-url': '/other', 'x-http-method-override': 'DELETE', 'x-build': '1' });
    const [{ headers }] = origin.seen('/poison');
    assert.deepEqual(
      [headers['x-original-url'], headers['x-http-method-override'], headers['x-build']],
      [undefined, undefined, '1'],
    );
  });
});

describe('never a leak', () => {
  it('ten jobs with a token each share one body, and nobody else gets it', async () => {
    const serve = guarded(
      (value) => value.startsWith('Bearer job'),
      () => 'private',
      { ...HOUR, 'x-checksum-sha256': sha256('private') },
    );
    const arrived = await watchArrivals(stack);
    origin.on('/private', async (incoming, response) => {
      await arrived(11);
      serve(incoming, response);
    });
    const jobs = Array.from({ length: 10 }, (_, index) => get('/files.test/private', bearer(`job${index}`)));
    const during = get('/files.test/private', bearer('stranger'));
    for (const { text } of await Promise.all(jobs)) assert.equal(text, 'private');
    for (const refused of [
      await during,
      await get('/files.test/private'),
      await get('/private', { ...IN_PLACE, ...bearer('x') }),
    ]) {
      assert.deepEqual([refused.status, refused.text], [401, 'who are you?']);
      assert.ok(refused.headers['www-authenticate']);
    }
    assert.equal(origin.bodiesSent('/private'), 1);
    const asked = origin.seen('/private').length;
    assert.match((await get('/files.test/private', bearer('job3'))).cacheStatus, /; hit/);
    assert.equal(origin.seen('/private').length, asked);
  });

  for (const [name, headers] of [
    ['its own ETag', HOUR],
    ['no ETag', { ...HOUR, etag: null }],
    ['one strong ETag and Vary', { ...HOUR, etag: '"1"', vary: 'Authorization' }],
    ['one weak ETag', { ...HOUR, etag: 'W/"1"' }],
  ]) {
    it(`each user gets their own page, with ${name}`, async () => {
      const path = `/me/${name.replaceAll(' ', '-')}`;
      origin.on(
        path,
        guarded(Boolean, (value) => `hello ${value}`, headers),
      );
      for (const user of ['ann', 'bob', 'ann', 'bob'])
        assert.equal((await get(`/files.test${path}`, bearer(user))).text, `hello Bearer ${user}`);
      assert.equal(origin.bodiesSent(path), 2);
    });
  }

  for (const header of ['cookie', 'x-jfrog-art-api', 'x-api-key', 'job-token', 'x-pass']) {
    it(`${header} is a credential`, async () => {
      origin.on(
        `/by/${header}`,
        guarded(
          (value) => value === 'right',
          () => 'private',
          { 'cache-control': 'public, max-age=3600' },
          header,
        ),
      );
      assert.equal((await get(`/files.test/by/${header}`, { [header]: 'right' })).text, 'private');
      assert.equal((await get(`/files.test/by/${header}`)).status, 401);
      assert.equal((await get(`/files.test/by/${header}`, { [header]: 'wrong' })).status, 401);
    });
  }

  it('a revoked token, and an outage, end access after grant-ttl', async () => {
    others.on(
      '/brief/a',
      guarded(Boolean, () => 'private'),
    );
    for (const token of ['revoked', 'valid']) assert.equal((await get('/brief.test/a', bearer(token))).text, 'private');
    await sleep(350);
    others.on(
      '/brief/a',
      guarded(
        () => false,
        () => '',
      ),
    );
    assert.equal((await get('/brief.test/a', bearer('revoked'))).status, 401);
    others.status('/brief/a', 503);
    assert.equal((await get('/brief.test/a', bearer('valid'))).status, 503);
  });

  it('a cookie goes to the caller whose request drew it, and is never stored', async () => {
    origin.file('/cookie', 'content', { ...HOUR, 'set-cookie': ['session=c00kie', 'b=2'] });
    assert.deepEqual((await get('/cookie', IN_PLACE)).headers['set-cookie'], ['session=c00kie', 'b=2']);
    const second = await get('/cookie', IN_PLACE);
    assert.match(second.cacheStatus, /; hit/);
    assert.equal(second.headers['set-cookie'], undefined);
    await get('/cookie', { ...IN_PLACE, ...bearer('a') });
    await eventually(() => everythingKept(stack).includes('max-age=3600'));
    assert.doesNotMatch(everythingKept(stack), /c00kie/);
  });

  it("the operator's header is lent only with lend, only for reads, and only by this strategy", async () => {
    const serve = guarded(
      (value) => value === 'Bearer 0perator',
      () => 'private',
    );
    for (const name of ['lent', 'unlent']) others.on(`/${name}/a`, serve);
    for (const headers of [{}, { 'x-build': '1' }]) assert.equal((await get('/lent.test/a', headers)).text, 'private');
    assert.equal((await get('/lent.test/a', bearer('own'))).status, 401);
    assert.equal((await get('/lent.test/a', {}, { method: 'PUT', body: 'x' })).status, 401);
    assert.equal((await get('/hermit/lent.test/a')).status, 401);
    assert.equal((await get('/unlent.test/a')).status, 401);
    assert.equal(others.seen('/unlent/a')[0].headers['x-team'], 'ci');
    assert.doesNotMatch(everythingKept(stack), /0perator/);
  });

  it("no header of a caller's steers the operator's login, or splits what it fetched", async () => {
    for (const [name, path] of [
      ['lent', '/steered'],
      ['login', '/team/steered'],
    ]) {
      others.on(`/${name}${path}`, (incoming, response) =>
        sendFile(incoming, response, `for ${incoming.headers.sudo ?? 'the operator'}`, HOUR),
      );
      for (const sudo of ['root', 'ann'])
        assert.equal((await get(`/${name}.test${path}`, { sudo })).text, 'for the operator');
      assert.equal(others.bodiesSent(`/${name}${path}`), 1);
      assert.equal((await get(`/${name}.test${path}`, { sudo: 'root', ...bearer('own') })).text, 'for root');
    }
  });

  it("a session that the operator's login opens reaches no caller", async () => {
    for (const [name, path] of [
      ['lent', '/session'],
      ['login', '/team/session'],
    ]) {
      for (const [index, headers] of [HOUR, { ...HOUR, etag: null }, { 'cache-control': 'no-store' }].entries()) {
        others.on(
          `/${name}${path}${index}`,
          guarded(Boolean, () => 'private', { ...headers, 'set-cookie': 'session=1' }),
        );
        const answer = await get(`/${name}.test${path}${index}`);
        assert.deepEqual([answer.text, answer.headers['set-cookie']], ['private', undefined]);
      }
    }
  });

  it("an origin's credentials are lent for its repositories alone", async () => {
    const serve = guarded(
      (value) => value === `Basic ${btoa('ci:pw')}`,
      () => 'private',
    );
    for (const folder of ['team', 'other']) others.on(`/login/${folder}/a`, serve);
    for (const headers of [{}, { 'x-build': '1' }])
      assert.equal((await get('/login.test/team/a', headers)).text, 'private');
    assert.equal((await get('/login.test/other/a')).status, 401);
    assert.equal((await get('/hermit/login.test/team/a')).status, 401);
  });
});
