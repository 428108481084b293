import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { after, afterEach, before, describe, it } from 'node:test';
import { setTimeout as sleep } from 'node:timers/promises';
import { deferred } from '../../src/base/async.ts';
import { basic, request } from '../support/http.ts';
import { ACCEPT, MANIFEST, pull, startRegistry } from '../support/registry.ts';
import { eventually } from '../support/scratch.ts';
import { startStack } from '../support/stack.ts';

const GRANT_TTL_MS = 2000;
const alice = basic('alice', 'alice-secret');
const bob = basic('bob', 'bob-secret');
const issued = [];

let registry;
let other;
let stack;
let secret;

before(async () => {
  [registry, other] = await Promise.all([startRegistry(), startRegistry({ name: 'basic.test', auth: 'basic' })]);
  registry.users.operator = 'operator-secret';
  const login = (repositories, lend) =>
    `credentials {\nusername = "operator"\npassword = "operator-secret"\nrepositories = ["${repositories}"]\nlend = ${lend}\n}\n`;
  stack = await startStack({
    replicas: 2,
    config: `${registry.block(`logins = "fallback"\n${login('lent/*', true)}${login('unlent/*', false)}`)}${other.block()}
      ticket-secret = "shared-by-both-replicas"
      log { level = "debug" }
      strategy oci {\ndefault-registry = "registry.test"\ngrant-ttl = "${GRANT_TTL_MS}ms"\n}
      opa { policy-file = "./policy.rego" }`,
    files: {
      'policy.rego':
        'package cachew.authz\nallow if not input.repository == "registry.test/acme/forbidden"\nlend := true\n',
    },
  });
  registry.private.set('acme/secret', ['alice']);
  secret = await registry.push('acme/secret', 'v1');
  await registry.push('acme/open', 'v1');
});

afterEach(() => {
  registry.intercept = undefined;
  other.intercept = undefined;
});

after(() => Promise.all([stack.close(), registry.close(), other.close()]));

async function tokenFor(scope, login, more = '') {
  const headers = login ? { authorization: login } : {};
  const { token } = JSON.parse((await stack.request(`/v2/_cachew/token?scope=${scope}${more}`, { headers })).text);
  issued.push(token);
  return { authorization: `Bearer ${token}`, accept: ACCEPT };
}

async function assertHidden(path, sizeBytes, status, options = {}) {
  for (const more of [{}, { method: 'HEAD' }, { headers: { range: 'bytes=0-0' } }]) {
    const answer = await pull(stack, path, { ...options, ...more });
    assert.equal(answer.status, status, path);
    assert.doesNotMatch(JSON.stringify(answer.headers) + answer.text, new RegExp(`\\b${sizeBytes}\\b`));
  }
}

