import assert from 'node:assert/strict';
import { after, afterEach, before, describe, it } from 'node:test';
import { ALLOW_ALL, everythingKept, sendFile } from '../downloads/support.ts';
import { eventually } from '../support/scratch.ts';
import { startStack } from '../support/stack.ts';
import { as, isRefused, jsonOf, packument, startStandIn } from './support.ts';

const LISTED = ['npm', 'lent', 'files', 'trusted', 'inner'];

const at = {};
let stack;

before(async () => {
  for (const host of [...LISTED, 'unlisted']) at[host] = await startStandIn();
  const keys = (host) => `url = "${at[host].url}"\n${host === 'trusted' ? 'logins = "first"' : ''}`;
  stack = await startStack({
    config: `${ALLOW_ALL}
      ${LISTED.map((host) => `origin "${host}.test" {\n${keys(host)}\n}`).join('\n')}
      strategy npm "https://npm.test" {\n files = ["https://files.test", "https://trusted.test"]\n grant-ttl = "0s"\n}
      strategy npm "https://lent.test/npm" {\n lend = true\n headers = { "Authorization" = "${as('operator').authorization}" }\n}
      strategy host "https://inner.test/site" {
        immutable-paths = ["/releases/*", "*.tgz"]
        index-paths = ["*/latest.*"]
      }`,
  });
});

afterEach(() => {
  for (const each of Object.values(at)) each.outage = undefined;
});

after(async () => {
  await stack.close();
  for (const each of Object.values(at)) each.close();
});

const get = (path, headers = {}, options = {}) => stack.request(path, { headers, ...options });
const pathOf = (name) => `/${name}/-/${name}-1.0.0.tgz`;
const getFile = (name, headers = {}) => get(`/npm.test${pathOf(name)}`, headers);
const requestsFor = (name) =>
  Object.values(at).flatMap(({ requests }) => requests.filter(({ url }) => url.startsWith(`/${name}`)));

/** `host` has the tarball. `readers` guard both it and the index, unless `index` says otherwise. */
function publish(name, bytes, { host = 'npm', readers = undefined, index = { readers }, ...headers } = {}) {
  const base = host === 'unlisted' ? at.unlisted.url : `https://${host}.test`;
  at[host].serve(pathOf(name), bytes, { readers, ...headers });
  at.npm.serve(`/${name}`, packument(name, { '1.0.0': { url: base + pathOf(name), bytes } }), index);
}

async function linkOf(name, headers = {}, registry = '/npm.test') {
  return new URL(jsonOf(await get(`${registry}/${name}`, headers)).versions['1.0.0'].dist.tarball).pathname;
}

