// Run by namespace.test.ts, with `cachew up` and a /etc/hosts of its own.
import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { readFileSync, writeFileSync } from 'node:fs';
import http from 'node:http';
import https from 'node:https';
import net from 'node:net';
import { networkInterfaces } from 'node:os';
import { join } from 'node:path';
import { after, before, it } from 'node:test';
import { sha256Hex } from '../../src/base/hash.ts';
import { packagedFile } from '../../src/base/package.ts';
import { issueLocalCertificate } from '../../src/envoy/certificates.ts';
import { clone, GIT_ENV } from '../support/git.ts';
import { startGitOrigin } from '../support/git-origin.ts';
import { basic, request } from '../support/http.ts';
import { CLI, cachew, launch, mustRun, residentMb, run } from '../support/process.ts';
import { eventually, scratch } from '../support/scratch.ts';
import { startStack } from '../support/stack.ts';
import { absolute, connectThrough, secureTunnel } from './support.ts';

assert.deepEqual(Object.keys(networkInterfaces()), ['lo'], 'this runs only in a namespace with no way out');

const [PUBLIC, OWN_PUBLIC] = ['100.200.0.2', '100.200.1.1'];
const REMOTE = { localAddress: '127.0.0.2' };
const cache = { port: 8080, request: (path, options) => request('http://127.0.0.1:8080', path, options), proxyCa: '' };
const servers = [];
const siteRequests = [];
let origin;
let site;
let program;
let env;

function resolveAs(more = '') {
  const fixed = `127.0.0.1 localhost git.test loop.test\n${PUBLIC} www.test cache.test\n`;
  writeFileSync(process.env.HOSTS_FILE, fixed + more);
}

async function listen(server, port, host) {
  servers.push(server.listen(port, host).unref());
  await once(server, 'listening');
  return server;
}

const echoServer = () =>
  net.createServer({ allowHalfOpen: true }, (socket) => socket.on('error', () => {}).pipe(socket));

const logs = () =>
  program.stderr
    .split('\n')
    .slice(0, -1)
    .map((line) => JSON.parse(line));

before(async () => {
  resolveAs();
  origin = await startGitOrigin();
  await origin.create('app.git');
  site = await issueLocalCertificate(scratch('site'), ['www.test']);
  const keys = { cert: readFileSync(site.certFile), key: readFileSync(site.keyFile) };
  const answer = (incoming, response) => {
    siteRequests.push(incoming);
    response.writeHead(200, { 'cache-control': 'max-age=600' }).end(`site ${incoming.url}`);
  };
  await listen(https.createServer(keys, answer), 443, PUBLIC);
  await listen(echoServer(), 7, '0.0.0.0');

  const file = join(scratch('cache'), 'cachew.hcl');
  writeFileSync(
    file,
    `${origin.block()}origin "loop.test" { ca-file = "./state/proxy/ca.pem" }
strategy git {}\nstrategy proxy {}\nurl = "https://cache.test"\ntls { bind = "127.0.0.1:443" }`,
  );
  cache.proxyCa = await mustRun(process.execPath, [CLI, 'certificates', '--config', file]);
  // As in a shell that has run `cachew env`.
  const own = { NODE_EXTRA_CA_CERTS: site.caFile, HTTPS_PROXY: 'http://localhost:8080' };
  program = launch(process.execPath, [CLI, 'up', '--config', file], { env: own });
  await eventually(() => program.ended || program.stdout.includes('cachew env'));
  assert.ok(!program.ended, program.stderr);
  const { stdout } = await cachew(['env', '--format', 'plain', '--directory', scratch()], {
    env: { SSL_CERT_FILE: site.caFile },
  });
  env = Object.fromEntries([...stdout.matchAll(/^(\w+)=(.*)$/gm)].map(([, name, value]) => [name, value]));
});

after(async () => {
  await program?.stop('SIGTERM');
  origin.close();
  for (const server of servers) server.close();
});

it("tunnels curl to any other host untouched: it sees that host's own certificate", async () => {
  const proxy = ['--proxy-user', 'job:secret', '--interface', '127.0.0.2'];
  for (const _ of [1, 2])
    assert.equal(
      await mustRun('curl', ['-fsS', ...proxy, '--cacert', site.caFile, 'https://www.test/a'], { env }),
      'site /a',
    );
  assert.equal(await mustRun('curl', ['-fsS', 'https://www.test/a'], { env }), 'site /a');
  assert.deepEqual(
    siteRequests.map(({ headers }) => Object.keys(headers).sort().join()),
    Array(3).fill('accept,host,user-agent'),
  );
  await eventually(() =>
    logs().some(({ protocol, client, status }) => `${protocol} ${client} ${status}` === 'tunnel 127.0.0.2 200'),
  );
  assert.ok(!program.stderr.includes(btoa('job:secret')));
});

