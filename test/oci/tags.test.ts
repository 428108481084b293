import assert from 'node:assert/strict';
import { after, afterEach, before, describe, it } from 'node:test';
import { setTimeout as sleep } from 'node:timers/promises';
import { basic } from '../support/http.ts';
import { ACCEPT, DOCKER_MANIFEST, MANIFEST, makeIndex, pull, startRegistry } from '../support/registry.ts';
import { eventually } from '../support/scratch.ts';
import { startStack } from '../support/stack.ts';

let registry;
let throttled;
/** Every grant has run out by the next request. */
let strict;
let lenient;

const alice = basic('alice', 'alice-secret');
const tagPath = (name, tag = 'prod') => `/v2/registry.test/${name}/manifests/${tag}`;
const digestIn = ({ headers }) => headers['docker-content-digest'];
const codeIn = ({ text }) => JSON.parse(text).errors[0].code;

before(async () => {
  [registry, throttled] = await Promise.all([startRegistry(), startRegistry({ name: 'throttled.test' })]);
  const origins = registry.block() + throttled.block();
  [strict, lenient] = await Promise.all([
    startStack({ config: `${origins}strategy oci { grant-ttl = "0s" }` }),
    startStack({ config: `${origins}stale-if-error = "1h"\nstrategy oci { tag-max-age = "1h" }` }),
  ]);
});

afterEach(() => {
  registry.intercept = undefined;
  registry.drain();
});

after(() => Promise.all([strict, lenient, registry, throttled].map((each) => each.close())));

async function warm(name, stack = strict, options = {}) {
  const image = await registry.push(name, 'prod');
  assert.equal(digestIn(await pull(stack, tagPath(name), options)), image.digest);
  registry.drain();
  return image;
}

describe('a tag', () => {
  it('costs one HEAD while unchanged, and moves at once', async () => {
    const image = await warm('moving');
    const unchanged = await pull(strict, tagPath('moving'));
    assert.deepEqual([unchanged.body, registry.drain()], [image.bytes, ['HEAD /v2/moving/manifests/prod']]);
    assert.match(unchanged.cacheStatus, /detail=unchanged/);
    const next = await registry.push('moving', 'prod');
    assert.deepEqual((await pull(strict, tagPath('moving'))).body, next.bytes);
    assert.deepEqual(registry.drain(), ['HEAD /v2/moving/manifests/prod', `GET /v2/moving/manifests/${next.digest}`]);
  });

  it('answers HEAD with the digest, size and type, and spends no GET', async () => {
    const image = await registry.push('headed', 'prod');
    const { headers } = await pull(strict, tagPath('headed'), { method: 'HEAD' });
    assert.deepEqual(
      [headers['docker-content-digest'], headers['content-length'], headers['content-type']],
      [image.digest, String(image.bytes.length), MANIFEST],
    );
    assert.deepEqual(registry.drain(), ['HEAD /v2/headed/manifests/prod']);
    assert.equal((await pull(strict, tagPath('headed'), { headers: { 'if-none-match': headers.etag } })).status, 304);
    // Neither stack holds this manifest, and the second has never seen its tag.
    for (const stack of [strict, lenient])
      assert.deepEqual((await pull(stack, tagPath('headed', image.digest))).body, image.bytes);
  });

  it('is not asked about within tag-max-age, until a push through the cache', async () => {
    const image = await warm('kept', lenient);
    const next = await registry.push('kept', 'prod');
    const held = await pull(lenient, tagPath('kept'));
    assert.deepEqual([digestIn(held), registry.drain()], [image.digest, []]);
    const put = { method: 'PUT', headers: { 'content-type': MANIFEST }, body: next.bytes };
    assert.equal((await pull(lenient, tagPath('kept'), put)).status, 401);
    assert.equal(digestIn(await pull(lenient, tagPath('kept'))), image.digest);
    const pushed = await pull(lenient, tagPath('kept'), { ...put, login: alice });
    assert.equal(pushed.headers.location, lenient.url + tagPath('kept', next.digest));
    assert.equal(digestIn(await pull(lenient, tagPath('kept'))), next.digest);

    const byDigest = tagPath('kept', next.digest);
    assert.equal((await pull(lenient, byDigest, { method: 'DELETE', login: alice })).status, 202);
    for (const path of [tagPath('kept'), byDigest]) assert.equal((await pull(lenient, path)).status, 404);
  });

  it('moves once tag-max-age has passed', async (t) => {
    const brief = await startStack({ config: `${registry.block()}strategy oci { tag-max-age = "300ms" }` });
    t.after(brief.close);
    await warm('brief', brief);
    const next = await registry.push('brief', 'prod');
    await sleep(300);
    assert.equal(digestIn(await pull(brief, tagPath('brief'))), next.digest);
  });

  it('is kept apart for a client that accepts fewer types, however many lines its Accept has', async () => {
    const index = await registry.push('variants', 'prod', makeIndex());
    const ask = (accept) => pull(lenient, tagPath('variants'), { headers: { accept } });
    assert.equal(digestIn(await ask(ACCEPT.split(', '))), index.digest);
    assert.equal((await ask(DOCKER_MANIFEST)).status, 404);
    assert.equal(digestIn(await ask(`${ACCEPT}, */*`)), index.digest);
    const methods = registry.drain().flatMap((line) => /^(\w+) .*\/prod$/.exec(line)?.[1] ?? []);
    assert.deepEqual(methods, ['HEAD', 'HEAD', 'GET', 'HEAD'], 'the 404 of a HEAD is checked by a GET');
  });

  it('is a 404 once deleted, and does not come back in an outage', async () => {
    const image = await warm('deleted');
    await registry.remove('deleted', image.digest);
    const gone = await pull(strict, tagPath('deleted'));
    assert.deepEqual([gone.status, codeIn(gone)], [404, 'MANIFEST_UNKNOWN']);
    registry.intercept = (_, response) => response.writeHead(503).end();
    assert.equal((await pull(strict, tagPath('deleted'))).status, 503);
  });

  it('is resolved by GET where HEAD names no digest', async () => {
    const image = await registry.push('terse', 'prod');
    registry.intercept = (request, response, forward) =>
      request.method === 'HEAD' ? response.writeHead(200, { 'content-type': MANIFEST }).end() : forward();
    const answer = await pull(strict, tagPath('terse'));
    assert.deepEqual([answer.body, digestIn(answer)], [image.bytes, image.digest]);
    assert.deepEqual(registry.drain(), ['HEAD /v2/terse/manifests/prod', 'GET /v2/terse/manifests/prod']);
  });
});

