import assert from 'node:assert/strict';
import { after, before, describe, it } from 'node:test';
import { basic } from '../support/http.ts';
import { MANIFEST, pull, startRegistry } from '../support/registry.ts';
import { startStack } from '../support/stack.ts';

const login = basic('alice', 'alice-secret');
let registry;
let stack;
let secret;

before(async () => {
  registry = await startRegistry();
  const origins = ['never', 'first'].map((logins) => registry.block(`logins = "${logins}"`, `${logins}.test`));
  stack = await startStack({
    config: `${registry.block('', 'docker.io')}${origins.join('')}unlisted-origins = "deny"`,
  });
  registry.private.set('acme/secret', ['alice']);
  secret = await registry.push('acme/secret', 'v1');
});

after(() => Promise.all([stack.close(), registry.close()]));

const received = (text) => registry.requests.some(({ headers }) => Object.values(headers).includes(text));

describe('a login for the cache', () => {
  for (const [where, prefix, words] of [
    ['default-registry, for a name with no host', '', /name has no host; put docker.io\/ before it/],
    ['an origin with logins = "never"', 'never.test/', /logins = \\"never\\"/],
  ]) {
    it(`never reaches ${where}`, async () => {
      await registry.push('acme/open', 'v1');
      registry.drain();
      const path = `/v2/${prefix}acme/secret/manifests/v1`;
      const push = { method: 'PUT', headers: { 'content-type': MANIFEST }, body: secret.bytes, login };
      for (const options of [{ login }, { headers: { authorization: login, 'x-session-id': 's3ssion' } }]) {
        const { status, text } = await pull(stack, path, options);
        assert.equal(status, 401);
        assert.match(text, words);
      }
      assert.equal((await pull(stack, path, push)).status, 401);
      const open = await pull(stack, `/v2/${prefix}acme/open/manifests/v1`, { headers: { authorization: login } });
      assert.equal(open.status, 200);
      assert.deepEqual([received(login), received('s3ssion')], [false, false]);
    });
  }

  it('reaches default-registry once the client names it, and any origin in place', async () => {
    for (const [path, headers] of [
      ['/v2/docker.io/acme/secret/manifests/v1'],
      ['/v2/acme/secret/manifests/v1?ns=docker.io'],
      ['/v2/acme/secret/manifests/v1', { host: 'never.test' }],
    ])
      assert.deepEqual((await pull(stack, path, { login, headers })).body, secret.bytes, path);
  });

  it('spends none of the anonymous quota with logins = "first", and a wrong one still pulls what is public', async () => {
    const image = await registry.push('acme/paid', 'v1');
    const ask = (rest, authorization) =>
      pull(stack, `/v2/first.test/acme/paid/${rest}`, { headers: { authorization } });
    registry.drain();
    for (const rest of ['manifests/v1', `blobs/${image.layers[0].digest}`])
      assert.equal((await ask(rest, login)).status, 200);
    const users = registry.requests
      .filter(({ url }) => url.includes('/paid/'))
      .map(({ headers }) => JSON.parse(Buffer.from(headers.authorization.split('.')[1], 'base64url').toString()).sub);
    assert.deepEqual(users, ['alice', 'alice', 'alice']);
    assert.deepEqual((await ask('manifests/v1', basic('alice', 'wrong'))).body, image.bytes);
  });
});