it('carries any bytes both ways, and says when the host does not listen', async () => {
  const { socket } = await connectThrough(cache, `${PUBLIC}:7`, REMOTE);
  const sent = randomBytes(20_000_000);
  socket.write(sent);
  const chunks = [];
  let bytes = 0;
  for await (const chunk of socket) {
    chunks.push(chunk);
    bytes += chunk.length;
    if (bytes >= sent.length) break;
  }
  assert.ok(Buffer.concat(chunks).equals(sent));
  assert.equal((await connectThrough(cache, 'www.test:9')).cacheStatus, 'cachew; detail=origin-unreachable');
});

it('counts a tunnel as neither a saving nor a cost', async () => {
  const totals = await eventually(async () => {
    const report = JSON.parse((await cache.request('/admin/status')).text);
    return report.totals.servedBytes >= 20_000_000 && report.totals;
  });
  assert.deepEqual(
    [totals.deliveredBytes - totals.endedOriginBytes, totals.deliveredRequests - totals.originRequests],
    [0, 0],
  );
});

it('holds back a fast host for a client that does not read, and hangs up on it when the client leaves', async () => {
  const block = Buffer.alloc(1 << 20);
  let [sentMb, closed] = [0, false];
  const flood = net.createServer(async (socket) => {
    socket.on('error', () => {}).once('close', () => (closed = true));
    for (; !closed && sentMb < 2000; sentMb++) await new Promise((resolve) => socket.write(block, resolve));
  });
  await listen(flood, 19, PUBLIC);
  const { socket } = await connectThrough(cache, 'www.test:19');
  let [last, still] = [-1, 0];
  await eventually(() => {
    [still, last] = [sentMb === last ? still + 1 : 0, sentMb];
    return sentMb > 0 && still > 25;
  });
  assert.ok(sentMb < 200 && residentMb(program.pid) < 400, `${sentMb} MB were taken`);
  socket.destroy();
  await eventually(() => closed);
});

it('judges the addresses of a name each time that it connects', async () => {
  const outcome = async (hosts) => {
    resolveAs(hosts);
    const { cacheStatus, socket } = await connectThrough(cache, 'moving.test:7');
    socket.destroy();
    return /detail=(.*)/.exec(cacheStatus)[1];
  };
  assert.equal(await outcome(`${PUBLIC} moving.test`), 'tunnel');
  assert.equal(await outcome('127.0.0.1 moving.test'), 'private-address');
  assert.equal(await outcome(`${OWN_PUBLIC} moving.test`), 'private-address');
  assert.equal(await outcome(`${PUBLIC} moving.test\n127.0.0.1 moving.test`), 'private-address');
  for (const authority of [`${OWN_PUBLIC}:7`, 'cache.test:443'])
    assert.equal((await connectThrough(cache, authority)).cacheStatus, 'cachew; detail=private-address');
});

it('fetches an unlisted host in absolute form over HTTPS, once', async () => {
  siteRequests.length = 0;
  const login = { 'proxy-authorization': basic('job', 'secret') };
  for (const url of ['http://www.test/admin', 'http://www.test:80/admin'])
    assert.equal((await absolute(cache, url, { ...REMOTE, headers: login })).text, 'site /admin');
  assert.deepEqual(
    siteRequests.map(({ headers }) => headers['proxy-authorization']),
    [undefined],
  );
});

it('serves a client that only resolves the host to the cache, and the doctor says so', async () => {
  const trust = Object.fromEntries(Object.entries(env).filter(([name]) => !/proxy/i.test(name)));
  const cloneOnce = () => origin.count(() => clone('https://git.test/app.git', [], { env: trust }));
  assert.deepEqual([(await cloneOnce()).packs, (await cloneOnce()).packs], [1, 0]);
  const examine = async (variables) =>
    (await cachew(['doctor', '--by-name'], { env: { ...GIT_ENV, ...variables } })).stdout;
  assert.match(await examine(trust), /ok +proxy git\.test +it is served in place, by its name.*ok +this machine/s);
  assert.match(await examine({}), /FAIL +proxy git\.test +by its name/);
});

