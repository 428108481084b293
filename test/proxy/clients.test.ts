// Real clients with the origins' own URLs. No `.test` name resolves, so whatever arrives came through the proxy.
import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { after, before, describe, it } from 'node:test';
import { zipSync } from 'fflate';
import { findOnPath } from '../../src/tools/programs.ts';
import { addSubmodule, createMachine } from '../client/machine.ts';
import { startOrigin } from '../downloads/support.ts';
import { cloneHasContent, serveLfs } from '../lfs/support.ts';
import { assertSameRepository, clone, git } from '../support/git.ts';
import { startGitOrigin } from '../support/git-origin.ts';
import { basic } from '../support/http.ts';
import { CLI, mustRun, run } from '../support/process.ts';
import { digestOf, skopeo, startRegistry } from '../support/registry.ts';
import { eventually, scratch } from '../support/scratch.ts';
import { startStack } from '../support/stack.ts';
import { condaTool, debianTool } from '../support/tools.ts';
import { absolute, connectThrough, echoOver, secureTunnel, startEchoOrigin, viaProxy } from './support.ts';

let origin;
let lfs;
let registry;
let cdn;
let files;
let named;
let echo;
let namedEcho;
let stack;
let env;
let curl;

before(async () => {
  [origin, registry, cdn, files, named, echo, namedEcho, curl] = await Promise.all([
    startGitOrigin({ tls: true }),
    startRegistry({ tls: true }),
    startOrigin(),
    startOrigin({ tls: true }),
    startOrigin(),
    startEchoOrigin('Bearer ws'),
    startEchoOrigin('Bearer ws'),
    debianTool('curl', 'curl'),
    debianTool('git-lfs', 'git-lfs'),
  ]);
  lfs = serveLfs(origin);
  const atFiles = (name, path = '') =>
    `origin "${name}" {\n url = "${files.url}${path}"\n ca-file = "${files.caFile}"\n}\n`;
  const config = `unlisted-origins = "deny"
${origin.block()}${registry.block()}${registry.block('', 'docker.io')}
origin "cdn.test" { url = "${cdn.url}" }
origin "chat.test" { url = "${echo.url}" }
${atFiles('files.test', '/files')}${atFiles('sdk.test', '/sdk')}${atFiles('forge.test', '/forge')}${atFiles('go.test', '/go')}
strategy git {}
strategy oci {}
strategy github-releases { hosts = ["forge.test"] }
strategy gomod { proxy = "https://go.test" }
strategy host "https://files.test/dist" {}
strategy host "${named.url}/dist" {}
strategy host "${namedEcho.url}" {}`;
  stack = await startStack({ config, proxy: true, tls: true });
  env = await stack.proxyEnv();
});

after(async () => {
  await Promise.all([stack?.close(), registry.close()]);
  for (const server of [origin, cdn, files, named, echo, namedEcho]) server.close();
});

async function privateRepository(name, ...tokens) {
  const repository = await origin.create(name);
  const logins = tokens.map((token) => basic('x-access-token', token));
  origin.readers.set(name, new Set([...logins, ...logins.map((login) => login.replace('Basic', 'basic'))]));
  return repository;
}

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

