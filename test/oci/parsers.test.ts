import assert from 'node:assert/strict';
import { describe, it } from 'node:test';
import fc from 'fast-check';
import { parseConfig } from '../../src/config/load.ts';
import { Origins } from '../../src/origin/origins.ts';
import { callerOf, TOKEN_PREFIX } from '../../src/protocols/oci/caller.ts';
import { formatBearerChallenge, parseChallenge } from '../../src/protocols/oci/challenge.ts';
import { isRepositoryName, parseApiPath } from '../../src/protocols/oci/endpoint.ts';
import { locateImage, purgeScopeOfImage } from '../../src/protocols/oci/location.ts';
import { isNeighbour } from '../../src/protocols/oci/realm.ts';
import { TokenCipher } from '../../src/protocols/oci/token-cipher.ts';

const seeded = { seed: 9, numRuns: 300 };
const configOf = (text) => parseConfig(text, 'test.hcl', {}).config;
const config = configOf('origin "nexus.test" { url = "https://inside.test/repository/images" }');
const context = { config, origins: new Origins(config.origins) };

describe('API paths', () => {
  const names = fc.array(fc.constantFrom('blobs', 'manifests', 'tags', 'list', 'uploads', 'referrers', 'a.b'), {
    minLength: 1,
  });
  const digest = `sha256:${'0'.repeat(64)}`;

  it('are read from the right, whatever the repository is called', () => {
    const endings = fc.constantFrom(
      [['manifests', 'blobs'], 'tag'],
      [['manifests', digest], 'manifests'],
      [['blobs', digest], 'blobs'],
      [['blobs', 'blake3:00'], 'unverifiable'],
      [['blobs', 'uploads', ''], 'upload'],
      [['tags', 'list'], 'listing'],
      [['referrers', digest], 'listing'],
    );
    const property = fc.property(names, endings, (name, [rest, kind]) => {
      const path = parseApiPath([...name, ...rest]);
      assert.deepEqual([path.clientName, path.endpoint.kind], [name.join('/'), kind]);
    });
    fc.assert(property, seeded);
  });

  it('lose no segment, whatever they hold', () => {
    const segments = fc.array(fc.oneof(fc.string(), fc.constantFrom('blobs', 'manifests', 'uploads', '_catalog')));
    const property = fc.property(segments, (sent) => {
      const path = parseApiPath(sent);
      if (path) assert.equal([path.clientName, ...path.rest].join('/'), sent.join('/'));
    });
    fc.assert(property, seeded);
  });

  it('take the names that the specification allows', () => {
    for (const name of ['a', 'a__b/c---d', 'a.b_c/0']) assert.ok(isRepositoryName(name), name);
    for (const name of ['', 'A', 'a___b', 'a/', '-a', 'a..b', `${'a'.repeat(1000)}!`])
      assert.ok(!isRepositoryName(name), name);
  });
});

describe('image names', () => {
  it('keep a dotted first segment when ns names the registry', () => {
    const { scope } = locateImage('google.com/sdk', { namespace: context.origins.byHost('gcr.io') }, context);
    assert.equal(scope, 'gcr.io/google.com/sdk');
  });

  it('give the scope that a purge erases', () => {
    const digest = `sha256:${'a'.repeat(64)}`;
    for (const [reference, scope] of [
      ['alpine', 'docker.io/library/alpine'],
      ['alpine:3.20', 'docker.io/library/alpine'],
      ['docker.io/library/alpine:3', 'docker.io/library/alpine'],
      [`docker://index.docker.io/alpine:3@${digest}`, 'docker.io/library/alpine'],
      ['github/super-linter', 'docker.io/github/super-linter'],
      ['localhost:5000/app:v1', 'localhost:5000/app'],
      ['https://registry-1.docker.io/v2/library/alpine/manifests/3', 'docker.io/library/alpine'],
      [`https://ghcr.io/v2/acme/app/blobs/${digest}`, 'ghcr.io/acme/app'],
      ['https://ghcr.io/v2/acme/app/', 'ghcr.io/acme/app'],
      ['https://inside.test/repository/images/v2/app/tags/list', 'nexus.test/app'],
      ['https://github.com/acme/app', undefined],
      ['Not An Image', undefined],
      ['', undefined],
    ])
      assert.equal(purgeScopeOfImage(reference, context), scope, reference);
  });
});