describe('a listing', () => {
  it('that anyone may read opens no image, at once or in an outage', async () => {
    registry.private.set('listed', ['alice']);
    const image = await warm('listed', lenient, { login: alice });
    const paths = [tagPath('listed'), tagPath('listed', image.digest)];
    const list = async () => {
      registry.intercept = (request, response, forward) =>
        request.url.endsWith('/tags/list') ? response.writeHead(200).end('{"tags":["prod"]}') : forward();
      assert.equal((await pull(lenient, '/v2/registry.test/listed/tags/list')).status, 200);
    };
    for (const path of paths) {
      await list();
      assert.equal((await pull(lenient, path)).status, 401);
      await list();
      registry.intercept = (_, response) => response.writeHead(503).end();
      assert.equal((await pull(lenient, path)).status, 503);
    }
  });

  it('of referrers that the registry lacks costs a pull no further request', async () => {
    const image = await warm('referred', lenient);
    const referrers = `referred/referrers/${image.digest}`;
    assert.equal((await pull(lenient, `/v2/registry.test/${referrers}`)).status, 404);
    assert.equal((await pull(lenient, tagPath('referred', image.digest))).status, 200);
    assert.deepEqual(registry.drain(), [`GET /v2/${referrers}`]);
  });
});

it("a registry's remaining quota is a metric", async () => {
  registry.intercept = (_, response, forward) => {
    response.setHeader('ratelimit-remaining', '76;w=21600');
    return forward();
  };
  await warm('counted');
  const { text } = await strict.request('/metrics');
  assert.match(text, /^cachew_origin_quota_remaining\{origin="registry.test"\} 76$/m);
});

