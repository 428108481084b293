import assert from 'node:assert/strict';
import { describe, it } from 'node:test';
import { sendFile } from '../downloads/support.ts';
import { eventually } from '../support/scratch.ts';
import { ABBREVIATED, at, DAY_MS, get, PYPI_JSON, publish } from './stand-ins.ts';
import { jsonOf } from './support.ts';

describe('minimum-age', () => {
  const [OLD, YOUNG] = [Date.now() - 4 * DAY_MS, Date.now() - DAY_MS];

  it('is off by default', async () => {
    publish('npm', 'young', { '1.0.0': Date.now() });
    assert.equal(jsonOf(await get('/npm.test/young'))['dist-tags'].latest, '1.0.0');
  });

  it("hides npm's young and undated versions, by prefix and in place, and in the document of one version", async () => {
    const text = publish('aged', 'lib', { '1.0.0': OLD, '1.0.1': undefined, '1.1.0': YOUNG });
    for (const [path, host] of [
      ['/aged.test/npm/lib', {}],
      ['/npm/lib', { host: 'aged.test' }],
    ]) {
      const { versions, 'dist-tags': tags } = jsonOf(await get(path, { ...host, accept: ABBREVIATED }));
      assert.deepEqual([Object.keys(versions), tags], [['1.0.0'], { latest: '1.0.0' }]);
      assert.equal(versions['1.0.0'].dist.tarball.startsWith('https://aged.test/'), 'host' in host);
    }
    assert.equal(at.aged.seen('/npm/lib')[0].headers.accept, 'application/json');
    for (const [version, status] of [
      ['1.0.0', 200],
      ['1.1.0', 404],
    ]) {
      at.aged.serve(`/npm/lib/${version}`, JSON.stringify(JSON.parse(text).versions[version]));
      assert.equal((await get(`/aged.test/npm/lib/${version}`)).status, status);
    }
  });

  it('shows a version when it comes of age, though the index has not changed', async () => {
    const ofAgeMs = Date.now() + 1500;
    publish('aged', 'ripe', { '1.0.0': OLD, '2.0.0': ofAgeMs - 3 * DAY_MS });
    const { etag } = (await get('/aged.test/npm/ripe')).headers;
    const shown = (answer) => answer.status === 200 && jsonOf(answer)['dist-tags'].latest === '2.0.0';
    await eventually(async () =>
      shown(await get('/aged.test/npm/ripe', Date.now() < ofAgeMs ? { 'if-none-match': etag } : {})),
    );
    assert.ok(Date.now() >= ofAgeMs);
    assert.equal(at.aged.bodiesSent('/npm/ripe'), 1);
  });

  it("hides PyPI's young files, in HTML too", async () => {
    const files = [
      ['1.0', OLD],
      ['2.0', YOUNG],
    ].map(([version, time]) => ({ url: `../../f/lib-${version}.tar.gz`, 'upload-time': new Date(time) }));
    at.aged.on('/simple/lib/', (incoming, response) =>
      incoming.headers.accept.includes(PYPI_JSON)
        ? sendFile(incoming, response, JSON.stringify({ versions: ['1.0', '2.0'], files }), {
            'content-type': PYPI_JSON,
          })
        : sendFile(incoming, response, files.map(({ url }) => `<a href="${url}">${url}</a>`).join(''), {
            'content-type': 'text/html',
          }),
    );
    for (const accept of [PYPI_JSON, 'text/html']) {
      const { text } = await get('/aged.test/simple/lib/', { accept });
      assert.match(text, /lib-1\.0/);
      assert.doesNotMatch(text, /lib-2|"2\.0"/);
    }
  });

  it('refuses an index whose dates it cannot read', async () => {
    at.aged.serve('/simple/undated/', '<a href="undated-1.zip">x</a>', { 'content-type': 'text/html' });
    assert.match((await get('/aged.test/simple/undated/')).text, /minimum-age is set, and the registry does not say/);
    at.aged.serve('/npm/odd', '{"name":"odd",}');
    assert.equal((await get('/aged.test/npm/odd')).status, 502);
  });
});
