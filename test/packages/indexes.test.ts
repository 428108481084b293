import assert from 'node:assert/strict';
import { describe, it } from 'node:test';
import { gzipSync } from 'node:zlib';
import { deferred } from '../../src/base/async.ts';
import { MIB } from '../../src/base/units.ts';
import { sendFile } from '../downloads/support.ts';
import { eventually, scratch } from '../support/scratch.ts';
import { ABBREVIATED, at, follow, get, PYPI_JSON, publish, stack } from './stand-ins.ts';
import { bodyOf, hashOf, isRefused, jsonOf } from './support.ts';

describe('links', () => {
  it('lead through the cache by prefix, with their hashes untouched, and stay as they are in place', async () => {
    const text = publish('npm', '@t/demo', { '1.0.0': 1 });
    const expected = JSON.parse(text);
    expected.versions['1.0.0'].dist.tarball = `${stack.url}/npm.test/@t/demo/-/demo-1.0.0.tgz`;
    for (const path of ['@t%2fdemo', '@t%2Fdemo', '@t/demo'])
      assert.deepEqual(jsonOf(await get(`/npm.test/${path}`)), expected);
    assert.equal((await get('/@t%2fdemo', { host: 'npm.test' })).text, text);
    const own = jsonOf(await get('/@t%2fdemo', { host: 'npm.cache.test' })).versions['1.0.0'].dist.tarball;
    assert.equal(own, 'http://npm.cache.test/@t/demo/-/demo-1.0.0.tgz');
    assert.equal(at.npm.bodiesSent('/@t%2fdemo'), 1);
  });

  it("one client's Host reaches no other client", async () => {
    publish('npm', 'hosts', { '1.0.0': 1 });
    assert.match((await get('/npm.test/hosts', { host: 'other.test' })).text, /other\.test/);
    assert.doesNotMatch((await get('/npm.test/hosts')).text, /other\.test/);
  });

  it('stay with rewrite-links = false, and in a document that is fetched to be written back', async () => {
    const text = publish('plain', 'kept', { '1.0.0': 1 });
    assert.equal((await get('/plain.test/kept')).text, text);
    const own = publish('npm', 'edited', { '1.0.0': 1 });
    assert.equal((await get('/npm.test/edited?write=true')).text, own);
  });

  it("lead to PyPI's second host and its metadata, as JSON and as HTML, and share one copy with clients in place", async () => {
    const [path, wheel, metadata] = ['/p/ab/my_lib-1.0%2Bcpu-py3-none-any.whl', 'wheel', 'Name: my-lib'];
    at.files.serve(path, wheel);
    at.files.serve(`${path}.metadata`, metadata);
    const [sha256, core] = [hashOf('sha256', wheel), hashOf('sha256', metadata)];
    const entry = {
      filename: 'x',
      url: `https://files.test${path}`,
      hashes: { sha256 },
      'core-metadata': { sha256: core },
      yanked: 'old',
    };
    at.pypi.on('/simple/my-lib/', (incoming, response) =>
      incoming.headers.accept.includes(PYPI_JSON)
        ? sendFile(incoming, response, JSON.stringify({ meta: {}, files: [entry] }), { 'content-type': PYPI_JSON })
        : sendFile(
            incoming,
            response,
            `<a href="${entry.url}#sha256=${sha256}" data-core-metadata="sha256=${core}">x</a>`,
            { 'content-type': 'text/html' },
          ),
    );
    const [listed] = jsonOf(await get('/pypi.test/simple/my-lib/', { accept: PYPI_JSON })).files;
    assert.deepEqual({ ...listed, url: entry.url }, entry);
    assert.ok(listed.url.startsWith(`${stack.url}/pypi.test/simple/my-lib/`));
    const html = await get('/pypi.test/simple/my-lib/', { accept: 'text/html' });
    assert.equal(html.text, `<a href="${listed.url}#sha256=${sha256}" data-core-metadata="sha256=${core}">x</a>`);
    assert.match(html.headers.vary, /Accept/);
    assert.deepEqual(
      [(await follow(listed.url)).text, (await follow(`${listed.url}.metadata`)).text],
      [wheel, metadata],
    );
    assert.match((await get(path, { host: 'files.test' })).cacheStatus, /; hit/);
    assert.equal(at.files.requests.length, 2);
  });
});