describe('a released file', () => {
  it('costs the origin nothing once it is held, whatever either side says of caching, and after a restart', async () => {
    publish('once', 'bytes', { 'cache-control': 'no-cache' });
    await Promise.all(Array.from({ length: 10 }, () => getFile('once')));
    assert.deepEqual(
      requestsFor('once').map(({ url }) => url),
      ['/once', pathOf('once')],
    );
    await stack.service.stop('SIGTERM');
    await stack.service.start();
    await eventually(async () => (await get('/_readiness')).status === 200);
    assert.equal((await getFile('once', { 'cache-control': 'no-cache' })).text, 'bytes');
    assert.equal((await getFile('once', { range: 'bytes=1-2' })).text, 'yt');
    assert.equal(requestsFor('once').length, 2);
  });

  it('is warmed by its URL, and takes the room of its own strategy', async () => {
    publish('warmed', 'bytes');
    assert.match((await stack.cachew(['warm', 'download', `https://npm.test${pathOf('warmed')}`])).stdout, /for npm/);
    assert.equal((await getFile('warmed')).text, 'bytes');
    assert.equal(at.npm.requests.filter(({ url }) => url === pathOf('warmed')).length, 1);
    assert.match((await stack.cachew(['status'])).stdout, /^ +npm +disk /m);
  });

  it('with a wrong byte is refused, with or without a length, and is not kept', async () => {
    publish('wrong', 'bytes');
    for (const headers of [{ 'content-length': 5 }, {}]) {
      at.npm.on(pathOf('wrong'), (_, response) => response.writeHead(200, headers).end('bytez'));
      assert.ok(await isRefused(getFile('wrong')));
    }
    publish('wrong', 'bytes');
    assert.equal((await getFile('wrong')).text, 'bytes');
  });

  it('that was published after its index was read is checked too', async () => {
    at.npm.serve('/late', packument('late', {}));
    await get('/npm.test/late');
    publish('late', 'bytes');
    at.npm.serve(pathOf('late'), 'bytez');
    assert.ok(await isRefused(getFile('late')));
  });

  it('follows its index, when it is published again or withdrawn', async () => {
    for (const bytes of ['first', 'second']) {
      publish('again', bytes);
      assert.equal((await get(await linkOf('again'))).text, bytes);
    }
    for (const path of ['/again', pathOf('again')]) at.npm.status(path, 404);
    await get('/npm.test/again');
    assert.equal((await getFile('again')).status, 404);
  });

  it('is fetched behind a redirect once, in place too, and the signature is not kept', async () => {
    publish('moved', 'bytes');
    at.npm.status(pathOf('moved'), 302, { location: `${at.files.url}/moved-blob?signature=s1gned` });
    at.files.serve('/moved-blob', 'bytes');
    assert.equal((await get(pathOf('moved'), { host: 'npm.test' })).text, 'bytes');
    assert.equal((await getFile('moved')).text, 'bytes');
    assert.equal(at.files.seen('/moved-blob').length, 1);
    assert.doesNotMatch(everythingKept(stack), /s1gned/);
  });

  it('that no index lists is revalidated', async () => {
    for (const bytes of ['one', 'two']) {
      at.npm.serve(pathOf('unlisted'), bytes, { 'cache-control': 'max-age=3600' });
      assert.equal((await getFile('unlisted')).text, bytes);
    }
  });

  for (const target of [
    'purged',
    'npm.test/purged',
    `https://npm.test${pathOf('purged')}`,
    `https://files.test${pathOf('purged')}`,
  ]) {
    it(`is erased by a purge of ${target}`, async () => {
      publish('purged', 'bytes');
      await getFile('purged');
      const sent = at.npm.bodiesSent(pathOf('purged'));
      const { code, stderr } = await stack.cachew(['purge', target]);
      assert.equal(code, 0, stderr);
      await getFile('purged');
      assert.equal(at.npm.bodiesSent(pathOf('purged')), sent + 1);
    });
  }
});

