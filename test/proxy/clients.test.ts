// Real clients with the origins' own URLs. No `.test` name resolves, so whatever arrives came through the proxy.
import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, it } from 'node:test';
import { zipSync } from 'fflate';
import { findOnPath } from '../../src/tools/programs.ts';
import { addSubmodule, createMachine } from '../client/machine.ts';
import { cloneHasContent } from '../lfs/support.ts';
import { assertSameRepository, clone, git } from '../support/git.ts';
import { basic } from '../support/http.ts';
import { mustRun } from '../support/process.ts';
import { digestOf, skopeo } from '../support/registry.ts';
import { scratch } from '../support/scratch.ts';
import { condaTool } from '../support/tools.ts';
import { cdn, env, files, lfs, origin, privateRepository, registry, stack } from './origins.ts';

describe('git', () => {
  const logins = {
    'a token in the URL': (url, token) => clone(url.replace('//', `//x-access-token:${token}@`), [], { env }),
    '.netrc'(url, token) {
      const HOME = scratch('home');
      writeFileSync(join(HOME, '.netrc'), `machine git.test login x-access-token password ${token}\n`);
      return clone(url, [], { env: { ...env, HOME } });
    },
    "actions/checkout's header"(url, token) {
      const header = `AUTHORIZATION: basic ${btoa(`x-access-token:${token}`)}`;
      return clone(url, ['--depth=1'], { env, config: { 'http.https://git.test/.extraheader': header } });
    },
  };
  for (const [index, [how, cloneAs]] of Object.entries(logins).entries()) {
    it(`with ${how}, two jobs share one pack, and a stranger gets none`, async () => {
      const repository = await privateRepository(`acme/private-${index}`, 'first', 'second');
      const url = `https://git.test/acme/private-${index}`;
      const cold = await origin.count(() => cloneAs(url, 'first'));
      const warm = await origin.count(() => cloneAs(url, 'second'));
      assert.deepEqual([cold.packs, warm.packs], [1, 0]);
      assert.equal(await git(['rev-parse', 'HEAD'], { cwd: warm.result }), await repository.head());
      const remote = await git(['remote', 'get-url', 'origin'], { cwd: warm.result, env });
      assert.equal(remote.replace(/\/\/.*@/, '//'), url);
      await assert.rejects(cloneAs(url, 'stranger'), /not found/);
    });
  }

  it('clones submodules by absolute and by relative URL', async () => {
    const [app, far, near] = await Promise.all(['app', 'far', 'near'].map((name) => origin.create(`sub/${name}.git`)));
    await addSubmodule(app, 'far', 'https://git.test/sub/far.git', await far.head());
    await addSubmodule(app, 'near', '../near.git', await near.head());
    const cloneAll = () => origin.count(() => clone('https://git.test/sub/app.git', ['--recurse-submodules'], { env }));
    const [cold, warm] = [await cloneAll(), await cloneAll()];
    assert.deepEqual([cold.packs, warm.packs], [3, 0]);
    assert.equal(await git(['rev-parse', 'HEAD'], { cwd: join(warm.result, 'near') }), await near.head());
  });

  it('fetches each LFS object from the origin once', async () => {
    const objects = await lfs.create('assets.git', [1000, 400_000]);
    for (const _ of [1, 2]) assert.ok(await cloneHasContent('https://git.test/assets.git', objects, { env }));
    assert.equal(lfs.downloads.length, 2);
  });

  it("pushes with the caller's login, and the next clone has the commit", async () => {
    const repository = await privateRepository('pushed.git', 'writer');
    const url = 'https://x-access-token:writer@git.test/pushed.git';
    await clone(url, [], { env });
    const tip = await repository.commit({ large: randomBytes(3_000_000) }, { publish: false });
    await assert.rejects(repository.git(['push', url.replace('writer', 'other'), 'main'], { env }), /not found/);
    await repository.git(['push', '-q', url, 'main'], { env });
    assert.equal(await git(['rev-parse', 'main'], { cwd: repository.path }), tip);
    await assertSameRepository(await clone(url, [], { env }), await clone(repository.path));
  });

  it('clones when it only resolves the host to the TLS listener', async () => {
    await origin.create('resolved.git');
    const options = {
      env: await stack.proxyEnv(['--no-proxy']),
      config: { 'http.curloptResolve': `git.test:${stack.tlsPort}:127.0.0.1` },
    };
    assert.equal(options.env.HTTPS_PROXY, undefined);
    const cloneOnce = () => origin.count(() => clone(`https://git.test:${stack.tlsPort}/resolved.git`, [], options));
    assert.deepEqual([(await cloneOnce()).packs, (await cloneOnce()).packs], [1, 0]);
  });

  for (const scheme of ['http', 'https']) {
    it(`gets a ready pack with the remote helper, through an ${scheme}:// proxy`, async () => {
      const repository = await privateRepository(`helped-${scheme}`, 'job');
      const machine = createMachine();
      const url = scheme === 'http' ? stack.url : stack.tlsUrl;
      const own = { PATH: machine.env.PATH, NODE_EXTRA_CA_CERTS: stack.caFile };
      const options = { env: await stack.proxyEnv(['--helper', '--url', url], { env: own }) };
      const header = `AUTHORIZATION: ${basic('x-access-token', 'job')}`;
      await machine.git(['config', '--global', 'http.https://git.test/.extraheader', header]);
      const cloneOnce = () => origin.count(() => machine.clone(`https://git.test/helped-${scheme}`, [], options));
      const [cold, warm] = [await cloneOnce(), await cloneOnce()];
      assert.deepEqual([cold.packs, warm.packs], [1, 0]);
      assert.match(warm.result.stderr, /received a ready pack/);
      await assertSameRepository(warm.result.cwd, await clone(repository.path));
      await machine.git(['push', '-q', 'origin', 'HEAD:refs/heads/more'], { cwd: warm.result.cwd, ...options });
    });
  }
});

