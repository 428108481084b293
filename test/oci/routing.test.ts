import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { after, afterEach, before, describe, it } from 'node:test';
import { basic, startServer } from '../support/http.ts';
import { digestOf, INDEX, makeImage, pull, startRegistry } from '../support/registry.ts';
import { startStack } from '../support/stack.ts';

const login = basic('alice', 'alice-secret');
let registry;
let hub;
let api;
let stack;

before(async () => {
  [registry, hub] = await Promise.all([startRegistry(), startRegistry({ name: 'docker.io', auth: 'none' })]);
  api = await startServer((request, response) => response.end(`api ${request.url}`));
  const config = `${registry.block()}${hub.block()}origin "api.test" { url = "${api.url}" }\nunlisted-origins = "deny"`;
  stack = await startStack({ config });
});

afterEach(() => {
  registry.intercept = undefined;
});

after(() => Promise.all([stack.close(), registry.close(), hub.close(), api.close()]));

describe('the registry', () => {
  it('is chosen by prefix, by ns, in place or by default', async () => {
    const [ours, official] = [await registry.push('app', 'v1'), await hub.push('library/app', 'v1')];
    for (const [path, image, namespace, headers] of [
      ['/v2/registry.test/app/manifests/v1', ours],
      ['/v2/app/manifests/v1?ns=registry.test', ours, 'registry.test'],
      ['/v2/registry.test/app/manifests/v1?ns=registry.test', ours, 'registry.test'],
      ['/v2/app/manifests/v1', ours, undefined, { host: 'registry.test' }],
      ['/v2/app/manifests/v1', official],
      ['/v2/library/app/manifests/v1?ns=docker.io', official, 'docker.io'],
      ['/v2/index.docker.io/app/manifests/v1', official],
    ]) {
      const answer = await pull(stack, path, { headers });
      assert.deepEqual([answer.body, answer.headers['oci-namespace']], [image.bytes, namespace], path);
    }
    for (const each of [registry, hub]) {
      const asked = each.drain();
      assert.equal(asked.filter((line) => line.startsWith('GET')).length, 1);
      assert.ok(!asked.join().includes('ns='));
    }
  });

  it('is the one in ns, though its repository is named after another', async () => {
    const mirrored = await registry.push('docker.io/acme/twin', 'v1');
    await hub.push('acme/twin', 'v1');
    assert.deepEqual((await pull(stack, '/v2/docker.io/acme/twin/manifests/v1?ns=registry.test')).body, mirrored.bytes);
  });

  it('takes a private pull by ns, whose scope does not name it', async () => {
    registry.private.set('closed', ['alice']);
    const image = await registry.push('closed', 'v1');
    assert.deepEqual((await pull(stack, '/v2/closed/manifests/v1?ns=registry.test', { login })).body, image.bytes);
  });

  it('keeps its own /v2/ in place when it is no registry', async () => {
    for (const path of ['/v2/', '/v2/users', '/v2/Users/tags/list'])
      assert.equal((await stack.request(path, { headers: { host: 'api.test' } })).text, `api ${path}`);
  });
});

describe('a bad request', () => {
  it('gets an error in the JSON that clients print, and reaches no registry', async () => {
    registry.drain();
    hub.drain();
    for (const [path, status, code] of [
      ['/v2/app/blobs/sha256:abc', 400, 'DIGEST_INVALID'],
      ['/v2/app/blobs/latest', 400, 'DIGEST_INVALID'],
      [`/v2/app/manifests/sha256:${'A'.repeat(64)}`, 400, 'DIGEST_INVALID'],
      ['/v2/app/referrers/nonsense', 400, 'DIGEST_INVALID'],
      ['/v2/app/manifests/.hidden', 404, 'MANIFEST_UNKNOWN'],
      ['/v2/App/manifests/v1', 400, 'NAME_INVALID'],
      ['/v2/a%2Fb/manifests/v1', 400, 'UNSUPPORTED'],
      [`/v2/${'a'.repeat(2000)}/manifests/v1`, 400, 'NAME_INVALID'],
      ['/v2/app/manifests/v1?ns=http://registry.test/', 400, 'NAME_INVALID'],
      ['/v2/app/manifests/v1?ns=registry.test&ns=docker.io', 400, 'NAME_INVALID'],
      ['/v2/unlisted.test/app/manifests/v1', 403, 'DENIED'],
      ['/v2/app', 404, 'NAME_UNKNOWN'],
    ]) {
      const answer = await stack.request(path);
      assert.deepEqual([answer.status, JSON.parse(answer.text).errors[0].code], [status, code], path);
    }
    assert.deepEqual([...registry.drain(), ...hub.drain()], []);
  });
});

