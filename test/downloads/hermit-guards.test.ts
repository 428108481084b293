import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { describe, it } from 'node:test';
import { MIB } from '../../src/base/units.ts';
import { eventually } from '../support/scratch.ts';
import { forGit, get, HOUR, LARGE, origin, stack, storage, unlisted } from './hermit-stack.ts';
import { everythingKept, sendFile, sha256 } from './support.ts';

describe('never short', () => {
  const cutAfter = (response, headers) =>
    response.writeHead(200, { ...HOUR, ...headers }).write(LARGE.subarray(0, 2 * MIB), () => response.socket.end());

  for (const [name, length] of [
    ['a length', { 'content-length': LARGE.length }],
    ['chunks', {}],
  ]) {
    it(`resumes a cut download with ${name}`, async () => {
      const path = `/resumed-${name.length}`;
      origin.on(path, (incoming, response) =>
        incoming.headers.range
          ? sendFile(incoming, response, LARGE, { etag: '"v"' })
          : cutAfter(response, { ...length, etag: '"v"' }),
      );
      assert.ok((await get(path)).body.equals(LARGE));
      assert.ok((await get(path)).body.equals(LARGE));
      assert.deepEqual(
        origin.seen(path).map(({ headers }) => headers['if-range']),
        [undefined, '"v"'],
      );
    });

    it(`stores nothing of a cut download with ${name} that cannot resume`, async () => {
      const path = `/cut-${name.length}`;
      origin.on(path, (_, response) => cutAfter(response, length));
      await assert.rejects(get(path));
      origin.file(path, LARGE, HOUR);
      assert.ok((await get(path)).body.equals(LARGE));
    });
  }

  it('joins no two files when a redirect moves during a cut, though their ETags and sizes agree', async () => {
    const other = randomBytes(LARGE.length);
    storage.file('/second', other, { etag: '"v"' });
    storage.on('/first', (_, response) => {
      origin.status('/moving', 302, { location: `${storage.url}/second` });
      cutAfter(response, { 'content-length': LARGE.length, etag: '"v"' });
    });
    origin.status('/moving', 302, { location: `${storage.url}/first` });
    await assert.rejects(get('/moving'));
    assert.ok((await get('/moving')).body.equals(other));
  });

  it('stores nothing that ends only with its connection', async () => {
    origin.on('/unframed', ({ socket }) =>
      socket.end('HTTP/1.1 200 OK\r\nCache-Control: max-age=3600\r\nConnection: close\r\n\r\nhalf'),
    );
    assert.match((await get('/unframed')).cacheStatus, /detail=no-length/);
    origin.file('/unframed', 'half and half');
    assert.equal((await get('/unframed')).text, 'half and half');
  });

  it('breaks a download that has not the checksum that its origin stated', async () => {
    const flipped = Buffer.from(LARGE);
    flipped[MIB] ^= 1;
    const headers = { ...HOUR, 'x-checksum-sha256': sha256(LARGE) };
    origin.file('/flipped', flipped, headers);
    await assert.rejects(get('/flipped'));
    origin.file('/flipped', LARGE, headers);
    assert.ok((await get('/flipped')).body.equals(LARGE));
  });
});

describe('where it goes', () => {
  it('never reaches a loopback server that is no listed origin, directly or by redirect', async () => {
    unlisted.file('/secret', 'secret');
    for (const host of ['127.0.0.1', 'localhost']) {
      origin.status('/bounce', 302, { location: `http://${host}:${unlisted.port}/secret` });
      for (const path of [`/hermit/${host}:${unlisted.port}/secret`, '/hermit/files.test/bounce']) {
        const answer = await stack.request(path);
        assert.equal(answer.status, 403, path);
        assert.match(answer.cacheStatus, /private-address/);
      }
    }
    assert.deepEqual(unlisted.requests, []);
  });

  it('opens no path of a private origin that is only listed, by its name, its address or a redirect', async () => {
    forGit.file('/admin/keys', 'secret');
    origin.status('/inward', 302, { location: `${forGit.url}/admin/keys` });
    for (const path of ['git.test/admin/keys', `127.0.0.1:${forGit.port}/admin/keys`, 'files.test/inward']) {
      const { status, text } = await stack.request(`/hermit/${path}`);
      assert.deepEqual([status, /origin block with hermit = true/.test(text)], [403, true], path);
    }
    assert.deepEqual(forGit.requests, []);
  });

  it('stops credentials at a redirect, and keeps neither them nor a signature', async () => {
    storage.file('/signed', 'content', HOUR);
    origin.status('/to-storage', 302, { location: `${storage.url}/signed?signature=s1gnature` });
    const credentials = { authorization: 'Bearer t0ken', cookie: 'session=c00kie', 'private-token': 'pr1vate' };
    assert.equal((await get('/to-storage?token=qu3ry', credentials)).text, 'content');
    assert.equal(origin.seen('/to-storage')[0].headers['private-token'], 'pr1vate');
    for (const { headers } of storage.seen('/signed'))
      for (const name in credentials) assert.equal(headers[name], undefined);
    await eventually(() => stack.logs().some(({ path }) => path?.endsWith('/to-storage')));
    assert.doesNotMatch(everythingKept(stack), /s1gnature|t0ken|c00kie|pr1vate|qu3ry/);
  });

  it("lets no stranger's page run, or set a cookie, under the cache's name", async () => {
    origin.file('/page', '<script></script>', {
      'content-type': 'text/html',
      'set-cookie': 'a=b',
      'alt-svc': 'h2=":1"',
    });
    const { headers } = await get('/page', { 'x-unknown-login': 'x' });
    assert.deepEqual(
      [headers['content-security-policy'], headers['set-cookie'], headers['alt-svc']],
      ['sandbox', undefined, undefined],
    );
    assert.equal(origin.seen('/page')[0].headers['x-unknown-login'], undefined);
  });

  it('sends a path exactly as it came, and refuses what is no download', async () => {
    origin.file('/@scope%2fname/a%20b+c;v=1', 'odd');
    assert.equal((await get('/@scope%2fname/a%20b+c;v=1')).text, 'odd');
    assert.equal((await get('/a/..%2fb')).status, 400);
    assert.equal((await stack.request('/hermit/user@files.test/x')).status, 400);
    assert.equal((await get('/page', {}, { method: 'POST' })).status, 405);
  });
});