describe('a second host', () => {
  it('is reached only for what the index lists', async () => {
    publish('second', 'bytes', { host: 'files' });
    at.files.serve('/second/-/other.tgz', 'not listed');
    const link = await linkOf('second');
    assert.equal((await get(link)).text, 'bytes');
    for (const path of [
      link.replace(/[^/]*$/, 'other.tgz'),
      link.replace(/[0-9a-f]{16}/, '0'.repeat(16)),
      `/files.test${pathOf('second')}`,
    ])
      assert.equal((await get(path)).status, 404, path);
    assert.deepEqual(
      at.files.requests.filter(({ url }) => url.startsWith('/second')).map(({ url }) => url),
      [pathOf('second')],
    );
  });

  for (const host of ['unlisted', 'inner']) {
    it(`at a private address is left to the client, unless files names it (${host})`, async () => {
      publish(`to-${host}`, 'bytes', { host });
      const { status, headers, cacheStatus } = await get(await linkOf(`to-${host}`));
      assert.deepEqual(
        [status, headers.location],
        [307, (host === 'inner' ? 'https://inner.test' : at[host].url) + pathOf(`to-${host}`)],
      );
      assert.match(cacheStatus, /private-address/);
      assert.deepEqual(at[host].seen(pathOf(`to-${host}`)), []);
    });
  }

  it('gets no login, and its file goes only to whom the index admits', async () => {
    const readers = ['ann', 'bob'];
    publish('guarded', 'secret', { host: 'files', index: { readers } });
    const login = (user) => ({ ...as(user), 'x-team-pass': 'pass' });
    const link = await linkOf('guarded', login('ann'));
    for (const user of readers) assert.equal((await get(link, login(user))).text, 'secret');
    readers.pop();
    for (const headers of [{}, login('eve'), login('bob')]) assert.equal((await get(link, headers)).status, 401);
    const [only, ...others] = at.files.seen(pathOf('guarded'));
    assert.deepEqual([only.headers.authorization, only.headers['x-team-pass'], others], [undefined, undefined, []]);
  });

  it('gets the login where its origin block says so', async () => {
    publish('opened', 'secret', { host: 'trusted', readers: ['ann'] });
    assert.equal((await get(await linkOf('opened', as('ann')), as('ann'))).text, 'secret');
  });

  it('in place, its own login does not go to the registry', async () => {
    publish('apart', 'secret', { host: 'files', readers: ['ann'], index: {} });
    assert.equal((await get(pathOf('apart'), { host: 'files.test', ...as('ann') })).text, 'secret');
    assert.equal((await get(pathOf('apart'), { host: 'files.test' })).status, 401);
    assert.deepEqual(new Set(at.npm.seen('/apart').map(({ headers }) => headers.authorization)), new Set([undefined]));
    assert.equal((await get(await linkOf('apart'), as('eve'))).status, 401);
  });
});

describe('logins', () => {
  for (const [name, index] of [
    ['closed', undefined],
    ['half-open', {}],
  ]) {
    it(`share one copy of a private file, which reaches nobody else, with the index ${name}`, async () => {
      const readers = ['ann', 'bob'];
      publish(name, 'secret', { readers, index });
      for (const user of readers) assert.equal((await getFile(name, as(user))).text, 'secret');
      assert.equal(at.npm.bodiesSent(pathOf(name)), 1);
      readers.pop();
      for (const headers of [{}, as('eve'), as('bob')]) {
        assert.equal((await getFile(name, headers)).status, 401);
        assert.equal((await get(`/npm.test/${name}`, headers)).status, index ? 200 : 401);
      }
      assert.ok(!everythingKept(stack).includes(as('ann').authorization.slice(6)));
    });
  }

  it('a login page with a 200 opens nothing', async () => {
    publish('paged', 'secret', { index: {} });
    at.npm.on(pathOf('paged'), (incoming, response) =>
      incoming.headers.authorization === as('ann').authorization
        ? sendFile(incoming, response, 'secret')
        : response.writeHead(200, { 'content-type': 'text/html' }).end('log in'),
    );
    assert.equal((await getFile('paged', as('ann'))).text, 'secret');
    for (const _ of [1, 2]) assert.equal((await getFile('paged', as('eve'))).text, 'log in');
  });

  it('each gets its own file where the registry shows them different ones', async () => {
    const own = ({ headers }) => `for ${headers.authorization}`;
    at.npm.serve(pathOf('own'), own);
    at.npm.serve('/own', (incoming) =>
      packument('own', { '1.0.0': { url: `https://npm.test${pathOf('own')}`, bytes: own(incoming) } }),
    );
    for (const headers of [{}, as('ann'), as('bob'), {}, as('ann')])
      assert.equal((await getFile('own', headers)).text, own({ headers }));
    at.npm.outage = (response) => response.writeHead(503).end();
    for (const path of ['/own', pathOf('own')]) assert.equal((await get(`/npm.test${path}`, as('cat'))).status, 503);
  });

  it('share a public file with strangers, at no cost to the origin', async () => {
    publish('public', 'bytes');
    await getFile('public', as('ann'));
    const asked = requestsFor('public').length;
    for (const headers of [as('ann'), {}]) assert.match((await getFile('public', headers)).cacheStatus, /; hit/);
    assert.deepEqual([requestsFor('public').length, at.npm.bodiesSent(pathOf('public'))], [asked, 1]);
  });

  it("a lent one opens the file for callers who bring none, and goes nowhere outside the strategy's URL", async () => {
    const readers = ['operator'];
    at.lent.serve(`/npm${pathOf('lib')}`, 'secret', { readers });
    at.lent.serve(
      '/npm/lib',
      packument('lib', { '1.0.0': { url: `https://lent.test/npm${pathOf('lib')}`, bytes: 'secret' } }),
      { readers },
    );
    assert.equal((await get(`/lent.test/npm${pathOf('lib')}`)).text, 'secret');
    assert.equal((await get(`/lent.test/npm${pathOf('lib')}`, as('eve'))).status, 401);
    at.lent.serve('/npm/out', packument('out', { '1.0.0': { url: 'https://lent.test/admin/x.tgz', bytes: '' } }), {
      readers,
    });
    assert.equal((await get(await linkOf('out', {}, '/lent.test/npm'))).status, 307);
    assert.deepEqual(at.lent.seen('/admin/x.tgz'), []);
  });
});