it('ends a fetch of its own that DNS leads back to it, whether the service or Envoy made it', async () => {
  for (const path of ['/app.git/info/refs?service=git-upload-pack', '/page']) {
    const { stdout } = await run('curl', ['-sS', '-w', '%{http_code}', `https://loop.test${path}`], { env });
    assert.match(stdout, /came back to it.*508$/s);
  }
  await cache.request('/_readiness');
  await eventually(() => logs().some(({ path, status }) => path === '/page' && status === 508));
  assert.ok(logs().filter(({ path }) => path === '/page').length <= 3);
  assert.ok(logs().some(({ msg }) => msg.startsWith('HTTPS_PROXY names this cache')));
});

it("tunnels through the cache's own proxy, and ends a tunnel that this leads back to it", async (t) => {
  const asked = [];
  let leadsBack = false;
  const upstream = http.createServer().on('connect', (incoming, socket) => {
    asked.push(`${incoming.url} ${incoming.headers['proxy-authorization']}`);
    const onward = net.connect(leadsBack ? { port: stack.port } : { host: PUBLIC, port: 7 });
    if (leadsBack)
      onward.write(
        `CONNECT ${incoming.url} HTTP/1.1\r\nhost: ${incoming.url}\r\ncdn-loop: ${incoming.headers['cdn-loop']}\r\n\r\n`,
      );
    else socket.write('HTTP/1.1 200 OK\r\n\r\n');
    socket
      .on('error', () => {})
      .pipe(onward.on('error', () => {}))
      .pipe(socket);
  });
  await listen(upstream, 3128, '127.0.0.1');
  const stack = await startStack({ proxy: true, env: { HTTPS_PROXY: 'http://cache:pw@127.0.0.1:3128' } });
  t.after(stack.close);
  const { socket } = await connectThrough(stack, 'www.test:7', {
    headers: { 'proxy-authorization': basic('job', 'secret') },
  });
  socket.write('hello');
  assert.equal(String((await once(socket, 'data'))[0]), 'hello');
  socket.destroy();
  assert.equal((await connectThrough(stack, 'localhost:7')).status, 403);
  leadsBack = true;
  assert.equal((await connectThrough(stack, 'www.test:7')).status, 502);
  assert.deepEqual(asked, Array(2).fill(`www.test:7 ${basic('cache', 'pw')}`));
});

it('opens no tunnel where unlisted origins are denied, or where the policy allows only reads', async (t) => {
  const readsOnly = 'opa {\n policy = <<EOF\npackage cachew.authz\nallow if input.action == "read"\nEOF\n}';
  const stacks = await Promise.all(
    ['unlisted-origins = "deny"', readsOnly].map((config) => startStack({ config, proxy: true })),
  );
  t.after(() => Promise.all(stacks.map((stack) => stack.close())));
  const answers = await Promise.all(stacks.map((stack) => connectThrough(stack, 'www.test:443')));
  assert.deepEqual(
    answers.map(({ cacheStatus }) => cacheStatus),
    ['cachew; detail=unlisted-origin', 'cachew; detail=denied'],
  );
  assert.equal((await absolute(stacks[0], 'http://www.test/a')).status, 403);
});

it('follows the policy of docs/proxy.md, which asks for a login and keeps tunnels to port 443', async (t) => {
  const [, policy] = /```rego\n(.*?)```/s.exec(readFileSync(packagedFile('docs/proxy.md'), 'utf8'));
  const files = { 'policy.rego': policy, 'data.json': JSON.stringify({ login_hashes: [sha256Hex('ci:PASSWORD')] }) };
  const config = `${origin.block()}opa {\n policy-file = "./policy.rego"\n data-file = "./data.json"\n}`;
  const stack = await startStack({ config, files, proxy: true });
  t.after(stack.close);
  const statusOf = async (authority, password) => {
    const headers = password ? { 'proxy-authorization': basic('ci', password) } : {};
    const { status, socket } = await connectThrough(stack, authority, { headers });
    socket.destroy();
    return status;
  };
  const asked = [['www.test:443', 'PASSWORD'], ['www.test:7', 'PASSWORD'], ['www.test:443', 'wrong'], ['www.test:443']];
  assert.deepEqual(await Promise.all(asked.map((each) => statusOf(...each))), [200, 403, 403, 407]);
  await clone('https://git.test/app.git', [], {
    env: await stack.proxyEnv([], { env: { CACHEW_PROXY: stack.url.replace('//', '//ci:PASSWORD@') } }),
  });
});

it('shuts down with idle tunnels open, and does not wait out shutdown-timeout', async () => {
  const idle = [(await connectThrough(cache, 'www.test:7')).socket, await secureTunnel(cache, 'git.test')];
  for (const socket of idle) socket.on('error', () => {}).resume();
  program.child.kill('SIGTERM');
  await eventually(() => program.ended, 'the shutdown', 90_000);
  assert.equal(await program.exited, 0);
});
