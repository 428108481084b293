import assert from 'node:assert/strict';
import { once } from 'node:events';
import { readFileSync, writeFileSync } from 'node:fs';
import http2 from 'node:http2';
import { after, before, describe, it } from 'node:test';
import { OLDEST_ENVOY_VERSION } from '../../src/tools/pins.ts';
import { everythingKept, startOrigin } from '../downloads/support.ts';
import { clone } from '../support/git.ts';
import { startGitOrigin } from '../support/git-origin.ts';
import { basic, request } from '../support/http.ts';
import { eventually } from '../support/scratch.ts';
import { startStack } from '../support/stack.ts';
import { absolute, connectThrough, secureTunnel, viaProxy } from './support.ts';

const REFS = '/app.git/info/refs?service=git-upload-pack';
const NTLM = { authorization: 'NTLM TlRMTVNTUAAB' };

let origin;
let other;
let named;
let unlisted;
let origins;

before(async () => {
  [origin, other, named, unlisted] = await Promise.all([startGitOrigin(), startOrigin(), startOrigin(), startOrigin()]);
  await origin.create('app.git');
  origins = `${origin.block()}
origin "git.test:5000" { url = "${other.url}/port" }
origin "other.test" { url = "${other.url}/other" }
origin "app.localhost" { url = "${other.url}/local" }
origin "routed.test" {\n url = "${other.url}/routed"\n routes = ["theirs"]\n}
strategy git {}
strategy host "${named.url}/dist" {}\n`;
});
after(() => [origin, other, named, unlisted].map((server) => server.close()));

/** On a connection to the TLS listener whose SNI is git.test. */
const bySni = (stack, path, headers = {}) =>
  request(stack.tlsUrl, path, { ca: stack.proxyCa, servername: 'git.test', headers: { host: 'git.test', ...headers } });

const waysIn = (stack) => ({
  tunnel: (path, headers) => viaProxy(stack, `https://git.test${path}`, { headers }),
  sni: (path, headers) => bySni(stack, path, headers),
  absolute: (path, headers) => absolute(stack, `http://git.test${path}`, { headers }),
});

