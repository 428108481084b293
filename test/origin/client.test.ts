import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { createServer } from 'node:http';
import { connect } from 'node:net';
import { it } from 'node:test';
import { closeBody, collectBody } from '../../src/base/http.ts';
import { proxyFor } from '../../src/base/proxy-environment.ts';
import { parseConfig } from '../../src/config/load.ts';
import { READ_AHEAD_BYTES } from '../../src/origin/batching.ts';
import { OriginClient } from '../../src/origin/client.ts';
import { Connections } from '../../src/origin/connections.ts';
import { MAX_FILLS_PER_ORIGIN } from '../../src/origin/fill-places.ts';
import { credentialOf, headersForOrigin } from '../../src/origin/forwarding.ts';
import { Origins } from '../../src/origin/origins.ts';
import { isPublicAddress } from '../../src/origin/public-address.ts';
import { Events } from '../../src/telemetry/events.ts';
import { basic, startServer } from '../support/http.ts';

async function serverFor(t, handler, options = {}) {
  const server = await startServer(handler, options);
  t.after(server.close);
  return server;
}

function clientFor(t, hcl, { environment = {}, idleMs = 60_000, stranger = undefined } = {}) {
  const { config } = parseConfig(hcl, 'cachew.hcl', {});
  const connections = new Connections(config, new Origins(config.origins), environment);
  t.after(() => connections.close());
  // No loopback server is public, so the one that stands for a public host is spared the check of its address.
  const dispatcherFor = connections.dispatcherFor.bind(connections);
  connections.dispatcherFor = (url, reach) =>
    dispatcherFor(url, url.origin === stranger?.url ? { ...reach, trusted: true } : reach);
  const client = new OriginClient(connections, new Events(), idleMs);
  return (url, options = {}) =>
    client.fetch({ url, method: 'GET', headers: {}, subject: { protocol: 'test' }, ...options });
}

const listing = (server, name = 'a.test', more = '') => `origin "${name}" {\n url = "${server.url}"\n${more}\n}\n`;
const bodyOf = async (reply) => collectBody((await reply).body, 10_000_000);

it('only global unicast addresses are public', () => {
  const special =
    '0.0.0.0 10.0.0.1 100.64.0.1 127.9.9.9 169.254.0.1 172.16.0.1 192.0.2.1 192.168.0.1 198.18.0.1 224.0.0.1 240.0.0.1 255.255.255.255 :: ::1 ::10.0.0.1 ::ffff:10.0.0.1 64:ff9b::a00:1 2002:a00:1:: fc00::1 fe80::1 fec0::1 ff02::1 name';
  assert.deepEqual(special.split(' ').filter(isPublicAddress), []);
  assert.ok(['8.8.8.8', '::ffff:8.8.8.8', '2606:4700::1'].every(isPublicAddress));
});

it('a credential is every forwarded header that is not known to be harmless', () => {
  const credential = (headers) => credentialOf(headersForOrigin(headers));
  const harmless = {
    accept: 'a',
    'user-agent': 'b',
    'x-request-id': 'c',
    traceparent: 'd',
    'x-forwarded-for': 'e',
    'x-envoy-internal': 'f',
    pragma: 'g',
  };
  assert.equal(credential(harmless), '');
  assert.equal(credential({ ...harmless, cookie: 'a', 'x-key': 'b' }), credential({ 'x-key': 'b', cookie: 'a' }));
  assert.notEqual(credential({ 'x-key': 'a' }), credential({ 'x-key': 'b' }));
});

it('no credential follows a redirect unasked, and a redirect reaches no unlisted loopback server', async (t) => {
  const unlisted = await serverFor(t, (_, response) => response.end());
  const targets = {
    '/first': '/second',
    '/away': unlisted.url,
    '/named': `http://localhost:${unlisted.port}`,
    '/loop': '/loop',
  };
  const server = await serverFor(t, ({ url }, response) =>
    (targets[url] ? response.writeHead(302, { location: targets[url] }) : response).end('body'),
  );
  const fetch = clientFor(t, listing(server));
  const options = {
    followRedirects: true,
    headers: { authorization: 'a', cookie: 'b', 'x-api-key': 'c', accept: 'd' },
  };
  assert.equal(String(await bodyOf(fetch(`${server.url}/first`, options))), 'body');
  assert.deepEqual(Object.keys(server.requests[1].headers).sort(), ['accept', 'connection', 'host']);
  for (const path of ['/away', '/named'])
    await assert.rejects(fetch(server.url + path, options), { code: 'private-address' });
  assert.deepEqual(unlisted.requests, []);
  await assert.rejects(fetch(`${server.url}/loop`, options), { code: 'bad-redirect' });
});

it('an unlisted host opens no private origin, by a redirect or by pointing at it', async (t) => {
  const inside = await serverFor(t, ({ url }, response) =>
    (url === '/out' ? response.writeHead(302, { location: stranger.url }) : response).end('secret'),
  );
  const stranger = await serverFor(t, (_, response) => response.writeHead(302, { location: inside.url }).end());
  const fetch = clientFor(t, listing(inside), { stranger });
  for (const [url, options] of [[stranger.url], [`${inside.url}/out`], [inside.url, { referredByOrigin: false }]])
    await assert.rejects(fetch(url, { followRedirects: true, ...options }), { code: 'private-address' });
  assert.deepEqual([stranger.requests.length, inside.requests.map(({ url }) => url)], [2, ['/out']]);
});