describe('freshness', () => {
  it("a new version, and a package that was missing, are seen at once, whatever the registry's max-age", async () => {
    const lifetime = { 'cache-control': 'public, max-age=300' };
    at.npm.status('/new', 404, lifetime);
    assert.equal((await get('/npm.test/new')).status, 404);
    for (const dates of [{ '1.0.0': 1 }, { '1.0.0': 1, '1.1.0': 1 }]) {
      publish('npm', 'new', dates, lifetime);
      assert.deepEqual(Object.keys(jsonOf(await get('/npm.test/new')).versions), Object.keys(dates));
    }
  });

  it('callers who come while the registry is asked share one more request', async () => {
    const text = publish('npm', 'burst', { '1.0.0': 1 });
    const answer = deferred();
    at.npm.on('/burst', (incoming, response) => answer.promise.then(() => sendFile(incoming, response, text)));
    const burst = Promise.all(
      Array.from({ length: 30 }, () => get('/npm.test/burst', { 'cache-control': 'max-age=0' })),
    );
    await eventually(() => at.npm.seen('/burst').length > 0);
    publish('npm', 'marker', { '1.0.0': 1 });
    await get('/npm.test/marker');
    answer.resolve();
    for (const each of await burst) assert.equal(jsonOf(each).name, 'burst');
    assert.equal(at.npm.bodiesSent('/burst'), 1);
    assert.ok(at.npm.seen('/burst').length < 10, `${at.npm.seen('/burst').length} requests`);
  });

  it("npm's two forms are kept apart", async () => {
    at.npm.serve('/forms', ({ headers }) =>
      JSON.stringify({ name: 'forms', short: headers.accept.includes(ABBREVIATED) }),
    );
    for (const short of [true, false, true, false])
      assert.equal(
        jsonOf(await get('/npm.test/forms', { accept: short ? ABBREVIATED : 'application/json' })).short,
        short,
      );
    assert.equal(at.npm.bodiesSent('/forms'), 2);
  });

  it("in an outage, one of npm's forms stands in for the other, and what was missing still is", async () => {
    publish('npm', 'either', { '1.0.0': 1 });
    await get('/npm.test/either', { accept: 'application/json' });
    await get('/apt.test/dists/b/InRelease');
    at.npm.status('/either', 503);
    at.apt.status('/dists/b/InRelease', 503);
    const answers = [await get('/npm.test/either', { accept: ABBREVIATED }), await get('/apt.test/dists/b/InRelease')];
    assert.deepEqual([jsonOf(answers[0]).name, answers[1].status], ['either', 404]);
    for (const { cacheStatus } of answers) assert.match(cacheStatus, /origin-outage/);
  });

  it('default-ttl spares the registry, and a publish through the cache ends it', async () => {
    publish('plain', 'ttl', { '1.0.0': 1 });
    for (const path of ['/ttl', '/ttl', '/absent', '/absent'])
      await get(`/plain.test${path}`, { 'cache-control': 'max-age=0' });
    assert.deepEqual([at.plain.seen('/ttl').length, at.plain.seen('/absent').length], [1, 1]);
    publish('plain', 'ttl', { '1.0.0': 1, '2.0.0': 1 });
    assert.equal((await get('/plain.test/ttl', {}, { method: 'PUT', body: '{}' })).status, 200);
    assert.equal(jsonOf(await get('/plain.test/ttl'))['dist-tags'].latest, '2.0.0');
  });

  it("Maven's metadata and its checksum stay of one moment, a snapshot moves, and no jar is fetched again", async () => {
    const serve = (path, content) => [
      at.maven.serve(path, content),
      at.maven.serve(`${path}.sha1`, `${hashOf('sha1', content)}  x\n`),
    ];
    const [xml, jar, timed] = [
      '/g/a/maven-metadata.xml',
      '/g/a/1/a-1.jar',
      '/g/a/2-SNAPSHOT/a-2-20240101.000000-1.jar',
    ];
    serve(jar, 'jar');
    serve(timed, 'timed');
    for (const version of ['1', '2']) {
      serve(xml, `<metadata><latest>${version}</latest></metadata>`);
      serve('/g/a/2-SNAPSHOT/a-2-SNAPSHOT.jar', version);
      const read = async (path) =>
        (await get(`/maven.test${path}`, { 'cache-control': 'no-cache', pragma: 'no-cache' })).text;
      assert.match(await read(xml), new RegExp(`>${version}<`));
      assert.equal((await read(`${xml}.sha1`)).slice(0, 40), hashOf('sha1', await read(xml)));
      assert.equal(await read('/g/a/2-SNAPSHOT/a-2-SNAPSHOT.jar'), version);
      assert.deepEqual([await read(jar), await read(timed), (await read(`${jar}.sha1`)).length], ['jar', 'timed', 44]);
    }
    assert.deepEqual(
      [jar, timed, `${jar}.sha1`].map((path) => at.maven.seen(path).length),
      [1, 1, 1],
    );
  });

  it("apt's signed file arrives byte for byte, and a list that does not match its hash is refused", async () => {
    const signed = '-----BEGIN PGP SIGNED MESSAGE-----\r\nHash: SHA256\n\nOrigin: é \nSHA256:\n';
    at.apt.serve('/dists/a/InRelease', signed);
    assert.equal((await get('/apt.test/dists/a/InRelease')).text, signed);
    for (const folder of ['main/binary-all', 'main/i18n']) {
      const path = `/dists/a/${folder}/by-hash/SHA256/${hashOf('sha256', 'Package: a\n')}`;
      at.apt.serve(path, 'Package: b\n');
      assert.ok(await isRefused(get(`/apt.test${path}`)));
      at.apt.serve(path, 'Package: a\n');
      for (const _ of [1, 2]) assert.equal((await get(`/apt.test${path}`)).text, 'Package: a\n');
      assert.equal(at.apt.seen(path).length, 2);
    }
  });
});