describe('under the default policy', () => {
  let stack;
  before(async () => {
    stack = await startStack({ config: origins, proxy: true, tls: true });
  });
  after(() => stack.close());

  it("refuses another Host inside a tunnel or under a host's SNI, for the cache's own routes and for other origins", async () => {
    const { tunnel, sni } = waysIn(stack);
    for (const host of ['localhost', `127.0.0.1:${stack.port}`, 'cachew.local', 'other.test', 'git.test.other.test']) {
      for (const path of ['/admin/status', '/api/v1/proxy-ca.pem', `/git/git.test${REFS}`])
        for (const ask of [tunnel, sni]) assert.equal((await ask(path, { host })).status, 421, host);
    }
    assert.equal(
      (await tunnel('/', { host: 'git.test:5000' })).cacheStatus,
      'cachew; fwd=bypass; detail=unknown-request',
    );
    assert.equal(origin.requests.at(-1).url, '/');
    assert.deepEqual(other.requests, []);
  });

  it('does so for each stream of an HTTP/2 connection, and for a URL in absolute form inside a tunnel', async (t) => {
    const socket = await secureTunnel(stack, 'git.test', { ALPNProtocols: ['h2'] });
    const session = http2.connect('https://git.test', { createConnection: () => socket });
    t.after(() => session.destroy());
    const statusOf = async (headers) => (await once(session.request(headers).resume(), 'response'))[0][':status'];
    assert.equal(await statusOf({ ':path': REFS }), 200);
    assert.equal(await statusOf({ ':path': '/admin/status', ':authority': 'localhost' }), 421);
    const inner = await secureTunnel(stack, 'git.test');
    inner.write('GET https://localhost/admin/status HTTP/1.1\r\nhost: git.test\r\nconnection: close\r\n\r\n');
    assert.match(String(Buffer.concat(await inner.toArray())), /^HTTP\/1.1 421/);
  });

  it('shows the certificate of the host that the CONNECT named, whatever the SNI', async () => {
    await assert.rejects(secureTunnel(stack, 'git.test', { servername: 'other.test' }), /altnames: DNS:git\.test$/);
  });

  it("opens no tunnel to a private address, to the cache's own ports, or past an origin's own routes", async () => {
    const ports = [unlisted.port, other.port, stack.port, stack.service.hookPort, stack.service.streamPort];
    const spellings = ['localhost', '[::ffff:127.0.0.1]', '2130706433', '0x7f.1'].map(
      (host) => `${host}:${unlisted.port}`,
    );
    for (const authority of [...ports.map((port) => `127.0.0.1:${port}`), ...spellings]) {
      const { status, cacheStatus } = await connectThrough(stack, authority);
      assert.deepEqual([status, cacheStatus], [403, 'cachew; detail=private-address'], authority);
    }
    assert.equal((await connectThrough(stack, 'git.test')).status, 400);
    assert.equal((await absolute(stack, 'http://routed.test/file')).cacheStatus, 'cachew; detail=off-route');
    assert.ok(
      !JSON.parse((await stack.request('/api/v1/proxy-hosts')).text)
        .join()
        .includes('routed'),
    );
    assert.deepEqual([unlisted.requests, other.requests], [[], []]);
  });

  it("takes no URL in absolute form for the cache's own, or for a way to a private address", async () => {
    assert.equal((await stack.request('/admin/status')).status, 200);
    for (const url of [`${stack.url}/admin/status`, `${stack.url}/git/git.test${REFS}`, `${unlisted.url}/`])
      assert.equal((await absolute(stack, url)).cacheStatus, 'cachew; detail=private-address', url);
    assert.equal((await absolute(stack, `${other.url}/routed/file`)).cacheStatus, 'cachew; detail=off-route');
    const claimed = await stack.request('/admin/status', { headers: { 'x-cachew-form': 'HTTP/1.1 http' } });
    assert.equal(claimed.status, 200);
    assert.deepEqual([unlisted.requests, other.requests], [[], []]);
  });

  it('takes no CONNECT at the stream port without a ticket', async () => {
    const { status, cacheStatus } = await connectThrough(
      { port: stack.service.streamPort },
      `127.0.0.1:${unlisted.port}`,
    );
    assert.deepEqual([status, cacheStatus], [403, 'cachew; detail=no-ticket']);
  });

  const itRefusesNtlm = () =>
    it('refuses NTLM on every way in', async () => {
      for (const [way, ask] of Object.entries(waysIn(stack))) {
        const { result, requests } = await origin.count(() => ask(REFS, NTLM));
        assert.deepEqual([result.status, requests], [403, []], way);
        assert.match(result.text, /use a token/);
      }
    });
  itRefusesNtlm();

  describe('while the service is down', () => {
    before(() => stack.service.stop());
    itRefusesNtlm();

    it('a job still starts and clones, and its proxy login does not reach the origin', async () => {
      const env = await stack.proxyEnv(['--proxy', stack.url.replace('//', '//job:secret@')]);
      const { packs, requests } = await origin.count(async () => {
        await clone('https://git.test/app.git', [], { env });
        for (const ask of Object.values(waysIn(stack)))
          assert.equal((await ask(REFS, { 'proxy-authorization': basic('job', 'secret') })).status, 200);
      });
      assert.equal(packs, 1);
      assert.deepEqual(
        requests.flatMap(({ headers }) => Object.keys(headers)).filter((name) => /^(proxy|x-cachew)-/.test(name)),
        [],
      );
    });

    it('nothing else passes', async () => {
      const { requests } = await origin.count(async () => {
        assert.equal((await connectThrough(stack, `127.0.0.1:${unlisted.port}`)).status, 503);
        for (const url of [`${unlisted.url}/git/git.test${REFS}`, `${named.url}/dist/a`, 'http://routed.test/file'])
          assert.equal((await absolute(stack, url)).status, 503, url);
        for (const ask of Object.values(waysIn(stack))) assert.equal((await ask('/a/%2e%2e/b')).status, 503);
        assert.equal((await waysIn(stack).tunnel('/', { host: 'other.test' })).status, 421);
      });
      assert.deepEqual([requests, unlisted.requests, other.requests, named.requests], [[], [], [], []]);
    });
  });
});

const POLICY = `package cachew.authz
login := base64.decode(trim_prefix(input.headers["proxy-authorization"], "Basic "))
allow if input.local
allow if {
  input.method == "CONNECT"
  endswith(login, ":open-sesame")
}
allow if {
  input.path[0] == "as"
  login == sprintf("%s:open-sesame", [input.path[1]])
}
allow if input.path == ["from", input.remote_ip]
allow if {
  input.repository == "git.test/app"
  login == "job:open-sesame"
}
`;

