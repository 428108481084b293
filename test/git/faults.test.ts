import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { Readable } from 'node:stream';
import { after, afterEach, before, describe, it } from 'node:test';
import { setTimeout as sleep } from 'node:timers/promises';
import { gzipSync } from 'node:zlib';
import { deferred } from '../../src/base/async.ts';
import { pktLine } from '../../src/git/pkt-line.ts';
import { assertSameRepository, clone, fetchPost, git, tryGit, uploadPackPost, v2Body } from '../support/git.ts';
import { startGitOrigin } from '../support/git-origin.ts';
import { request } from '../support/http.ts';
import { eventually, scratch } from '../support/scratch.ts';
import { startStack } from '../support/stack.ts';

let origin;
let stack;
let repository;
const url = (name) => `${stack.url}/test/${name}`;
const UPLOAD_PACK = '/test/app.git/git-upload-pack';
const whole = async (chunks) => Buffer.concat(await Readable.from(chunks).toArray());

/** Changes only the answers that hold a pack. */
function editPacks(edit) {
  origin.transform = async function* (chunks) {
    const body = await whole(chunks);
    yield* body.includes('PACK') ? edit(body) : [body];
  };
}

before(async () => {
  origin = await startGitOrigin();
  repository = await origin.create('app.git');
  const recorded = origin.block('fill = "record"', { name: 'recorded.test', alias: 'recorded' });
  stack = await startStack({
    config: `${origin.block()}${recorded}strategy git { mirror = "never" }\nidle-timeout = "4s"`,
  });
});

afterEach(() => Object.assign(origin, { intercept: undefined, transform: undefined }));

after(async () => {
  await stack.close();
  origin.close();
});

describe('request encodings', () => {
  it('gzip, chunked and plain bodies share one entry', async () => {
    const body = v2Body('fetch', [`want ${await repository.head()}`, 'done']);
    const plain = await stack.request(UPLOAD_PACK, uploadPackPost(body));
    const zipped = uploadPackPost(gzipSync(body), { 'content-encoding': 'gzip' });
    for (const options of [zipped, uploadPackPost(Readable.from([body.subarray(0, 9), body.subarray(9)]))]) {
      const answer = await stack.request(UPLOAD_PACK, options);
      assert.match(answer.cacheStatus, /hit/);
      assert.deepEqual(answer.body, plain.body);
    }
  });

  for (const [tags, postBuffer] of [
    [19, '1m'],
    [20, '1m'],
    [40, '1m'],
    [6000, '65536'],
  ]) {
    it(`a clone of ${tags} tags on distinct commits is cached`, async () => {
      const { path } = await origin.create(`tags-${tags}.git`, { commits: 1 });
      const commit = (_, index) =>
        `commit refs/tags/t${index}\ncommitter t <t@example.test> ${index + 1} +0000\ndata 1\nx\n\n`;
      await git(['fast-import', '--quiet'], { cwd: path, input: Array.from({ length: tags }, commit).join('') });
      await git(['pack-refs', '--all'], { cwd: path });
      for (const version of [0, 2]) {
        const options = { config: { 'protocol.version': version, 'http.postBuffer': postBuffer } };
        await clone(url(`tags-${tags}.git`), [], options);
        const { result, packs } = await origin.count(() => clone(url(`tags-${tags}.git`), [], options));
        assert.equal(packs, 0);
        assert.equal((await git(['tag'], { cwd: result })).split('\n').length, tags);
      }
    });
  }

  it('the same want with and without a have gets two packs', async () => {
    const want = `want ${await repository.head()}`;
    const thin = await stack.request(
      UPLOAD_PACK,
      fetchPost([want, `have ${await repository.git(['rev-parse', 'HEAD~1'])}`]),
    );
    assert.ok(thin.body.length < (await stack.request(UPLOAD_PACK, fetchPost([want]))).body.length);
  });

  it('a push of 5 MB passes through, by prefix and in place, as does dumb HTTP', async () => {
    const pushed = await origin.create('push.git');
    const inPlace = { config: { 'http.curloptResolve': `git.test:${stack.port}:127.0.0.1` } };
    for (const target of [url('push.git'), `http://git.test:${stack.port}/push.git`]) {
      const tip = await pushed.commit({ random: randomBytes(5_000_000) }, { publish: false });
      await pushed.git(['push', '-q', target, 'main'], inPlace);
      assert.equal(await git(['rev-parse', 'main'], { cwd: pushed.path }), tip);
    }
    await assertSameRepository(
      await clone(url('push.git'), [], { env: { GIT_SMART_HTTP: '0' } }),
      await clone(`${origin.url}/push.git`),
    );
    await eventually(() =>
      ['push', 'dumb-http'].every((reason) =>
        stack.logs().some((line) => line.reason === reason && line.via === 'forward'),
      ),
    );
  });
});

