import assert from 'node:assert/strict';
import { createHash } from 'node:crypto';
import { after, before, describe, it } from 'node:test';
import { settingsOf } from '../../src/config/blocks/downloads.ts';
import { parseConfig } from '../../src/config/load.ts';
import { Origins } from '../../src/origin/origins.ts';
import { hermitStrategy } from '../../src/protocols/downloads/hermit/hermit.ts';
import { Router } from '../../src/protocols/router.ts';
import { startStack } from '../support/stack.ts';
import { everythingKept, sendFile, sha256, startOrigin } from './support.ts';

const HOUR = { 'cache-control': 'max-age=3600' };
const PUBLIC = { 'cache-control': 'public, max-age=3600' };
const base64Of = (content) => createHash('sha256').update(content).digest('base64');

let origin;
let closed;
let stack;

before(async () => {
  [origin, closed] = await Promise.all([startOrigin(), startOrigin()]);
  stack = await startStack({
    config: `
      origin "files.test" {\n url = "${origin.url}"\n hermit = true\n logins = "first"\n fill = "record"\n}
      origin "closed.test" {\n url = "${closed.url}"\n hermit = true\n logins = "never"\n}
      strategy host "https://files.test" { harmless-headers = ["X-Build"] }
      strategy host "https://closed.test" {}
      strategy gomod { proxy = "https://files.test" }
      strategy github-releases { hosts = ["closed.test"] }
      strategy hermit {}`,
  });
});

after(async () => {
  await stack.close();
  for (const server of [origin, closed]) server.close();
});

const get = (path, headers = {}) => stack.request(path, { headers });

for (const [strategy, prefix, pathOf] of [
  ['hermit', '/hermit/files.test', (name) => `/h/${name}`],
  ['host', '/files.test', (name) => `/o/${name}`],
  ['gomod', '/gomod', (name) => `/example.test/${name}/@v/v1.0.0.mod`],
]) {
  describe(`two logins through ${strategy}`, () => {
    const fileFor = (name) => pathOf(name.toLowerCase().replace(/\W+/g, '-'));

    for (const [name, headersFor] of [
      ['one strong ETag', () => ({ ...HOUR, etag: '"65a0-b"' })],
      ['no ETag', () => ({ ...HOUR, etag: null })],
      ['one ETag, public and Vary', () => ({ ...PUBLIC, etag: '"1"', vary: 'Authorization' })],
      ['one ETag and a digest each', (content) => ({ ...HOUR, etag: '"1"', 'x-checksum-sha256': sha256(content) })],
    ]) {
      it(`each get their own file, once, under ${name}`, async () => {
        origin.on(fileFor(name), (incoming, response) => {
          const content = `module ${incoming.headers.authorization}`;
          sendFile(incoming, response, content, headersFor(content));
        });
        for (const authorization of ['ann', 'bob', 'ann', 'bob'])
          assert.equal((await get(prefix + fileFor(name), { authorization })).text, `module ${authorization}`);
        assert.equal(origin.bodiesSent(fileFor(name)), 2);
      });
    }

    it("each get their own file behind a redirect whose query names it, though the target's answer is public", async () => {
      closed.on('/blob', (incoming, response) =>
        sendFile(incoming, response, `module ${incoming.url}`, { ...PUBLIC, etag: '"1"' }),
      );
      origin.on(fileFor('signed'), ({ headers }, response) =>
        response.writeHead(302, { location: `${closed.url}/blob?${headers.authorization}` }).end(),
      );
      for (const authorization of ['ann', 'bob'])
        assert.equal((await get(prefix + fileFor('signed'), { authorization })).text, `module /blob?${authorization}`);
    });

    const content = 'module shared';
    for (const [name, headers] of [
      ['public', PUBLIC],
      ['X-Checksum-Sha256', { etag: null, 'x-checksum-sha256': sha256(content) }],
      ['Repr-Digest', { 'repr-digest': `sha-512=:AA==:, sha-256=:${base64Of(content)}:` }],
      ['Digest', { digest: `SHA-256=${base64Of(content)}` }],
    ]) {
      it(`share one body on ${name}, and a stranger gets none`, async () => {
        origin.on(fileFor(name), (incoming, response) =>
          incoming.headers.authorization?.startsWith('job')
            ? sendFile(incoming, response, content, headers)
            : response.writeHead(401).end(),
        );
        for (const authorization of ['job1', 'job2'])
          assert.equal((await get(prefix + fileFor(name), { authorization })).text, content);
        for (const login of [{}, { authorization: 'stranger' }])
          assert.equal((await get(prefix + fileFor(name), login)).status, 401);
        assert.equal(origin.bodiesSent(fileFor(name)), 1);
      });
    }
  });
}