describe('curl', () => {
  const fetchTwice = async (url, more = []) => {
    const file = join(scratch(), 'body');
    for (const _ of [1, 2]) await mustRun(curl, ['-fsSL', '-o', file, ...more, url], { env });
    return readFileSync(file);
  };

  it('downloads a large file of a host strategy once, over HTTP/2 and HTTP/1.1', async () => {
    const content = randomBytes(5_000_000);
    files.file('/files/dist/tool.tgz', content, { 'cache-control': 'max-age=600' });
    for (const version of ['--http2', '--http1.1'])
      assert.ok((await fetchTwice('https://files.test/dist/tool.tgz', [version])).equals(content));
    assert.equal(files.seen('/files/dist/tool.tgz').length, 1);
  });

  it('downloads a release asset from its CDN once', async () => {
    cdn.file('/asset', 'the asset');
    files.status('/forge/acme/tool/releases/download/v1/tool', 302, { location: `${cdn.url}/asset?signed` });
    assert.equal(String(await fetchTwice('https://forge.test/acme/tool/releases/download/v1/tool')), 'the asset');
    assert.equal(cdn.bodiesSent('/asset'), 1);
  });

  it("calls a forge's API and loads its pages with the caller's own login, every time", async () => {
    files.on('/forge/api/issues', async (incoming, response) => {
      const { method, headers } = incoming;
      response.writeHead(200, { 'set-cookie': 'session=2', 'cache-control': 'max-age=600' });
      response.end(`${method} ${headers.authorization} ${headers.cookie} ${Buffer.concat(await incoming.toArray())}`);
    });
    const login = ['-H', 'Authorization: Bearer mine', '-b', 'session=1', '-i'];
    assert.match(
      String(await fetchTwice('https://forge.test/api/issues', login)),
      /session=2.*GET Bearer mine session=1/s,
    );
    assert.match(
      String(await fetchTwice('https://forge.test/api/issues', [...login, '-d', 'a=1'])),
      /POST Bearer mine session=1 a=1$/,
    );
    assert.equal(files.seen('/forge/api/issues').length, 4);
  });

  it('gets an http:// URL in absolute form, which is fetched over HTTPS and cached', async () => {
    files.file('/sdk/repository.xml', '<sdk/>', { 'cache-control': 'max-age=600' });
    files.status('/sdk/moved.xml', 302, { location: '/sdk/repository.xml' });
    assert.equal(String(await fetchTwice('http://sdk.test/repository.xml', ['-x', stack.url])), '<sdk/>');
    assert.equal(files.seen('/sdk/repository.xml').length, 1);
    assert.equal((await absolute(stack, 'http://sdk.test/moved.xml')).text, '<sdk/>');
  });
});

it('in absolute form, a changed file is seen at once, a private one is kept apart, and other requests pass', async () => {
  for (const content of ['one', 'two']) {
    files.file('/sdk/changing', content);
    assert.equal((await absolute(stack, 'http://sdk.test/changing')).text, content);
  }
  files.on('/sdk/mine', ({ method, headers }, response) =>
    response
      .writeHead(200, { 'cache-control': 'max-age=600' })
      .end(`${method} ${headers.authorization ?? headers['x-tenant']}`),
  );
  const ask = async (options) => (await absolute(stack, 'http://sdk.test/mine', options)).text;
  assert.equal(await ask({ headers: { authorization: 'Bearer a' } }), 'GET Bearer a');
  assert.equal(await ask({ headers: { 'x-tenant': 'b' } }), 'GET b');
  assert.equal(await ask({ headers: { connection: 'upgrade', upgrade: 'TLS/1.2' } }), 'GET undefined');
  assert.equal(await ask({ method: 'POST', body: 'x', localAddress: '127.0.0.2' }), 'POST undefined');
});

it('serves a host that only a strategy names, in absolute form and in a plain tunnel', async () => {
  named.file('/dist/a', 'cached', { 'cache-control': 'max-age=600' });
  named.file('/other', 'passed', { 'cache-control': 'max-age=600' });
  const inTunnel = (path) => mustRun(curl, ['-fsS', '--proxytunnel', '-x', stack.url, named.url + path]);
  assert.equal((await absolute(stack, `${named.url}/dist/a`)).text, 'cached');
  assert.deepEqual(
    [await inTunnel('/dist/a'), await inTunnel('/other'), await inTunnel('/other')],
    ['cached', 'passed', 'passed'],
  );
  assert.deepEqual([named.seen('/dist/a').length, named.seen('/other').length], [1, 2]);
});

it("passes a WebSocket with the caller's login, by Envoy's own route and by the service", async () => {
  const message = randomBytes(300_000).toString('hex');
  const namedHost = new URL(namedEcho.url).host;
  const ways = [
    [echo, 'chat.test', () => secureTunnel(stack, 'chat.test')],
    [namedEcho, namedHost, async () => (await connectThrough(stack, namedHost)).socket],
  ];
  for (const [server, host, open] of ways) {
    assert.equal(
      await echoOver(await open(), host, '/live?a=1', { authorization: 'Bearer ws' }, message),
      `101 a ${message}`,
    );
    assert.equal(await echoOver(await open(), host, '/live', {}, message), '401 log in\n');
    assert.deepEqual(
      server.requests.map(({ url }) => url),
      ['/live?a=1', '/live'],
    );
  }
  await eventually(() =>
    stack.logs().some(({ reason, via, status }) => `${reason} ${via} ${status}` === 'websocket stream 101'),
  );
});