describe('an origin that fails', () => {
  const FAULTS = {
    'ends cleanly in the middle of the pack': (body) => [body.subarray(0, -40)],
    'leaves out the closing flush': (body) => [body.subarray(0, -4)],
    'breaks the connection': function* (body) {
      yield body.subarray(0, -40);
      throw new Error('cut');
    },
    'flips a bit': (body) => {
      body[body.indexOf('PACK') + 30] ^= 1;
      return [body];
    },
    'reports an error in band 3': () => [`${pktLine('packfile\n')}${pktLine('\x03the repository is corrupt\n')}`],
    'answers ERR': () => [pktLine('ERR upload-pack: not our ref')],
  };
  for (const alias of ['test', 'recorded']) {
    for (const [index, [fault, edit]] of Object.entries(FAULTS).entries()) {
      it(`${fault}: the clone fails and nothing is stored (${alias === 'test' ? 'shared' : 'record'})`, async () => {
        const name = `${alias}-fault-${index}.git`;
        await origin.create(name, { commits: 1 });
        editPacks(edit);
        assert.notEqual((await tryGit(['clone', `${stack.url}/${alias}/${name}`, scratch()])).code, 0);
        origin.transform = undefined;
        const { result, packs } = await origin.count(() => clone(`${stack.url}/${alias}/${name}`));
        assert.equal(packs, 1);
        await git(['fsck'], { cwd: result });
      });
    }
  }

  it('gives a cut pack to its reader as a broken stream', async () => {
    const gate = deferred();
    editPacks(async function* (body) {
      yield body.subarray(0, -40);
      await gate.promise;
    });
    const response = await stack.open(UPLOAD_PACK, fetchPost([`want ${await repository.head()}`, 'deepen 1']));
    assert.equal(response.statusCode, 200);
    gate.resolve();
    await assert.rejects(response.toArray());
  });

  for (const [what, packet] of [
    ['keepalives', '0005\x01'],
    ['progress', pktLine('\x02Counting objects\r')],
  ]) {
    it(`sends only ${what} for longer than the idle limit: every client finishes, and no replay shows progress`, async () => {
      await origin.create(`${what}.git`);
      editPacks(async function* (body) {
        yield body.subarray(0, 13);
        for (let beat = 0; beat < 20; beat++) yield await sleep(300, packet);
        yield body.subarray(13);
      });
      const clones = [0, 500, 1500].map((delay) => sleep(delay).then(() => clone(url(`${what}.git`))));
      assert.equal((await origin.count(() => Promise.all(clones))).packs, 1);
      const replay = await tryGit(['clone', '--progress', url(`${what}.git`), scratch()]);
      assert.equal(replay.code, 0);
      assert.doesNotMatch(replay.stderr, /remote:/);
    });
  }

  it('stays silent: the client is told so', async () => {
    origin.intercept = () => new Promise(() => {});
    const answer = await stack.request('/test/app.git/info/refs?service=git-upload-pack');
    assert.equal(answer.status, 504);
  });

  it('drops a connection as a request enters it: the request is made again', async () => {
    let requests = 0;
    origin.intercept = (incoming) => ++requests % 2 === 1 && incoming.socket.destroy();
    await clone(url('app.git'), ['--depth=2']);
  });

  it("gives git's own cause for a failed pack", async () => {
    editPacks(() => [['packfile\n', '\x02fatal: bad object\n', '\x03aborting\n'].map(pktLine).join('')]);
    assert.match((await tryGit(['clone', '--depth=3', url('app.git'), scratch()])).stderr, /remote: fatal: bad object/);
  });

  it('answers 500: the error is passed on, and no old refs are served', async () => {
    await git(['ls-remote', url('app.git')]);
    origin.intercept = (_, response) => response.writeHead(500).end();
    assert.match((await tryGit(['ls-remote', url('app.git')])).stderr, /500/);
  });

  it('answers 429: that login is kept from it for Retry-After, and others are not', async () => {
    const ask = (authorization) =>
      stack.request('/test/app.git/info/refs?service=git-upload-pack', { headers: { authorization } });
    origin.intercept = (incoming, response) =>
      incoming.headers.authorization === 'Bearer busy' && response.writeHead(429, { 'retry-after': '600' }).end();
    const { result, requests } = await origin.count(async () => [
      await ask('Bearer busy'),
      await ask('Bearer busy'),
      await ask('Bearer calm'),
    ]);
    assert.deepEqual(
      result.map(({ status }) => status),
      [429, 429, 200],
    );
    assert.ok(Number(result[1].headers['retry-after']) > 50);
    assert.equal(requests.length, 2);
    origin.intercept = undefined;
    const other = '/test/push.git/info/refs?service=git-upload-pack';
    assert.equal((await stack.request(other, { headers: { authorization: 'Bearer busy' } })).status, 200);
  });

  it('redirects: git stays on the cache within the origin, and is sent away for another host', async () => {
    origin.intercept = (incoming, response) => {
      const base = { '/renamed.git': origin.url, '/moved.git': 'https://elsewhere.test' }[
        incoming.url.split('/info')[0]
      ];
      return base && response.writeHead(301, { location: `${base}/app.git/info/refs?service=git-upload-pack` }).end();
    };
    await clone(url('app.git'));
    assert.equal((await origin.count(() => clone(url('renamed.git')))).packs, 0);
    const { headers } = await stack.request('/test/moved.git/info/refs?service=git-upload-pack');
    assert.equal(headers.location, 'https://elsewhere.test/app.git/info/refs?service=git-upload-pack');
  });
});