it('a body that has not the digest which its origin stated reaches no other login', async () => {
  origin.on('/misstated', (incoming, response) =>
    sendFile(incoming, response, incoming.headers.authorization, { 'repr-digest': `sha-256=:${base64Of('bob')}:` }),
  );
  const first = await get('/files.test/misstated', { authorization: 'ann' }).catch(() => ({ status: 502 }));
  assert.equal(first.status, 502);
  assert.equal((await get('/files.test/misstated', { authorization: 'bob' })).text, 'bob');
});

it('a login keeps its copy of a file whose GET alone states a digest', async () => {
  origin.on('/late-digest', (incoming, response) =>
    sendFile(incoming, response, 'a', incoming.method === 'GET' ? { 'x-checksum-sha256': sha256('a') } : {}),
  );
  for (const _ of [1, 2]) assert.equal((await get('/files.test/late-digest', { authorization: 'ann' })).text, 'a');
  assert.equal(origin.bodiesSent('/late-digest'), 1);
});

describe('a header that strategy host does not know', () => {
  const guard = (path, header) =>
    origin.on(path, (incoming, response) =>
      incoming.headers[header] === 's3ssion'
        ? sendFile(incoming, response, 'private', HOUR)
        : response.writeHead(401).end(),
    );

  for (const [way, prefix, headers] of [
    ['by prefix', '/files.test', {}],
    ['in place', '', { host: 'files.test' }],
  ]) {
    it(`is a credential ${way}`, async () => {
      const path = `/session-${prefix.length}`;
      guard(path, 'x-session-id');
      const ask = (more) => get(prefix + path, { ...headers, ...more });
      for (const _ of [1, 2]) assert.equal((await ask({ 'x-session-id': 's3ssion' })).text, 'private');
      for (const other of [{}, { 'x-session-id': 'wrong' }]) assert.equal((await ask(other)).status, 401);
      assert.equal(origin.bodiesSent(path), 1);
      assert.doesNotMatch(everythingKept(stack), /s3ssion/);
    });
  }

  it('opens nothing through a recording', async () => {
    guard('/claimed', 'x-forwarded-user');
    await get('/claimed', { host: 'files.test', 'x-forwarded-user': 's3ssion' });
    assert.equal((await get('/claimed', { host: 'files.test' })).status, 401);
  });

  it("costs nothing if it is in harmless-headers, or is npm's own", async () => {
    origin.file('/chatter', 'content', HOUR);
    for (const run of ['1', '2']) await get('/files.test/chatter', { 'x-build': run, 'npm-session': run });
    assert.match((await get('/files.test/chatter')).cacheStatus, /; hit/);
    assert.deepEqual(
      origin.seen('/chatter').map(({ headers }) => headers['x-build']),
      ['1'],
    );
  });
});

it('logins = "never" holds back a login for the cache in every strategy, and not one given in place', async () => {
  closed.status('/a', 401);
  closed.requests.length = 0;
  const login = { authorization: 'Bearer l0gin', cookie: 'a=l0gin', 'x-session-id': 'l0gin' };
  assert.match(
    (await get('/hermit/closed.test/a', login)).text,
    /your login was not sent there, since its origin block/,
  );
  for (const path of ['/closed.test/a', '/closed.test/acme/tool/releases/download/v1/a']) await get(path, login);
  assert.equal(closed.requests.length, 3);
  assert.doesNotMatch(JSON.stringify(closed.requests), /l0gin/);
  await get('/a', { host: 'closed.test', ...login });
  assert.equal(closed.requests.at(-1).headers.authorization, login.authorization);
});

// An unlisted host has to be public, so no loopback server can stand for one behind Envoy.
it('hermit sends an unlisted host no login', async () => {
  const { config } = parseConfig('origin "listed.test" {}', 'c.hcl', {});
  const sent = {};
  const fetch = async ({ url, headers }) => {
    sent[new URL(url).host] = [headers.authorization, headers.cookie];
    return { status: 200, headers: {}, body: Buffer.alloc(0), redirects: [] };
  };
  const context = { config, origins: new Origins(config.origins), client: { fetch } };
  const router = new Router([hermitStrategy.protocol(context, settingsOf(config, hermitStrategy)[0])]);
  const headers = { authorization: 'a', cookie: 'b', 'cache-control': 'no-store' };
  for (const host of ['listed.test', 'unlisted.test']) {
    const line = { method: 'GET', authority: 'cache.test', target: `/hermit/${host}/file` };
    await router.route({ line, scheme: 'http', headers }).match.plan().source({});
  }
  assert.deepEqual(sent, { 'listed.test': ['a', 'b'], 'unlisted.test': [undefined, undefined] });
});