describe('a private image', () => {
  it('stays hidden under its own name and under a public one, during its download and after', async () => {
    const bytes = randomBytes(1_234_567);
    const digest = await registry.pushBlob('acme/secret', bytes);
    const [begun, finish] = [deferred(), deferred()];
    registry.intercept = async (incoming, response, forward) => {
      const token = incoming.headers.authorization?.split('.')[1];
      const isAlices = token && JSON.parse(Buffer.from(token, 'base64url').toString()).sub === 'alice';
      if (!isAlices || incoming.method !== 'GET') return forward();
      response.writeHead(200, { 'content-length': bytes.length }).write(bytes.subarray(0, 500_000), begun.resolve);
      await finish.promise;
      response.end(bytes.subarray(500_000));
    };
    const pulled = pull(stack, `/v2/acme/secret/blobs/${digest}`, { login: alice });
    const check = async () => {
      for (const login of [undefined, bob, basic('alice', 'wrong')]) {
        await assertHidden(`/v2/acme/open/blobs/${digest}`, bytes.length, 404, { login });
        await assertHidden(`/v2/acme/secret/blobs/${digest}`, bytes.length, 401, { login });
      }
    };
    await begun.promise;
    await check();
    finish.resolve();
    assert.ok((await pulled).body.equals(bytes));
    await check();
  });

  it('hides its tags and manifests too', async () => {
    assert.deepEqual((await pull(stack, '/v2/acme/secret/manifests/v1', { login: alice })).body, secret.bytes);
    for (const rest of ['manifests/v1', `manifests/${secret.digest}`, 'tags/list'])
      await assertHidden(`/v2/acme/secret/${rest}`, secret.bytes.length, 401, { login: bob });
    await assertHidden(`/v2/acme/open/manifests/${secret.digest}`, secret.bytes.length, 404);
  });

  it('is not given to another registry that claims to have its digest', async () => {
    const { digest, bytes } = secret.layers[0];
    await pull(stack, `/v2/acme/secret/blobs/${digest}`, { login: alice });
    other.intercept = (_, response) => response.writeHead(200).end(Buffer.alloc(bytes.length));
    // Both replicas are asked, whichever holds the blob.
    for (const name of 'abcdefgh') {
      const got = await pull(stack, `/v2/basic.test/${name}/blobs/${digest}`).catch(() => undefined);
      assert.notEqual(got?.status, 200);
    }
  });

  it('is not opened by a login page that answers 200', async () => {
    const { digest, bytes } = secret.layers[0];
    await pull(stack, `/v2/acme/secret/blobs/${digest}`, { login: alice });
    registry.intercept = (incoming, response, forward) =>
      incoming.url.startsWith('/token')
        ? forward()
        : response.writeHead(200, { 'content-type': 'text/html' }).end('Log in');
    for (let round = 0; round < 2; round++)
      assert.ok(!(await pull(stack, `/v2/acme/secret/blobs/${digest}`)).body.equals(bytes));
  });

  it('is refused within grant-ttl of a revocation, though the tokens are still good', async () => {
    registry.private.set('acme/revoked', ['bob']);
    const path = `/v2/acme/revoked/blobs/${await registry.pushBlob('acme/revoked', randomBytes(100))}`;
    const headers = await tokenFor('repository:acme/revoked:pull', bob);
    assert.equal((await stack.request(path, { headers })).status, 200);
    registry.private.set('acme/revoked', []);
    await sleep(GRANT_TTL_MS);
    assert.equal((await stack.request(path, { headers })).status, 401);
  });

  it('is read with a token from the registry itself, a password sent directly, or either OAuth 2 form', async () => {
    const scope = 'repository:acme/secret:pull';
    const tokenIn = ({ text }) => `Bearer ${JSON.parse(text).access_token}`;
    const post = (form) =>
      stack.request('/v2/_cachew/token', { method: 'POST', body: `${new URLSearchParams({ scope, ...form })}` });
    for (const authorization of [
      tokenIn(await request(registry.url, `/token?scope=${scope}`, { headers: { authorization: alice } })),
      alice,
      tokenIn(await post({ grant_type: 'password', username: 'alice', password: 'alice-secret' })),
      tokenIn(await post({ grant_type: 'refresh_token', refresh_token: 'alice:alice-secret' })),
    ]) {
      const answer = await stack.request('/v2/acme/secret/manifests/v1', {
        headers: { authorization, accept: ACCEPT },
      });
      assert.deepEqual(answer.body, secret.bytes);
    }
  });

  it('is read from a registry that takes passwords alone', async () => {
    const image = await other.push('acme/app', 'v1');
    const path = '/v2/basic.test/acme/app/manifests/v1';
    assert.deepEqual((await pull(stack, path, { login: alice })).body, image.bytes);
    for (const login of [undefined, basic('alice', 'wrong')])
      await assertHidden(path, image.bytes.length, 401, { login });
  });
});