for (const envoyVersion of [undefined, OLDEST_ENVOY_VERSION]) {
  describe(`under a policy of the operator's, on Envoy ${envoyVersion ?? 'as pinned'}`, () => {
    let stack;
    const as = (user) => ({ headers: { 'proxy-authorization': basic(user, 'open-sesame') } });
    const allowed = ({ status }) => status === 404;
    before(async () => {
      const config = `${origins}trusted-proxies = ["127.0.0.9/32"]\nopa { policy-file = "./policy.rego" }`;
      stack = await startStack({ config, files: { 'policy.rego': POLICY }, proxy: true, tls: true, envoyVersion });
    });
    after(() => stack.close());

    it('asks for a proxy login, which git then sends, and which no origin or log gets', async () => {
      const { status, headers } = await connectThrough(stack, 'git.test:443');
      assert.deepEqual([status, headers['proxy-authenticate']], [407, 'Basic realm="cachew"']);
      assert.equal((await absolute(stack, 'http://other.test/as/job')).status, 407);
      assert.ok(allowed(await absolute(stack, 'http://other.test/as/job', as('job'))));
      const cloneAs = async (login) => {
        const env = await stack.proxyEnv(['--proxy', stack.url.replace('//', `//${login}@`)]);
        assert.ok(!env.JAVA_TOOL_OPTIONS.includes('sesame'));
        return clone('https://git.test/app.git', [], { env: { ...env, GIT_HTTP_PROXY_AUTHMETHOD: undefined } });
      };
      await cloneAs('job:open-sesame');
      await assert.rejects(cloneAs('job:wrong'), /403/);
      await assert.rejects(cloneAs('guest:open-sesame'), /policy does not allow/);
      await eventually(() => stack.logs().some(({ reason, protocol }) => reason === 'denied' && protocol === 'git'));
      const seen = JSON.stringify([origin.requests, other.requests]) + everythingKept(stack) + stack.envoy.stderr;
      for (const secret of ['open-sesame', btoa('job:open-sesame')]) assert.ok(!seen.includes(secret));
    });

    it("shows each request its own tunnel's login, among many that open at once", async () => {
      const users = Array.from({ length: 40 }, (_, index) => `user${index}`);
      const answers = await Promise.all(
        users.map((user) => viaProxy(stack, `https://other.test/as/${user}`, { connect: as(user) })),
      );
      assert.deepEqual(
        answers.filter((answer) => !allowed(answer)),
        [],
      );
      assert.equal(
        (await viaProxy(stack, 'https://other.test/as/boss', { connect: as('job'), ...as('boss') })).status,
        403,
      );
    });

    it("shows the client's own address, which a header inside the tunnel cannot change", async () => {
      const from = (address, localAddress, outside, inside) =>
        viaProxy(stack, `https://other.test/from/${address}`, {
          connect: { localAddress, headers: { ...as('job').headers, ...(outside && { 'x-forwarded-for': outside }) } },
          headers: inside ? { 'x-forwarded-for': inside } : {},
        });
      assert.ok(allowed(await from('127.0.0.2', '127.0.0.2')));
      assert.ok(allowed(await from('127.0.0.2', '127.0.0.2', '10.0.0.1', '10.0.0.1')));
      assert.ok(allowed(await from('10.0.0.1', '127.0.0.9', '10.0.0.1', '10.0.0.2')));
      assert.equal((await from('10.0.0.2', '127.0.0.9', undefined, '10.0.0.2')).status, 403);
    });

    it('never takes a client on loopback for a local caller, even at a host that is named like one', async () => {
      const headers = { host: 'app.localhost' };
      assert.ok(allowed(await stack.request('/file', { headers })));
      assert.equal((await viaProxy(stack, 'https://app.localhost/file', { connect: as('job') })).status, 403);
      assert.equal((await request(stack.tlsUrl, '/file', { ca: stack.proxyCa, headers })).status, 403);
      assert.equal((await absolute(stack, 'http://app.localhost/file')).status, 407);
      for (const authority of ['app.localhost:443', `localhost:${unlisted.port}`])
        assert.equal((await connectThrough(stack, authority)).status, 407);
    });

    it('lets nothing through while the service is down, not even on a tunnel that was open', async () => {
      const socket = await secureTunnel(stack, 'git.test', { connect: as('job') });
      await stack.service.stop();
      const { requests } = await origin.count(async () => {
        const held = { agent: undefined, createConnection: () => socket, headers: { host: 'git.test' } };
        assert.equal((await request('http://127.0.0.1', REFS, held)).status, 500);
        assert.equal((await connectThrough(stack, 'git.test:443', as('job'))).status, 500);
        for (const way of ['sni', 'absolute']) assert.equal((await waysIn(stack)[way](REFS)).status, 500);
      });
      assert.deepEqual(requests, []);
    });
  });
}

it("refuses a host that Envoy serves and the service's config does not, and never takes it for the cache's own", async (t) => {
  const stack = await startStack({ config: origins, proxy: true, tls: true });
  t.after(stack.close);
  const { configFile } = stack.service;
  await stack.service.stop();
  writeFileSync(configFile, readFileSync(configFile, 'utf8').replace('strategy proxy {}', ''));
  await stack.service.start();
  const answer = await eventually(async () => {
    const seen = await bySni(stack, '/api/v1/origins');
    return seen.cacheStatus && seen;
  });
  assert.deepEqual([answer.status, answer.cacheStatus], [403, 'cachew; detail=unlisted-origin']);
  const { code, stdout } = await stack.cachew(['doctor']);
  assert.equal(code, 1);
  assert.match(stdout, /FAIL +proxy +the service has no strategy proxy/);
});