it("Python's and Node's own clients need only the variables", async () => {
  files.file('/files/dist/small', 'small', { 'cache-control': 'max-age=600' });
  const url = 'https://files.test/dist/small';
  const python = `import urllib.request; print(urllib.request.urlopen("${url}").read().decode())`;
  assert.equal(await mustRun(await debianTool('python3', 'python3'), ['-c', python], { env }), 'small');
  const node = `const u = require('undici'); u.fetch('${url}', { dispatcher: new u.EnvHttpProxyAgent() }).then((r) => r.text()).then(console.log)`;
  assert.equal(await mustRun(process.execPath, ['-e', node], { env }), 'small');
  assert.equal(files.seen('/files/dist/small').length, 1);
});

describe('cachew env', () => {
  const inShell = (script, more = {}) =>
    run('sh', ['-ec', script], { env: { CACHEW_URL: stack.url, NODE: process.execPath, CLI, ...more } });
  const EVAL = 'eval "$("$NODE" "$CLI" env)"';

  it("keeps the machine's authorities and the job's own settings, and changes nothing the second time", async () => {
    const given = {
      XDG_CACHE_HOME: scratch("it's $here"),
      NO_PROXY: 'internal.test',
      JAVA_TOOL_OPTIONS: '-Xmx1g',
      CURL_CA_BUNDLE: files.caFile,
    };
    const { code, stdout, stderr } = await inShell(`${EVAL}; env | sort; echo ---; ${EVAL}; env | sort`, given);
    const [first, second] = stdout.split('---\n');
    assert.deepEqual([code, stderr, second], [0, '', first]);
    assert.match(first, /^no_proxy=internal\.test,localhost,127\.0\.0\.1,::1$/m);
    assert.match(first, /^JAVA_TOOL_OPTIONS=-Xmx1g -Dhttps\.proxyHost=127\.0\.0\.1 /m);
    const bare = (pem) => pem.match(/-----BEGIN[^-]*-----[^-]+/g).map((each) => each.replace(/\s/g, ''));
    const bundle = new Set(bare(readFileSync(/^SSL_CERT_FILE=(.*)/m.exec(first)[1], 'utf8')));
    const kept = ['/etc/ssl/certs/ca-certificates.crt', files.caFile].map((file) => readFileSync(file, 'utf8'));
    assert.deepEqual(
      bare([stack.proxyCa, ...kept].join('\n')).filter((each) => !bundle.has(each)),
      [],
    );
  });

  it('prints nothing, and names the cause, for a bad --proxy or --ca-file', async () => {
    for (const [args, cause] of [
      [['--proxy', 'socks5://a:secret@proxy.test'], /--proxy .* must be an http/],
      [['--ca-file', join(scratch(), 'none')], /cannot read --ca-file/],
      [['--ca-file', CLI], /no PEM certificate/],
    ]) {
      const { code, stdout, stderr } = await stack.cachew(['env', '--directory', scratch(), ...args]);
      assert.deepEqual([code, stdout, stderr.includes('secret')], [1, '', false]);
      assert.match(stderr, cause);
    }
  });
});

it('cachew doctor checks each tunnel, and whether this machine would take it', async () => {
  const examine = async (variables) => {
    const { stdout } = await stack.cachew(['doctor', '--json'], {
      env: { GIT_CONFIG_GLOBAL: '/dev/null', ...variables },
    });
    return JSON.parse(stdout).findings.map(({ verdict, check }) => `${verdict} ${check}`);
  };
  const ready = await examine(env);
  for (const line of ['ok proxy git.test', 'ok proxy registry-1.docker.io', 'ok this machine'])
    assert.ok(ready.includes(line), `${ready}`);
  assert.ok(!ready.includes('warn git config'), `${ready}`);
  assert.ok((await examine({})).includes('warn this machine'));
  assert.ok((await examine({ HTTPS_PROXY: stack.url })).includes('fail this machine'));
});

it("reaches nothing of the cache's own by a served host's paths", async () => {
  for (const path of [
    '/admin',
    '/metrics',
    '/_readiness',
    '/api/v1/origins',
    '/api/v1/proxy-ca.pem',
    '/hermit/cdn.test/asset',
  ]) {
    assert.equal((await viaProxy(stack, `https://sdk.test${path}`)).text, 'no such file\n', path);
    assert.equal((await absolute(stack, `http://sdk.test${path}`)).text, 'no such file\n', path);
  }
});