describe('in an outage', () => {
  for (const [outage, intercept] of [
    ['fails', (_, response) => response.writeHead(500).end('<html>')],
    ['hangs up', (request) => request.socket.destroy()],
    ['is silent', () => {}],
  ]) {
    it(`a held public image pulls, labelled stale, when the registry ${outage}`, async () => {
      const name = outage.replace(' ', '-');
      const image = await warm(name);
      const blobPaths = image.blobs.map(({ digest }) => `/v2/registry.test/${name}/blobs/${digest}`);
      for (const path of blobPaths) await pull(strict, path);
      const hung = [];
      registry.intercept = (request, response) => hung.push(request) && intercept(request, response);
      const waitsMs = [];
      for (const path of [tagPath(name), tagPath(name, image.digest), ...blobPaths]) {
        const startedAt = Date.now();
        const { status, cacheStatus } = await pull(strict, path, { headers: { authorization: basic('new', 'comer') } });
        assert.deepEqual([status, /fwd=stale.*origin-outage/.test(cacheStatus)], [200, true], path);
        waitsMs.push(Date.now() - startedAt);
      }
      assert.ok(Math.min(...waitsMs) < 3000, `each request waited out the registry: ${waitsMs}`);
      registry.intercept = undefined;
      for (const { socket } of hung) socket.destroy();
      const next = await registry.push(name, 'prod');
      await eventually(async () => digestIn(await pull(strict, tagPath(name))) === next.digest);
    });
  }

  it('a 429 is obeyed: a held tag is served stale, another gets the 429, and neither is asked again', async () => {
    const image = await throttled.push('app', 'prod');
    const ask = (tag) => pull(strict, `/v2/throttled.test/app/manifests/${tag}`);
    await ask('prod');
    throttled.intercept = (request, response, forward) =>
      request.url.startsWith('/token') ? forward() : response.writeHead(429, { 'retry-after': '600' }).end();
    assert.match((await ask('prod')).cacheStatus, /fwd=stale; fwd-status=429/);
    await ask('other');
    throttled.drain();
    assert.deepEqual((await ask('prod')).body, image.bytes);
    const cold = await ask('other');
    assert.deepEqual([cold.status, codeIn(cold)], [429, 'TOOMANYREQUESTS']);
    assert.ok(Number(cold.headers['retry-after']) > 30);
    assert.deepEqual(throttled.requests, []);
  });

  it("a 429 for one manifest's GET pauses no other image, no tag check and no layer", async () => {
    await warm('bystander');
    const [limited, moved] = [await registry.push('limited', 'prod'), await registry.push('bystander', 'prod')];
    const sibling = await registry.push('limited', 'sibling');
    const refused = `/v2/limited/manifests/${limited.digest}`;
    registry.intercept = (request, response, forward) =>
      request.method === 'GET' && request.url === refused
        ? response.writeHead(429, { 'retry-after': '600' }).end()
        : forward();
    for (const _ of [1, 2]) assert.equal((await pull(strict, tagPath('limited'))).status, 429);
    assert.equal(registry.drain().filter((line) => line === `GET ${refused}`).length, 1);

    assert.deepEqual((await pull(strict, tagPath('bystander'))).body, moved.bytes);
    assert.deepEqual((await pull(strict, tagPath('limited', 'sibling'))).body, sibling.bytes);
    for (const reference of ['prod', limited.digest])
      assert.equal(digestIn(await pull(strict, tagPath('limited', reference), { method: 'HEAD' })), limited.digest);
    const [layer] = limited.layers;
    assert.deepEqual((await pull(strict, `/v2/registry.test/limited/blobs/${layer.digest}`)).body, layer.bytes);
  });

  it('a tag that is known to have moved never gives the old image, though the new one cannot be had', async () => {
    await warm('quota');
    const next = await registry.push('quota', 'prod');
    registry.intercept = (request, response, forward) =>
      request.method === 'GET' && request.url.includes('/manifests/') ? response.writeHead(503).end() : forward();
    assert.equal(digestIn(await pull(strict, tagPath('quota'), { method: 'HEAD' })), next.digest);
    assert.equal((await pull(strict, tagPath('quota'))).status, 503);
    registry.intercept = (_, response) => response.writeHead(503).end();
    assert.equal((await pull(strict, tagPath('quota'))).status, 503);
    registry.intercept = undefined;
    assert.equal(digestIn(await pull(strict, tagPath('quota'))), next.digest);
  });

  it('a private image is served only under stale-if-error, and only to whoever had it', async () => {
    registry.private.set('closed', ['alice']);
    const image = await warm('closed', strict, { login: alice });
    await pull(lenient, tagPath('closed'), { login: alice });
    registry.intercept = (_, response) => response.writeHead(503).end();
    for (const path of [tagPath('closed'), tagPath('closed', image.digest)]) {
      const status = async (stack, headers) => (await pull(stack, path, { headers })).status;
      assert.equal(await status(strict, { authorization: alice }), 503);
      assert.equal(await status(lenient, { authorization: alice }), 200);
      assert.equal(await status(lenient, { authorization: basic('bob', 'bob-secret') }), 503);
      assert.equal(await status(lenient, {}), 503);
    }
  });

  it('an image that was last seen to be private is not served as a public one', async () => {
    const image = await warm('turned');
    registry.private.set('turned', ['alice']);
    assert.equal((await pull(strict, tagPath('turned'), { headers: { authorization: alice } })).status, 200);
    registry.intercept = (_, response) => response.writeHead(503).end();
    for (const path of [tagPath('turned'), tagPath('turned', image.digest)])
      assert.equal((await pull(strict, path)).status, 503);
  });
});