it('unlisted-origins = "deny" refuses before any look-up, also beside a listed path', async (t) => {
  const server = await serverFor(t, (_, response) => response.end());
  const fetch = clientFor(t, `unlisted-origins = "deny"\norigin "a.test" { url = "${server.url}/base" }`);
  for (const url of ['https://b.test/', `${server.url}/basement`, `${server.url}/base/../other`]) {
    await assert.rejects(fetch(url), { code: 'unlisted-origin' });
  }
  assert.deepEqual(server.requests, []);
});

it('a private CA is trusted only for the origin that names it', async (t) => {
  const server = await serverFor(t, (_, response) => response.end('secure'), { tls: true });
  await assert.rejects(clientFor(t, listing(server))(server.url), /cannot reach .*certificate/);
  assert.equal(
    String(await bodyOf(clientFor(t, listing(server, 'a.test', `ca-file = "${server.caFile}"`))(server.url))),
    'secure',
  );
});

it('goes through HTTPS_PROXY, with its login, unless NO_PROXY says otherwise', async (t) => {
  const server = await serverFor(t, (_, response) => response.end('secure'), { tls: true });
  const logins = [];
  const proxy = createServer().on('connect', (incoming, socket) => {
    logins.push(incoming.headers['proxy-authorization']);
    const upstream = connect(server.port, '127.0.0.1', () => socket.write('HTTP/1.1 200 OK\r\n\r\n'));
    socket
      .on('error', () => {})
      .pipe(upstream)
      .on('error', () => {})
      .pipe(socket);
  });
  await once(proxy.listen(0, '127.0.0.1'), 'listening');
  t.after(() => proxy.close());
  const hcl = listing(server, 'a.test', `ca-file = "${server.caFile}"`);
  for (const NO_PROXY of ['', '127.0.0.0/8']) {
    const environment = { HTTPS_PROXY: `http://me:secret@127.0.0.1:${proxy.address().port}`, NO_PROXY };
    assert.equal(String(await bodyOf(clientFor(t, hcl, { environment })(server.url))), 'secure');
    assert.deepEqual(logins, [basic('me', 'secret')]);
  }
  const proxied = (NO_PROXY) =>
    proxyFor(new URL('https://git.a.test'), { HTTPS_PROXY: 'proxy.test:1', NO_PROXY }) !== undefined;
  assert.deepEqual(['*', '.a.test', 'x, a.test', 'git.a.test:443', 'a.test:1', 't.a.test'].map(proxied), [
    false,
    false,
    false,
    false,
    true,
    true,
  ]);
});

it('resumes a cut download only while the file is provably the same', async (t) => {
  const file = randomBytes(300_000);
  let versions;
  const server = await serverFor(t, ({ headers }, response) => {
    const start = Number(/\d+/.exec(headers.range ?? '0')[0]);
    const etag = versions.length > 1 ? versions.shift() : versions[0];
    const range = headers.range ? { 'content-range': `bytes ${start}-${file.length - 1}/${file.length}` } : {};
    response.writeHead(headers.range ? 206 : 200, {
      'content-length': file.length - start,
      ...(etag && { etag }),
      ...range,
    });
    if (file.length - start <= 120_000) response.end(file.subarray(start));
    else response.write(file.subarray(start, start + 100_000), () => setTimeout(() => response.destroy(), 50));
  });
  const fetch = clientFor(t, listing(server));
  const download = (etags, resume) => {
    versions = etags;
    return bodyOf(fetch(server.url, { resume }));
  };
  assert.deepEqual(await download(['"1"'], 'validator'), file);
  assert.deepEqual(await download([undefined], 'digest'), file);
  for (const etags of [['"1"', '"2"'], ['W/"1"'], [undefined]])
    await assert.rejects(download(etags, 'validator'), { code: 'origin-cut' });
});

it('limits the fills from one origin, and frees a place when a body is closed', async (t) => {
  const server = await serverFor(t, (_, response) => {
    const beat = setInterval(() => response.write('.'), 100);
    response.on('close', () => clearInterval(beat)).write('.');
  });
  const fetch = clientFor(t, listing(server), { idleMs: 3000 });
  const open = await Promise.all(Array.from({ length: MAX_FILLS_PER_ORIGIN }, () => fetch(server.url, { fill: true })));
  await assert.rejects(fetch(server.url, { fill: true }), { code: 'origin-busy' });
  const waiting = fetch(server.url, { fill: true });
  closeBody(open[0].body);
  assert.equal((await waiting).status, 200);
  assert.equal(server.requests.length, MAX_FILLS_PER_ORIGIN + 1);
});

it('keeps a whole body for a slow reader when the server closes straight after it, and still sees a cut', async (t) => {
  const body = randomBytes(READ_AHEAD_BYTES + 1);
  const closes = [];
  const server = await serverFor(t, ({ url, socket }) => {
    const [, missing, connection] = url.split('/');
    socket.write(`HTTP/1.1 200 OK\r\nConnection: ${connection}\r\nContent-Length: ${body.length}\r\n\r\n`);
    socket.end(body.subarray(0, body.length - Number(missing)), closes.shift());
  });
  const get = clientFor(t, listing(server));
  const readLate = async (path) => {
    const closed = new Promise((resolve) => closes.push(resolve));
    const reply = await get(server.url + path);
    await closed;
    // Each turn of the event loop reads what has reached the socket.
    for (let turns = 0; turns < 50; turns++) await new Promise(setImmediate);
    return bodyOf(reply);
  };
  for (const connection of ['keep-alive', 'close']) {
    assert.ok(body.equals(await readLate(`/0/${connection}`)));
    await assert.rejects(readLate(`/2/${connection}`), { code: 'origin-cut' });
  }
});