describe('skopeo', () => {
  const pull = async (reference, logins = {}) => {
    const directory = scratch('image');
    await skopeo(['copy', '-q', `docker://${reference}`, `dir:${directory}`], { env, logins });
    return digestOf(readFileSync(join(directory, 'manifest.json')));
  };

  it('pulls a private image under two logins, and the CDN behind its registry sends each blob once', async (t) => {
    const image = await registry.push('acme/app', 'v1');
    registry.private.set('acme/app', ['alice', 'bob']);
    for (const { digest, bytes } of image.blobs) cdn.file(`/${digest}`, bytes);
    registry.intercept = (incoming, response, forward) =>
      incoming.method === 'GET' && incoming.url.includes('/blobs/') && incoming.headers.authorization
        ? response.writeHead(307, { location: `${cdn.url}/${incoming.url.split('/').at(-1)}` }).end()
        : forward();
    t.after(() => Object.assign(registry, { intercept: undefined }));
    for (const login of ['alice:alice-secret', 'bob:bob-secret'])
      assert.equal(await pull('registry.test/acme/app:v1', { 'registry.test': login }), image.digest);
    assert.deepEqual(
      image.blobs.map(({ digest }) => cdn.bodiesSent(`/${digest}`)),
      [1, 1, 1],
    );
    assert.ok(registry.requests.some(({ url }) => url.startsWith('/token')));
    await assert.rejects(pull('registry.test/acme/app:v1'), /unauthorized|denied|authentication required/i);
  });

  it("pulls from Docker Hub by a short name, which it sends to a host that is not the origin's name", async () => {
    const image = await registry.push('library/alpine', '3');
    assert.equal(await pull('alpine:3'), image.digest);
    registry.drain();
    assert.equal(await pull('alpine:3'), image.digest);
    assert.deepEqual(
      registry.drain().filter((line) => line.startsWith('GET')),
      [],
    );
  });
});

it('go downloads a module from its usual GOPROXY, which sends each file once', async () => {
  const go = (await findOnPath('go')) ?? (await condaTool('go', 'go-nocgo'));
  const [base, mod] = ['/go/example.test/lib/@v/v1.0.0', Buffer.from('module example.test/lib\n')];
  files.file(`${base}.info`, '{"Version":"v1.0.0"}', { etag: null });
  files.file(`${base}.mod`, mod, { etag: null });
  files.file(`${base}.zip`, zipSync({ 'example.test/lib@v1.0.0/go.mod': mod }), { etag: null });
  for (const _ of [1, 2]) {
    const cwd = scratch('go');
    const isolated = {
      GOENV: 'off',
      GOTOOLCHAIN: 'local',
      GOFLAGS: '-modcacherw',
      GOPATH: cwd,
      GOMODCACHE: join(cwd, 'mod'),
    };
    const usual = { GOPROXY: 'https://go.test', GOSUMDB: 'off', GOPRIVATE: '', GONOPROXY: '' };
    await mustRun(go, ['mod', 'download', 'example.test/lib@v1.0.0'], { cwd, env: { ...env, ...isolated, ...usual } });
  }
  assert.match((await stack.request('/gomod/example.test/lib/@v/v1.0.0.zip')).cacheStatus, /; hit/);
  assert.deepEqual(
    ['info', 'mod', 'zip'].map((kind) => files.seen(`${base}.${kind}`).length),
    [1, 1, 1],
  );
});
