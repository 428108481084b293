import assert from 'node:assert/strict';
import { describe, it } from 'node:test';
import { setTimeout as sleep } from 'node:timers/promises';
import { deferred } from '../../src/base/async.ts';
import { MIB } from '../../src/base/units.ts';
import { watchArrivals } from '../support/arrivals.ts';
import { eventually } from '../support/scratch.ts';
import { get, HOUR, head, LARGE, OLD_DATE, origin, stack, storage } from './hermit-stack.ts';
import { sendFile, sha256 } from './support.ts';

describe('once', () => {
  it('ten cold downloads cost the origin one, and stream, though the first client leaves', async () => {
    const rest = deferred();
    const arrived = await watchArrivals(stack);
    origin.on('/stampede', async (_, response) => {
      await arrived(10);
      response.writeHead(200, { ...HOUR, 'content-length': LARGE.length }).write(LARGE.subarray(0, MIB));
      await rest.promise;
      response.end(LARGE.subarray(MIB));
    });
    const [first, ...others] = await Promise.all(
      Array.from({ length: 10 }, () => stack.open('/hermit/files.test/stampede')),
    );
    first.destroy();
    await eventually(() => others.every((response) => response.readableLength > 0), 'bytes before the end');
    rest.resolve();
    for (const response of others) assert.equal(sha256(Buffer.concat(await response.toArray())), sha256(LARGE));
    assert.match((await get('/stampede')).cacheStatus, /; hit/);
    assert.equal(origin.seen('/stampede').length, 1);
  });

  it('also when the origin states no freshness', async () => {
    const arrived = await watchArrivals(stack);
    origin.on('/plain', async (incoming, response) => {
      await arrived(10);
      sendFile(incoming, response, LARGE);
    });
    const answers = await Promise.all(Array.from({ length: 10 }, () => get('/plain')));
    for (const { body } of answers) assert.ok(body.equals(LARGE));
    assert.equal(origin.bodiesSent('/plain'), 1);
  });

  for (const [name, headers, wishes, laterMs] of [
    ['come seconds after the first, to a slow origin', HOUR, {}, 2200],
    ['come as late, for a file that states no freshness', {}, {}, 2200],
    ['all say no-cache', HOUR, { 'cache-control': 'no-cache' }, 0],
  ]) {
    it(`also when the callers ${name}`, async () => {
      const path = `/slow/${name.replace(/\W/g, '')}`;
      const ready = (await watchArrivals(stack))(5);
      origin.on(path, (incoming, response) => ready.then(() => sendFile(incoming, response, LARGE, headers)));
      const later = Array.from({ length: 4 }, () => sleep(laterMs).then(() => get(path, wishes)));
      for (const { body } of await Promise.all([get(path, wishes), ...later])) assert.ok(body.equals(LARGE));
      assert.equal(origin.bodiesSent(path), 1);
    });
  }

  it('a cold Range fetches the whole file, once', async () => {
    origin.file('/ranged', LARGE, HOUR);
    const part = await get('/ranged', { range: 'bytes=100-199' });
    assert.equal(part.status, 206);
    assert.ok(part.body.equals(LARGE.subarray(100, 200)));
    assert.ok((await get('/ranged')).body.equals(LARGE));
    assert.equal((await get('/ranged', { range: `bytes=${LARGE.length}-` })).status, 416);
    assert.equal((await get('/ranged', { 'if-none-match': part.headers.etag })).status, 304);
    assert.equal(origin.seen('/ranged').length, 1);
  });

  it('a Range of what may not be stored is cut by the origin', async () => {
    origin.file('/unstored', '0123456789', { 'cache-control': 'no-store' });
    const part = await get('/unstored', { range: 'bytes=2-4' });
    assert.deepEqual([part.status, part.text], [206, '234']);
  });
});