describe('compression', () => {
  it('is asked of the registry, and given to just the clients that take it', async () => {
    const text = JSON.stringify({ name: 'packed', readme: 'words '.repeat(100_000), versions: {} });
    for (const [name, body, headers] of [
      ['packed', gzipSync(text), { 'content-encoding': 'gzip' }],
      ['unpacked', text, {}],
    ]) {
      at.npm.serve(`/${name}`, body, headers);
      for (const [path, host] of [
        [`/npm.test/${name}`, {}],
        [`/${name}`, { host: 'npm.test' }],
      ]) {
        const packed = await get(path, { ...host, 'accept-encoding': 'br, gzip' });
        assert.ok(packed.body.length < text.length / 50);
        assert.equal(String(bodyOf(packed)), text);
        assert.equal((await get(path, host)).text, text);
        assert.equal((await get(path, { ...host, 'if-none-match': packed.headers.etag })).status, 304);
        assert.deepEqual(
          Object.keys(packed.headers).filter((each) => each.startsWith('x-cachew')),
          [],
        );
      }
      assert.deepEqual(
        [at.npm.bodiesSent(`/${name}`), at.npm.seen(`/${name}`)[0].headers['accept-encoding']],
        [1, 'gzip'],
      );
    }
  });

  it('is taken off a refusal', async () => {
    at.npm.on('/refused', (_, response) => response.writeHead(403, { 'content-encoding': 'gzip' }).end(gzipSync('no')));
    assert.equal((await get('/npm.test/refused')).text, 'no');
  });
});

