// No download here ends unless the test ends it, so an answer shows that its request did not wait for one.
import assert from 'node:assert/strict';
import { after, afterEach, before, describe, it } from 'node:test';
import { MAX_FILLS_PER_ORIGIN, SPARE_FILLS_PER_ORIGIN } from '../../src/origin/fill-places.ts';
import { ALLOW_ALL, sendFile } from '../downloads/support.ts';
import { clone } from '../support/git.ts';
import { startGitOrigin } from '../support/git-origin.ts';
import { basic } from '../support/http.ts';
import { eventually } from '../support/scratch.ts';
import { startStack } from '../support/stack.ts';

const HOUR = { 'cache-control': 'max-age=3600' };

describe('when every place for a fill is taken', { timeout: 120_000 }, () => {
  let origin;
  let stack;
  let content = 'one';
  let serial = 0;
  /** The origin's slow answers that are still open. */
  const slow = new Set();

  before(async () => {
    origin = await startGitOrigin();
    origin.intercept = (request, response) => {
      if (request.url.startsWith('/file')) return sendFile(request, response, content);
      const [, kind] = /^\/(slow|mute|unstored)-/.exec(request.url) ?? [];
      if (!kind) return false;
      slow.add(response.once('close', () => slow.delete(response)));
      if (kind !== 'mute')
        response.writeHead(200, kind === 'slow' ? HOUR : { 'cache-control': 'no-store' }).write('start');
      return true;
    };
    stack = await startStack({
      config: `${origin.block()}strategy git {}\nstrategy host "${origin.url}" {}\n${ALLOW_ALL}`,
    });
  });

  afterEach(async () => {
    for (const response of slow) response.end();
    await eventually(() => slow.size === 0);
  });

  after(() => Promise.all([stack.close(), origin.close()]));

  const pathOf = (name) => `/127.0.0.1:${origin.port}/${name}`;

  /** Resolves once the origin has all of the requests. */
  async function crowd(kind, count = MAX_FILLS_PER_ORIGIN, optionsFor = (_index) => ({})) {
    const wanted = slow.size + count;
    const clients = Array.from({ length: count }, (_, index) => {
      const aborter = new AbortController();
      const path = pathOf(`${kind}-${serial++}`);
      const response = stack.open(path, { signal: aborter.signal, ...optionsFor(index) });
      const text = response.then(async (body) => (await body.toArray()).join('')).catch(() => 'broken');
      return { path, text, leave: () => aborter.abort() };
    });
    await eventually(() => slow.size === wanted);
    return clients;
  }

  async function finish(clients, expected) {
    for (const response of slow) response.end(' end');
    assert.deepEqual(new Set(await Promise.all(clients.map(({ text }) => text))), new Set([expected]));
  }

  for (const kind of ['slow', 'unstored']) {
    it(`a logged-in clone and another address get places, and no ${kind} download that is read is cut`, async () => {
      const clients = await crowd(kind);
      await origin.create(`${kind}.git`);
      const authorization = basic('alice', 'token');
      origin.readers.set(`${kind}.git`, new Set([authorization]));
      const config = { 'http.extraHeader': `Authorization: ${authorization}` };
      assert.equal((await origin.count(() => clone(`${stack.url}/test/${kind}.git`, [], { config }))).packs, 1);
      assert.equal((await stack.request(pathOf(`file-${kind}`), { localAddress: '127.0.0.2' })).text, content);
      const queued = stack.request(pathOf(`file-queued-${kind}`));
      const late = await crowd(kind, 1, () => ({ localAddress: '127.0.0.3' }));
      assert.ok(!origin.requests.some(({ url }) => url === `/file-queued-${kind}`));
      await finish([...clients, ...late], 'start end');
      assert.equal((await queued).text, content);
    });
  }

  for (const kind of ['slow', 'mute']) {
    it(`a ${kind} fill whose client has left gives way, and only as many as are needed`, async () => {
      const clients = await crowd(kind);
      for (const { leave } of clients) leave();
      assert.equal((await stack.request(pathOf(`file-after-${kind}`))).text, content);
      await eventually(() => slow.size === MAX_FILLS_PER_ORIGIN - 1);
    });
  }

  it('a fill that another client has joined is kept, when its own has left', async () => {
    const clients = await crowd('slow');
    const joined = await Promise.all(clients.slice(1).map(({ path }) => stack.open(path)));
    for (const { leave } of clients) leave();
    assert.equal((await stack.request(pathOf('file-after-join'))).text, content);
    await finish(
      joined.map((body) => ({ text: body.toArray().then((chunks) => chunks.join('')) })),
      'start end',
    );
  });

  it('a held file is checked with its origin at once, since a wait for a place is no outage', async () => {
    await stack.request(pathOf('file-held'));
    await crowd('slow');
    await crowd('slow', SPARE_FILLS_PER_ORIGIN, (index) => ({ localAddress: `127.0.1.${index + 1}` }));
    content = 'two';
    assert.equal((await stack.request(pathOf('file-held'))).text, 'two');
  });
});