describe('listings', () => {
  const tags = ['a', 'b', 'c', 'd', 'e'];

  for (const [form, base] of [
    ['a relative', () => '/v2/paged/tags/list'],
    ['a bare', () => ''],
    ['an absolute', () => `${registry.url}/v2/paged/tags/list`],
    ['a public', () => 'https://registry.test/v2/paged/tags/list'],
  ]) {
    it(`page through the cache by ${form} Link`, async () => {
      // Debian's registry does not page tags.
      registry.intercept = (request, response, forward) => {
        if (!request.url.includes('/tags/list')) return forward();
        const asked = new URL(request.url, registry.url).searchParams;
        const page = tags.filter((tag) => tag > (asked.get('last') ?? '')).slice(0, Number(asked.get('n')));
        const link = page.at(-1) !== 'e' && { link: `<${base()}?n=2&last=${page.at(-1)}>; rel="next"` };
        response.writeHead(200, { 'content-type': 'application/json', ...link }).end(JSON.stringify({ tags: page }));
      };
      for (const first of ['/v2/registry.test/paged/tags/list?n=2', '/v2/paged/tags/list?n=2&ns=registry.test']) {
        const found = [];
        for (let next = first; next; ) {
          assert.match(next, /^\/v2\//);
          const page = await pull(stack, next);
          found.push(...JSON.parse(page.text).tags);
          next = /<(.*)>; rel="next"/.exec(page.headers.link ?? '')?.[1];
        }
        assert.deepEqual(found, tags);
      }
    });
  }

  it('keep the filters of referrers, and the 404 of a registry that has none', async () => {
    const path = `/v2/registry.test/app/referrers/${digestOf('subject')}?artifactType=application%2Fsbom%2Bjson`;
    assert.equal((await pull(stack, path)).status, 404);
    const headers = { 'content-type': INDEX, 'oci-filters-applied': 'artifactType' };
    registry.intercept = (request, response, forward) =>
      request.url.includes('/referrers/') ? response.writeHead(200, headers).end(request.url) : forward();
    const answer = await pull(stack, path);
    assert.deepEqual(
      [answer.text, answer.headers['oci-filters-applied']],
      [path.replace('/registry.test', ''), 'artifactType'],
    );
  });

  it('include the catalog', async () => {
    await hub.push('library/listed', 'v1');
    assert.ok(JSON.parse((await pull(stack, '/v2/docker.io/_catalog')).text).repositories.includes('library/listed'));
  });
});

describe('a push', () => {
  const follow = ({ headers }, options, query = '') =>
    pull(stack, headers.location.replace(stack.url, '') + query, { login, ...options });

  for (const elsewhere of [false, true]) {
    it(`uploads in chunks through the cache${elsewhere ? ', also at a path outside the repository' : ''}`, async () => {
      registry.intercept = (request, response, forward) => {
        const writeHead = response.writeHead.bind(response);
        const moved = (location) => location.replace('/v2/chunked/blobs/uploads/', '/sessions/');
        if (elsewhere)
          response.writeHead = (status, headers) =>
            writeHead(status, headers?.location ? { ...headers, location: moved(headers.location) } : headers);
        request.url = request.url.replace('/sessions/', '/v2/chunked/blobs/uploads/');
        return forward();
      };
      const bytes = randomBytes(300_000);
      const begun = await pull(stack, '/v2/chunked/blobs/uploads/?ns=registry.test', { method: 'POST', login });
      const { token } = JSON.parse(
        (
          await stack.request('/v2/_cachew/token?service=registry.test&scope=repository:chunked:push', {
            headers: { authorization: login },
          })
        ).text,
      );
      const headers = { authorization: `Bearer ${token}` };
      const patched = await follow(begun, { method: 'PATCH', headers, body: bytes.subarray(0, 200_000) });
      const last = { method: 'PUT', headers, body: bytes.subarray(200_000) };
      const done = await follow(patched, last, `&digest=${digestOf(bytes)}`);
      assert.equal(done.status, 201);
      assert.ok((await follow(done, {})).body.equals(bytes));
    });
  }

  it("asks the registry whether it has a blob, and never takes the cache's word", async () => {
    const path = `/v2/registry.test/collected/blobs/${await registry.pushBlob('collected', randomBytes(10))}`;
    const scope = 'repository:registry.test/collected:pull,push';
    const { token } = JSON.parse((await stack.request(`/v2/_cachew/token?scope=${scope}`)).text);
    for (const headers of [{}, { authorization: `Bearer ${token}` }]) {
      registry.intercept = undefined;
      assert.equal((await pull(stack, path)).status, 200);
      registry.intercept = (request, response, forward) =>
        request.url.includes('/blobs/') ? response.writeHead(404).end() : forward();
      assert.equal((await stack.request(path, { method: 'HEAD', headers })).status, 404);
    }
  });

  it('mounts from a repository only with a token that was asked for both', async () => {
    const digest = await registry.pushBlob('source', randomBytes(10));
    const path = `/v2/registry.test/target/blobs/uploads/?mount=${digest}&from=registry.test/source`;
    const issued = await stack.request('/v2/_cachew/token?scope=repository:registry.test/target:push', {
      headers: { authorization: login },
    });
    const headers = { authorization: `Bearer ${JSON.parse(issued.text).token}` };
    const refused = await stack.request(path, { method: 'POST', headers });
    assert.match(refused.headers['www-authenticate'], /target:pull,push repository:registry.test\/source:pull"/);
    assert.equal((await pull(stack, path, { method: 'POST', login })).status, 201);
  });

  it('mounts nothing from another registry', async () => {
    const { digest } = makeImage().layers[0];
    registry.drain();
    const path = `/v2/registry.test/app/blobs/uploads/?mount=${digest}&from=docker.io/library/app`;
    assert.equal((await pull(stack, path, { method: 'POST', headers: { authorization: login } })).status, 202);
    assert.deepEqual(registry.drain(), ['POST /v2/app/blobs/uploads/']);
  });

  it('is refused to a remote client by the default policy, which lets it get a token and pull', async () => {
    const remote = { localAddress: '127.0.0.2' };
    const refused = await stack.request('/v2/registry.test/app/blobs/uploads/', { method: 'POST', ...remote });
    assert.deepEqual([refused.status, /Push to registry.test\/app instead/.test(refused.text)], [403, true]);
    const token = await stack.request('/v2/_cachew/token', { method: 'POST', body: 'grant_type=password', ...remote });
    assert.equal(token.status, 200);
    assert.equal((await pull(stack, '/v2/registry.test/app/manifests/v1', remote)).status, 200);
  });
});