describe('a faulty index', () => {
  it('that is malformed passes through, is not kept, and does not replace a good one', async () => {
    const good = publish('npm', 'broken', { '1.0.0': 1 });
    await get('/npm.test/broken');
    for (const text of [good.slice(0, -9), '<html>maintenance</html>', '']) {
      at.npm.serve('/broken', text);
      for (const _ of [1, 2]) {
        const answer = await get('/npm.test/broken');
        assert.deepEqual([answer.status, answer.text], [200, text]);
        assert.match(answer.cacheStatus, /malformed-index/);
      }
    }
    assert.equal(at.npm.bodiesSent('/broken'), 7);
    at.npm.status('/broken', 503);
    assert.equal(jsonOf(await get('/npm.test/broken')).name, 'broken');
  });

  it('that states too large a size is refused before its body comes', async () => {
    at.npm.on('/huge', (_, response) => response.writeHead(200, { 'content-length': 257 * MIB }).write('{'));
    const { status, text } = await get('/npm.test/huge');
    assert.deepEqual([status, text], [502, "cachew: the registry's index is larger than 256.0 MiB\n"]);
  });

  it('that only unpacks to too much is refused too', async () => {
    const member = gzipSync(Buffer.alloc(MIB, 'x'));
    at.maven.serve('/g/big/maven-metadata.xml.md5', Buffer.concat(Array(257).fill(member)), {
      'content-encoding': 'gzip',
    });
    assert.match((await get('/maven.test/g/big/maven-metadata.xml.md5')).text, /larger than 256/);
  });

  it('that is cut short is an error', async () => {
    at.npm.on('/cut', (_, response) =>
      response.writeHead(200, { 'content-length': 99 }).write('{"name":', () => response.destroy()),
    );
    assert.equal((await get('/npm.test/cut')).status, 502);
  });
});

it("npm's audit counts as a read, and a publish as a write", async () => {
  const remote = { method: 'POST', body: '{"a":["1.0.0"]}', localAddress: '127.0.0.2' };
  const audit = '/-/npm/v1/security/advisories/bulk';
  at.npm.on(audit, (incoming, response) => incoming.pipe(response));
  assert.equal((await get(`/npm.test${audit}`, {}, remote)).text, remote.body);
  for (const [path, method] of [
    ['/-/npm/v1/tokens', 'POST'],
    [audit, 'PUT'],
    ['/lib', 'PUT'],
  ])
    assert.equal((await get(`/npm.test${path}`, {}, { ...remote, method })).status, 403);
});

it('the status page lists a package by its name', async () => {
  publish('npm', '@t/shown', { '1.0.0': 1 });
  for (const _ of [1, 2]) await get('/npm.test/@t/shown/-/shown-1.0.0.tgz');
  await eventually(async () => (await get('/admin')).text.includes('npm.test/@t/shown<'));
});

it('under mode = "observe" nothing is changed or kept', async () => {
  const text = publish('observed', 'lib', { '1.0.0': 1 });
  for (const _ of [1, 2]) {
    assert.equal((await get('/observed.test/lib')).text, text);
    assert.equal((await get('/observed.test/lib/-/lib-1.0.0.tgz')).text, '1.0.0');
  }
  assert.equal(at.observed.requests.filter(({ status }) => status === 200).length, 4);
});

it('cachew env points each client at the first registry of its kind, and running it again changes nothing', async () => {
  const args = ['env', '--format', 'plain', '--directory', scratch()];
  const variablesWith = async (env) => {
    const { stdout } = await stack.cachew(args, { env });
    return Object.fromEntries(
      stdout
        .trim()
        .split('\n')
        .map((line) => line.split(/=(.*)/, 2)),
    );
  };
  const first = await variablesWith({ MAVEN_ARGS: '-q' });
  assert.deepEqual(
    [first.npm_config_registry, first.PIP_INDEX_URL],
    [`${stack.url}/npm.test/`, `${stack.url}/pypi.test/simple/`],
  );
  assert.match(first.MAVEN_ARGS, /^-q --global-settings /);
  assert.deepEqual(await variablesWith(first), first);
});