describe('challenges', () => {
  it('are read back as they were written', () => {
    const value = fc.string({ minLength: 1 });
    const property = fc.property(fc.record({ realm: value, service: value, scope: value }), (parameters) => {
      assert.deepEqual(parseChallenge(formatBearerChallenge(parameters)), { scheme: 'bearer', ...parameters });
    });
    fc.assert(property, seeded);
  });

  it('prefer a token, wherever it stands', () => {
    const bearer = { scheme: 'bearer', realm: 'https://a.test/t', service: 'a' };
    assert.deepEqual(parseChallenge('Basic realm="x, Bearer", BEARER Realm = "https://a.test/t", service=a'), bearer);
    assert.deepEqual(parseChallenge('Bearer realm="https://a.test/t",service="a"\nBasic realm="x"'), bearer);
    assert.deepEqual(parseChallenge('Negotiate abc==, basic realm="x"'), { scheme: 'basic' });
    assert.equal(parseChallenge('Bearer'), undefined);
  });

  it("may name a token service under the registry's own domain", () => {
    for (const [registry, realm, trusted] of [
      ['registry-1.docker.io', 'auth.docker.io', true],
      ['registry.gitlab.com', 'gitlab.com', true],
      ['quay.io', 'auth.quay.io', true],
      ['quay.io', 'other.io', false],
      ['quay.io', 'notquay.io', false],
      ['acme.co.uk', 'other.co.uk', false],
      ['a.herokuapp.com', 'b.herokuapp.com', false],
      ['a.herokuapp.com', 'herokuapp.com', false],
      ['a.herokuapp.com', 'a.herokuapp.com', true],
      ['a.github.io', 'b.github.io', false],
      ['registry.abc.de', 'auth.abc.de', true],
      ['registry', 'auth', false],
      ['10.0.0.1', '11.0.0.1', false],
      ['[::1]', '[::2]', false],
    ])
      assert.equal(isNeighbour(registry, realm), trusted, `${registry} ${realm}`);
  });
});

describe('tokens', () => {
  const login = { kind: 'basic', value: 'Basic c2VjcmV0' };
  const claims = { login, rights: [['a.test/app', 'pull']], expiresAtMs: Date.now() + 600_000 };
  const tokens = new TokenCipher(['old'], TOKEN_PREFIX);

  it('outlast a rotation of the secret, but not its removal or their time', () => {
    const loginIn = (token, secrets) =>
      callerOf(`Bearer ${token}`, new TokenCipher(secrets, TOKEN_PREFIX)).loginFor('a.test/app', 'pull');
    assert.deepEqual(loginIn(tokens.close(claims), ['new', 'old']), login);
    assert.equal(loginIn(tokens.close(claims), ['new']), undefined);
    assert.equal(loginIn(tokens.close({ ...claims, expiresAtMs: Date.now() - 1 }), ['old']), undefined);
  });

  it('do not open with any byte changed, or cut anywhere', () => {
    const bytes = Buffer.from(tokens.close(claims).slice(TOKEN_PREFIX.length), 'base64url');
    assert.ok(!bytes.includes('c2VjcmV0'));
    for (let at = 0; at < bytes.length; at++) {
      for (const bent of [bytes.subarray(0, at), Buffer.from(bytes.with(at, bytes[at] ^ 1))])
        assert.equal(tokens.open(TOKEN_PREFIX + bent.toString('base64url')), undefined);
    }
  });
});

describe('strategy oci', () => {
  it('has defaults, and names a bad value', () => {
    assert.deepEqual(config.oci, { tagMaxAge: 0, grantTtl: 60_000, defaultRegistry: 'docker.io' });
    assert.throws(() => configOf('strategy oci { default-registry = "https://ghcr.io" }'), /test.hcl:1: .*host name/);
    assert.throws(() => configOf('strategy oci { tag-max-age = 5 }'), /test.hcl:1: .*duration/);
  });
});