describe('in an outage', () => {
  for (const [name, outage] of [
    ['hangs up', (response) => response.destroy()],
    ['fails', (response) => response.writeHead(503).end()],
    ['throttles', (response) => response.writeHead(429, { 'retry-after': '1' }).end()],
  ]) {
    it(`when the registry ${name}, public packages go to everyone, and private ones to nobody`, async () => {
      const [open, closed] = ['open', 'closed'].map((each) => `${each}-${name.slice(0, 4)}`);
      publish(open, 'bytes');
      publish(closed, 'secret', { readers: ['ann'] });
      for (const each of [open, closed]) await get(await linkOf(each, as('ann')), as('ann'));
      let fired = 0;
      at.npm.outage = (response) => outage(response, fired++);
      for (const headers of [{}, as('ann'), as('new')])
        assert.equal((await get(await linkOf(open, headers), headers)).text, 'bytes');
      assert.ok(fired > 0);
      // With nothing to give them, the cache would wait a 429 out.
      if (name === 'throttles') return;
      for (const headers of [{}, as('ann'), as('new')]) assert.ok((await getFile(closed, headers)).status >= 500);
    });
  }
});

describe("host's path patterns", () => {
  const site = (path) => get(`/inner.test/site${path}`, { 'cache-control': 'no-cache' });

  it('immutable-paths are asked for once', async () => {
    for (const path of ['/releases/1/tool', '/a/b.tgz', '/other']) {
      at.inner.serve(`/site${path}`, 'bytes');
      for (const _ of [1, 2]) assert.equal((await site(path)).text, 'bytes');
      assert.equal(at.inner.seen(`/site${path}`).length, path === '/other' ? 2 : 1);
    }
  });

  it("index-paths are revalidated whatever the origin's max-age, and come first", async () => {
    for (const bytes of ['one', 'two']) {
      at.inner.serve('/site/releases/latest.tgz', bytes, { 'cache-control': 'max-age=3600' });
      assert.equal((await get('/inner.test/site/releases/latest.tgz')).text, bytes);
    }
  });
});

it('a public file outlasts max-ttl, and is then served in an outage', async (t) => {
  const own = await startStack({
    config: `origin "npm.test" { url = "${at.npm.url}" }\nstrategy npm "https://npm.test" {}\ncache disk { max-ttl = "1s" }`,
  });
  t.after(own.close);
  publish('lasting', 'bytes');
  const read = async () => (await own.request(`/npm.test${pathOf('lasting')}`)).text;
  await read();
  let fired = 0;
  at.npm.outage = (response) => response.writeHead(503).end(String(fired++));
  const texts = new Set();
  await eventually(async () => texts.add(await read()) && fired > 0);
  assert.deepEqual([[...texts], at.npm.bodiesSent(pathOf('lasting'))], [['bytes'], 1]);
});