describe('a login', () => {
  const sentTo = ({ requests }, login) => requests.some(({ headers }) => headers.authorization === login);

  it('that nobody knows still pulls a public image, and is sent nowhere', async () => {
    const stranger = basic('stranger', 'stranger-secret');
    const headers = await tokenFor('repository:acme/open:pull', stranger);
    assert.equal((await stack.request('/v2/acme/open/manifests/v1', { headers })).status, 200);
    assert.deepEqual([sentTo(registry, stranger), sentTo(other, stranger)], [false, false]);
    assert.equal((await stack.request('/v2/acme/open/manifests/absent', { headers })).status, 404);
  });

  it('is used only for the registry, repository and action that its token was asked for', async () => {
    other.drain();
    const headers = await tokenFor('repository:acme/app:pull', alice, '&service=registry.test');
    for (const path of [
      'basic.test/acme/app/manifests/v1',
      'acme/app/manifests/v1?ns=basic.test',
      'acme/secret/tags/list',
    ]) {
      const answer = await stack.request(`/v2/${path}`, { headers });
      assert.match(answer.headers['www-authenticate'], /error="insufficient_scope"/);
    }
    assert.equal(sentTo(other, alice), false);
    assert.equal((await stack.request('/v2/acme/app/blobs/uploads/', { method: 'POST', headers })).status, 401);
  });

  it('for the registry in ns is not sent to another that the name begins with', async () => {
    other.drain();
    const path = '/v2/basic.test/acme/app/manifests/v1?ns=docker.io';
    const { status, text } = await pull(stack, path, { login: alice });
    assert.equal(status, 401);
    assert.match(text, /your login was not sent there, since it may be meant for docker.io/);
    assert.ok(other.requests.length > 0);
    assert.deepEqual(
      other.requests.filter(({ headers }) => headers.authorization),
      [],
    );
  });

  it('is not sent to a token service on a foreign host', async () => {
    other.intercept = (_, response) =>
      response
        .writeHead(401, {
          'www-authenticate': `Bearer realm="${registry.url.replace('127.0.0.1', 'localhost')}/token"`,
        })
        .end();
    registry.drain();
    const answer = await stack.request('/v2/basic.test/acme/app/blobs/uploads/', {
      method: 'POST',
      headers: { authorization: alice },
    });
    assert.deepEqual([answer.status, registry.requests], [403, []]);
    assert.match(answer.text, /wants logins sent to http:\/\/localhost/);
  });

  it('counts for nothing in a token that was changed', async () => {
    const { authorization } = await tokenFor('repository:acme/secret:pull', alice);
    const headers = { authorization: `${authorization.slice(0, -8)}AAAAAAAA`, accept: ACCEPT };
    const refused = await stack.request('/v2/acme/secret/manifests/v1', { headers });
    assert.match(refused.headers['www-authenticate'], /error="invalid_token"/);
    assert.equal((await stack.request('/v2/acme/open/manifests/v1', { headers })).status, 200);
  });

  it('is in a token that every replica takes', async () => {
    const headers = await tokenFor('repository:acme/secret:pull', alice);
    for (let round = 0; round < 6; round++) assert.equal((await stack.request('/v2/', { headers })).status, 200);
    await eventually(() => stack.replicas.every(({ output }) => /"path":"\/v2\/".*"status":200/.test(output)));
  });
});

describe("the operator's login", () => {
  it('is lent for listed repositories to callers who bring none, and never for a push', async () => {
    for (const name of ['lent/app', 'unlent/app', 'acme/unlisted']) registry.private.set(name, ['operator']);
    const [image] = await Promise.all(
      ['lent/app', 'unlent/app', 'acme/unlisted'].map((name) => registry.push(name, 'v1')),
    );
    const path = '/v2/lent/app/manifests/v1';
    const skopeosHeader = { 'docker-distribution-api-version': 'registry/2.0' };
    assert.deepEqual((await pull(stack, path, { headers: skopeosHeader })).body, image.bytes);
    assert.equal((await pull(stack, `/v2/lent/app/blobs/${image.layers[0].digest}`)).status, 200);
    assert.equal((await pull(stack, path, { headers: { authorization: bob } })).status, 401);
    for (const name of ['unlent/app', 'acme/unlisted'])
      assert.equal((await pull(stack, `/v2/${name}/manifests/v1`)).status, 401);
    const put = { method: 'PUT', headers: { 'content-type': MANIFEST }, body: image.bytes };
    assert.equal((await pull(stack, '/v2/lent/app/manifests/v2', put)).status, 401);
  });
});

describe('the policy', () => {
  it('sees one name for a repository, however it is addressed', async () => {
    registry.drain();
    for (const [path, headers] of [
      ['/v2/acme/forbidden/tags/list'],
      ['/v2/registry.test/acme/forbidden/tags/list'],
      [`/v2/${registry.host}/acme/forbidden/tags/list`],
      ['/v2/acme/%66orbidden/tags/list?ns=Registry.Test'],
      ['/v2/acme/forbidden/tags/list', { host: 'registry.test' }],
    ]) {
      const { status, text } = await stack.request(path, { headers });
      assert.deepEqual([status, JSON.parse(text).errors[0].code], [403, 'DENIED'], path);
    }
    assert.deepEqual(registry.drain(), []);
  });
});

describe('after all that', () => {
  it('no password or token is in the log or on the disk', async () => {
    await Promise.all(stack.replicas.map((replica) => replica.stop('SIGTERM')));
    const files = stack.replicas.flatMap(({ state }) =>
      readdirSync(state, { recursive: true, withFileTypes: true }).filter((entry) => entry.isFile()),
    );
    assert.ok(files.length > 5);
    const kept = files.map(({ parentPath, name }) => readFileSync(join(parentPath, name), 'latin1'));
    const everything = [...kept, ...stack.replicas.map(({ output }) => output)].join();
    const passwords = ['alice', 'bob', 'stranger', 'operator'].flatMap((user) => [
      `${user}-secret`,
      btoa(`${user}:${user}-secret`),
    ]);
    for (const text of [...passwords, ...issued, 'eyJ0eXAi']) assert.ok(!everything.includes(text), text);
  });
});
