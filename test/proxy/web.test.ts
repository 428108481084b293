// Downloads, web pages and WebSockets through the proxy, and the commands that set it up and check it.
import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, it } from 'node:test';
import { CLI, mustRun, run } from '../support/process.ts';
import { eventually, scratch } from '../support/scratch.ts';
import { debianTool } from '../support/tools.ts';
import { cdn, curl, echo, env, files, named, namedEcho, stack } from './origins.ts';
import { absolute, connectThrough, echoOver, secureTunnel, viaProxy } from './support.ts';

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
