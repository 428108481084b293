import assert from 'node:assert/strict';
import { it } from 'node:test';
import { eventually } from '../support/scratch.ts';
import { startStack } from '../support/stack.ts';
import { startOrigin } from './support.ts';

it('a file that a range request has shown to be old does not come back in an outage', async (t) => {
  const origin = await startOrigin();
  const config = `stale-if-error = "1h"\norigin "files.test" {\n url = "${origin.url}"\n hermit = true\n}`;
  const stack = await startStack({ config });
  t.after(() => stack.close().finally(() => origin.close()));
  const get = (headers = {}) => stack.request('/hermit/files.test/tool', { headers });

  origin.file('/tool', 'old', { 'cache-control': 'max-age=0' });
  assert.equal((await get()).text, 'old');
  origin.on('/tool', ({ headers }, response) =>
    headers.range
      ? response.writeHead(206, { etag: '"new"', 'content-range': 'bytes 1-2/3' }).end('ew')
      : response.writeHead(200, { etag: '"new"', 'transfer-encoding': 'chunked' }).end('new'),
  );
  assert.equal((await get({ range: 'bytes=1-2' })).text, 'ew');
  origin.status('/tool', 503);
  assert.equal((await get()).status, 503);
});

it('a file does not come back in an outage once it is gone, or a newer one was too large to keep', async (t) => {
  const origin = await startOrigin();
  const config = `memory { limit-mb = 1 }\norigin "files.test" {\n url = "${origin.url}"\n hermit = true\n}`;
  const stack = await startStack({ config });
  t.after(() => stack.close().finally(() => origin.close()));
  const large = Buffer.alloc(3 * 1024 * 1024);

  const successors = [
    (response) => response.writeHead(200, { etag: '"new"', 'content-length': large.length }).end(large),
    (response) => response.writeHead(200, { etag: '"new"', 'transfer-encoding': 'chunked' }).end(large),
    (response) => response.writeHead(404).end('gone'),
  ];

  // In some rounds the old file is still on its way into the store.
  for (let round = 0; round < 30; round++) {
    const path = `/${round}`;
    const get = () => stack.request(`/hermit/files.test${path}`);
    origin.file(path, 'old');
    assert.equal((await get()).text, 'old');
    origin.on(path, (_, response) => successors[round % successors.length](response));
    const { status, body } = await get();
    assert.ok(status === 404 || body.length === large.length);
    origin.status(path, 503);
    await eventually(async () => (await get()).status === 503);
  }
});

it('a file does not come back in an outage once a HEAD or a cut download has shown a newer one', async (t) => {
  const origin = await startOrigin();
  const stack = await startStack({ config: `strategy host "https://files.test" { target = "${origin.url}" }` });
  t.after(() => stack.close().finally(() => origin.close()));

  const cut = (headers) => (_, response) => {
    response.writeHead(200, { ...headers, 'content-length': 100 });
    response.write('new', () => response.socket.end());
  };
  const head = (headers) => (_, response) => response.writeHead(200, headers).end();
  const cases = [
    ['HEAD', head({ etag: 'W/"new"' }), 503],
    ['HEAD', head({ etag: 'W/"old"' }), 200],
    ['HEAD', head({ etag: 'W/"old-gzip"', 'content-encoding': 'gzip' }), 200],
    ['GET', cut({ etag: 'W/"new"' }), 503],
    ['GET', cut({}), 200],
  ];
  for (const [index, [method, answer, inOutage]] of cases.entries()) {
    const path = `/${index}`;
    const ask = (options) => stack.request(`/files.test${path}`, options);
    origin.on(path, (_, response) => response.writeHead(200, { etag: 'W/"old"', 'content-length': 3 }).end('old'));
    assert.equal((await ask()).text, 'old');
    origin.on(path, answer);
    await ask({ method }).catch(() => {});
    origin.status(path, 503);
    assert.equal((await ask()).status, inOutage, `case ${index}`);
  }
});
