import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { connect } from 'node:net';
import { after, before, it } from 'node:test';
import { setTimeout as sleep } from 'node:timers/promises';
import { MIB } from '../../src/base/units.ts';
import { everythingKept, sha256 } from '../downloads/support.ts';
import { watchArrivals } from '../support/arrivals.ts';
import { eventually } from '../support/scratch.ts';
import { startStack } from '../support/stack.ts';

let stack;

before(async () => {
  const tiers = 'cache memory { limit-mb = 16 }\ncache disk {\n limit-mb = 64\n max-ttl = "24h"\n}';
  stack = await startStack({ config: tiers });
});

after(() => stack.close());

const ask = (method, name, options = {}) => stack.request(`/api/v1/object/${name}`, { method, ...options });
const put = (name, body, headers = {}, options = {}) => ask('POST', name, { body, headers, ...options });

for (const size of [0, 10, 3 * MIB]) {
  it(`stores, describes, serves and deletes ${size} bytes, as Block's client asks`, async () => {
    const body = randomBytes(size);
    const name = `builds/${sha256(`key/${size}`)}`;
    const described = { 'content-disposition': 'attachment; filename="a.bin"', 'x-build': '7' };
    assert.equal((await ask('GET', name)).status, 404);
    assert.equal(
      (await put(name, body, { ...described, 'transfer-encoding': 'chunked', 'time-to-live': '10m0s' })).status,
      200,
    );
    assert.equal((await ask('POST', `${name}/invalidate`)).status, 200);
    const [got, head] = [await ask('GET', `builds/key%2F${size}`), await ask('HEAD', name)];
    assert.ok(got.body.equals(body));
    for (const { status, headers } of [got, head]) {
      assert.deepEqual([status, headers['content-length'], headers['accept-ranges']], [200, String(size), 'bytes']);
      for (const header in described) assert.equal(headers[header], described[header]);
      assert.equal(headers.etag, got.headers.etag);
      assert.equal(Date.parse(headers.expires) - Date.parse(headers['last-modified']), 600_000);
    }
    assert.deepEqual([(await ask('DELETE', name)).status, (await ask('DELETE', name)).status], [200, 404]);
    assert.equal((await ask('HEAD', name)).status, 404);
  });
}

it('serves ranges, and refuses one of a replaced object', async () => {
  const { etag } = (await put('ranges/a', '0123456789')).headers;
  const headers = { range: 'bytes=2-4', 'if-match': etag };
  assert.equal((await ask('GET', 'ranges/a', { headers })).text, '234');
  assert.equal((await ask('GET', 'ranges/a', { headers: { 'if-none-match': etag } })).status, 304);
  await put('ranges/a', 'abcdefghij');
  assert.equal((await ask('GET', 'ranges/a', { headers })).status, 412);
  await put('ranges/a', 'own', { etag: '"mine"' });
  assert.equal((await ask('GET', 'ranges/a')).headers.etag, '"mine"');
});

it("keeps none of the uploader's credentials, and lets no upload run as a page", async () => {
  const secrets = {
    authorization: 'Bearer s3cret',
    cookie: 'a=s3cret',
    'x-api-key': 's3cret',
    'set-cookie': 'a=s3cret',
  };
  await put('kept/a', '<script></script>', {
    ...secrets,
    'content-type': 'text/html',
    'content-security-policy': 'default-src *',
  });
  const { headers } = await ask('GET', 'kept/a');
  assert.equal(headers['content-security-policy'], 'sandbox');
  assert.doesNotMatch(JSON.stringify(headers) + everythingKept(stack), /s3cret/);
});

for (const [kind, framing] of [
  ['a length', 'Content-Length: 100\r\n\r\n'],
  ['chunks', 'Transfer-Encoding: chunked\r\n\r\n4\r\n'],
]) {
  it(`an upload with ${kind} that is cut short stores nothing, and spares the older object`, async () => {
    const [fresh, older] = [`cut/new-${kind.length}`, `cut/old-${kind.length}`];
    await put(older, 'older');
    for (const name of [fresh, older]) {
      const path = `/api/v1/object/${name}`;
      const arrived = await watchArrivals(stack);
      const socket = connect(stack.port, '127.0.0.1').resume();
      socket.write(`POST ${path} HTTP/1.1\r\nHost: localhost\r\n${framing}half\r\n`);
      await arrived(1);
      socket.destroy();
      await eventually(() =>
        stack.logs().some((line) => line.path === path && line.method === 'POST' && line.status !== 200),
      );
    }
    assert.equal((await ask('GET', fresh)).status, 404);
    assert.equal((await ask('GET', older)).text, 'older');
  });
}

it('forgets an object after its TTL', async () => {
  await put('ttl/a', 'brief', { 'time-to-live': '100ms' });
  await sleep(150);
  assert.equal((await ask('GET', 'ttl/a')).status, 404);
});

for (const [name, headers, status, words] of [
  ['ttl/b', { 'time-to-live': '25h' }, 400, /25h is longer than this cache's max-ttl of 86400s/],
  ['ttl/b', { 'time-to-live': '-1h' }, 400, /must be a duration/],
  ['ttl/b', { 'time-to-live': '3600' }, 400, /must be a duration/],
  ['_bad/b', {}, 400, /a namespace must be/],
  ['ok/a/b', {}, 400, /%2F/],
  ['ok/b', { etag: 'bare' }, 400, /double quotes/],
  ['ok/b', { 'content-range': 'bytes 0-0/5' }, 400, /uploaded whole/],
  ['ok/b', { 'x-label': 'x'.repeat(20_000) }, 431, /headers must fit/],
  ['ok/b', { 'content-length': String(100 * MIB) }, 413, /nothing larger than/],
]) {
  it(`refuses ${name} with ${JSON.stringify(headers).slice(0, 40)}`, async () => {
    const answer = await put(name, 'x', headers);
    assert.equal(answer.status, status);
    assert.match(answer.text, words);
    assert.notEqual((await ask('GET', name)).status, 200);
  });
}

it('another machine neither reads nor writes, nor learns what there is, and is told what it needs', async () => {
  const remote = { localAddress: '127.0.0.2' };
  await put('remote/a', 'x');
  const answers = [
    await put('remote/a', 'y', {}, remote),
    await ask('DELETE', 'remote/a', remote),
    await ask('GET', 'remote/a', remote),
    await ask('GET', 'remote/none', remote),
    await stack.request('/api/v1/namespaces', remote),
  ];
  for (const { status, text } of answers) assert.deepEqual([status, text.includes('need admin-token')], [403, true]);
  assert.equal((await ask('GET', 'remote/a')).text, 'x');
});

it('lists namespaces, counts objects, and keeps them over a restart', async () => {
  const json = async (name) => JSON.parse((await stack.request(`/api/v1/${name}`)).text);
  const earlier = await json('stats');
  await put('Listed/a', randomBytes(MIB));
  const later = await json('stats');
  assert.deepEqual([later.objects - earlier.objects, later.capacity], [1, 64 * MIB]);
  assert.ok(later.size - earlier.size >= MIB);
  assert.equal((await ask('GET', 'listed/a')).status, 404);
  await stack.service.stop();
  await stack.service.start();
  await eventually(async () => (await json('namespaces')).includes('Listed'));
  assert.equal((await ask('GET', 'Listed/a')).body.length, MIB);
  await ask('DELETE', 'Listed/a');
  assert.ok(!(await json('namespaces')).includes('Listed'));
});