describe('bad input', () => {
  it("a broken pkt-line gets the origin's own answer", async () => {
    for (const body of ['zzzz', '0032want', '', '0003', `${v2Body('fetch', ['done'])}junk`]) {
      const [direct, cached] = [
        await request(origin.url, '/app.git/git-upload-pack', uploadPackPost(body)),
        await stack.request(UPLOAD_PACK, uploadPackPost(body)),
      ];
      assert.deepEqual([cached.status, cached.text], [direct.status, direct.text]);
      assert.match(cached.cacheStatus, /fwd=bypass; detail=(malformed-request|no-wants)/);
    }
  });

  it('an odd path is refused before the origin sees it', async () => {
    const paths = [
      'x/../app.git',
      'x/%2e%2E/app.git',
      './../app.git',
      '.;/app.git',
      'x%2Fapp.git',
      'x%2f..%2fapp.git',
      '/x%2Fapp.git',
      'x%5Capp.git',
      'app.git;x',
      'a%00.git',
      'a%0a.git',
    ];
    for (const [prefix, headers] of [
      ['/test', {}],
      ['/git/git.test', {}],
      ['', { host: 'git.test' }],
    ]) {
      for (const path of paths) {
        const { result, requests } = await origin.count(() =>
          stack.request(`${prefix}/${path}/info/refs?service=git-upload-pack`, { headers }),
        );
        assert.deepEqual([path, result.status, requests.length], [path, 400, 0]);
        assert.match(result.text, /^cachew: the path has/);
      }
    }
  });

  it('in place, an encoded slash outside git is left to the origin', async () => {
    const { requests } = await origin.count(() =>
      stack.request('/api/v4/projects/a%2Fb', { headers: { host: 'git.test' } }),
    );
    assert.equal(requests[0].url, '/api/v4/projects/a%2Fb');
  });

  it('a forged ticket opens nothing, through Envoy or at the stream port', async () => {
    const path = '/test/app.git/info/refs?service=git-receive-pack';
    const ticket = `1.${Date.now() + 60_000}.e30.${'0'.repeat(64)}`;
    const headers = { 'x-cachew-route': 'stream', 'x-cachew-ticket': ticket };
    const { result, requests } = await origin.count(async () => [
      await stack.request(path, { headers, localAddress: '127.0.0.2' }),
      await request(stack.service.streamUrl, path, { headers }),
      await request(stack.service.streamUrl, path),
    ]);
    assert.deepEqual(
      result.map(({ status, cacheStatus }) => `${status} ${cacheStatus}`),
      ['denied', 'bad-ticket', 'no-ticket'].map((reason) => `403 cachew; detail=${reason}`),
    );
    assert.equal(requests.length, 0);
  });

  it('an unlisted host that is loopback is never reached', async (t) => {
    const unlisted = await startGitOrigin({ tls: true });
    t.after(unlisted.close);
    for (const host of ['localhost', '127.0.0.1', '2130706433', '[::ffff:127.0.0.1]']) {
      const answer = await stack.request(`/git/${host}:${unlisted.port}/app.git/info/refs?service=git-upload-pack`);
      assert.equal(answer.status, 403);
      assert.match(answer.text, /is not a public address; list it in an origin block/);
    }
    assert.deepEqual(unlisted.requests, []);
  });

  it('a gzip bomb gets 413, and broken or doubled gzip gets 400', async () => {
    const wants = Buffer.from(pktLine(`want ${await repository.head()}\n`).repeat(1_400_000));
    const good = v2Body('fetch', [`want ${await repository.head()}`, 'done']);
    const cases = [
      [gzipSync(Buffer.alloc(20_000_000)), 413],
      [gzipSync(Buffer.alloc(100_000_000, '0')), 413],
      [gzipSync(Buffer.concat([Buffer.from(`${pktLine('command=fetch')}0001`), wants])), 413],
      [gzipSync(good).subarray(0, -9), 400],
      [Buffer.concat([gzipSync(good.subarray(0, 30)), gzipSync(good.subarray(30))]), 400],
      [gzipSync(`${pktLine('command=fetch')}0001${pktLine('done').repeat(8_000_000)}`), 413],
      [good, 400],
    ];
    for (const [body, status] of cases) {
      const { result, requests } = await origin.count(() =>
        stack.request(UPLOAD_PACK, uploadPackPost(body, { 'content-encoding': 'gzip' })),
      );
      assert.deepEqual([result.status, requests.length], [status, 0]);
    }
    await clone(url('app.git'));
  });
});