describe('never stale', () => {
  for (const [name, held, sendsHead] of [
    ['is still being confirmed', true, false],
    ['is still being sent', false, true],
  ]) {
    it(`a caller who comes after a replacement does not get the old file that ${name}`, async () => {
      const path = `/replaced/${held}`;
      origin.file(path, 'old', { etag: '"old"' });
      if (held) await get(path);
      const [asked, finish] = [deferred(), deferred()];
      origin.on(path, async (_, response) => {
        if (sendsHead) response.writeHead(200, { etag: '"old"', 'content-length': 3 }).write('o');
        asked.resolve();
        await finish.promise;
        if (sendsHead) response.end('ld');
        else response.writeHead(304, { etag: '"old"' }).end();
      });
      const first = stack.open(`/hermit/files.test${path}`);
      await (sendsHead ? first : asked.promise);
      origin.file(path, 'new');
      const later = Array.from({ length: 8 }, () => stack.open(`/hermit/files.test${path}`));
      const responses = await Promise.all(later);
      finish.resolve();
      const texts = await Promise.all([await first, ...responses].map(async (each) => (await each.toArray()).join('')));
      assert.deepEqual(texts, ['old', ...later.map(() => 'new')]);
      assert.equal(origin.bodiesSent(path), 2);
      assert.equal((await get(path)).text, 'new');
    });
  }

  it('revalidates on each use what states no freshness, and HEAD and GET agree after a replacement', async () => {
    origin.file('/channel', 'one');
    const first = await get('/channel');
    assert.match((await get('/channel')).cacheStatus, /fwd-status=304/);
    origin.file('/channel', 'two');
    const [asked, got] = [await head('/channel'), await get('/channel')];
    assert.equal(got.text, 'two');
    assert.equal(asked.headers.etag, got.headers.etag);
    assert.notEqual(got.headers.etag, first.headers.etag);
    assert.equal(origin.bodiesSent('/channel'), 2);
  });

  it('makes an ETag from the date where the origin has none', async () => {
    origin.file('/dated', 'one', { etag: null, 'last-modified': OLD_DATE });
    const { etag } = (await head('/dated')).headers;
    assert.ok(etag);
    assert.equal((await get('/dated')).headers.etag, etag);
    origin.file('/dated', 'two', { etag: null, 'last-modified': 'Thu, 02 Jan 2020 00:00:00 GMT' });
    assert.notEqual((await head('/dated')).headers.etag, etag);
  });

  it('sees an older file put back, and one replaced within the second of its date', async () => {
    origin.file('/rollback', 'new', { etag: null, 'last-modified': 'Thu, 02 Jan 2020 00:00:00 GMT' });
    await get('/rollback');
    origin.file('/rollback', 'old', { etag: null, 'last-modified': OLD_DATE });
    assert.equal((await get('/rollback')).text, 'old');

    const now = new Date().toUTCString();
    for (const content of ['one', 'two']) {
      origin.file('/same-second', content, { etag: null, 'last-modified': now, date: now });
      assert.equal((await get('/same-second')).text, content);
    }
  });

  it("follows a moved redirect, whatever its old target's lifetime and ETag", async () => {
    for (const version of ['v1', 'v2']) {
      storage.file(`/${version}`, version, { ...HOUR, etag: '"same"' });
      origin.status('/latest', 302, { location: `${storage.url}/${version}` });
      const answer = await get('/latest');
      assert.deepEqual([answer.text, answer.headers['cache-control']], [version, 'no-cache']);
    }
  });

  it('keeps each variant, and each query, apart', async () => {
    origin.on('/varies', (incoming, response) =>
      sendFile(incoming, response, `${incoming.headers.accept} ${incoming.url}`, {
        ...HOUR,
        vary: 'Accept, Accept-Encoding',
      }),
    );
    for (const encoding of ['gzip', 'br']) {
      for (const [accept, query] of [
        ['a/a', ''],
        ['b/b', ''],
        ['c/c', ''],
        ['a/a', '?v=2'],
      ]) {
        const answer = await get(`/varies${query}`, { accept, 'accept-encoding': encoding });
        assert.equal(answer.text, `${accept} /varies${query}`);
      }
    }
    assert.equal(origin.seen('/varies').length, 4);
  });

  it("obeys the client's no-cache and only-if-cached", async () => {
    origin.file('/wishes', 'one', HOUR);
    assert.equal((await get('/wishes', { 'cache-control': 'only-if-cached' })).status, 504);
    await get('/wishes');
    origin.file('/wishes', 'two', HOUR);
    assert.equal((await get('/wishes', { 'cache-control': 'only-if-cached' })).text, 'one');
    assert.equal((await get('/wishes', { 'cache-control': 'no-cache' })).text, 'two');
  });
});

describe('an origin that is out', () => {
  it('is stood in for, with a label, until it withdraws the file', async () => {
    origin.file('/outage', 'held');
    await get('/outage');
    origin.status('/outage', 503, HOUR);
    const stale = await get('/outage');
    assert.equal(stale.text, 'held');
    assert.match(stale.cacheStatus, /fwd=stale; fwd-status=503; detail=origin-outage/);
    origin.status('/outage', 404);
    assert.equal((await get('/outage')).status, 404);
    origin.status('/outage', 503);
    assert.equal((await get('/outage')).status, 503);
  });

  it('is not stood in for by a file that it has since replaced with one that may not be stored', async () => {
    origin.file('/replaced', 'old');
    await get('/replaced');
    origin.file('/replaced', 'new', { 'cache-control': 'private' });
    assert.equal((await get('/replaced')).text, 'new');
    origin.status('/replaced', 503);
    assert.equal((await get('/replaced')).status, 503);
  });

  it('is left alone after a 429 for that URL, and still asked for any other', async () => {
    let content = 'old';
    origin.on('/limited', (incoming, response) =>
      incoming.url.endsWith('=big')
        ? response.writeHead(429, { 'retry-after': '600' }).end()
        : sendFile(incoming, response, content),
    );
    await get('/limited?id=small');
    for (const _ of [1, 2]) assert.equal((await get('/limited?id=big')).status, 429);
    content = 'new';
    assert.equal((await get('/limited?id=small')).text, 'new');
    assert.equal(origin.seen('/limited').length, 3);
  });

  for (const directive of ['max-age=0, must-revalidate', 'max-age=0, proxy-revalidate', 'no-cache', 's-maxage=0']) {
    it(`is not stood in for after ${directive}`, async () => {
      const path = `/strict/${directive.replace(/\W/g, '')}`;
      origin.file(path, 'held', { 'cache-control': directive });
      await get(path);
      origin.on(path, (incoming) => incoming.socket.destroy());
      assert.equal((await get(path)).status, 502);
    });
  }
});
