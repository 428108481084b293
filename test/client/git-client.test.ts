import assert from 'node:assert/strict';
import { once } from 'node:events';
import { readFileSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:http';
import { connect } from 'node:net';
import { join } from 'node:path';
import { text } from 'node:stream/consumers';
import { after, before, describe, it } from 'node:test';
import fc from 'fast-check';
import { GitHttp } from '../../src/cli/git/transport/http.ts';
import { gitOutput } from '../../src/cli/git/transport/run.ts';
import { basic, startServer } from '../support/http.ts';
import { cleanEnv } from '../support/process.ts';
import { createMachine } from './machine.ts';

describe('requests made as git would make them', () => {
  let plain;
  let secure;

  before(async () => {
    const handler = (incoming, response) => {
      const refused = incoming.url.startsWith('/private') && incoming.headers.authorization !== basic('ci', 'right');
      response.writeHead(refused ? 401 : 200, { 'www-authenticate': 'Basic realm="git"' }).end('answer');
    };
    [plain, secure] = [await startServer(handler), await startServer(handler, { tls: true })];
  });

  after(() => {
    plain.close();
    secure.close();
  });

  function machineWith(config) {
    const machine = createMachine();
    writeFileSync(machine.files.global, config);
    const nothing = Object.fromEntries(Object.keys(process.env).map((name) => [name, undefined]));
    const options = { cwd: machine.root, env: { ...nothing, ...cleanEnv(machine.env) } };
    const to = (url, more = {}) => GitHttp.to(url, { ...options, ...more, env: { ...options.env, ...more.env } });
    const status = async (url, more = {}) => {
      const response = await (await to(url, more)).request('info/refs');
      await text(response);
      return response.statusCode;
    };
    return { ...machine, to, status, options };
  }

  it('sends the extra headers that real git sends', async () => {
    const scopes = ['', ...['', '/', '/a', '/a/', '/a/b.git', '/a/b', '/A'].map((path) => plain.url + path)];
    scopes.push(
      `http://127.0.0.*:${plain.port}/a`,
      'http://127.0.0.1/',
      `https://127.0.0.1:${plain.port}/`,
      `http://me@127.0.0.1:${plain.port}/`,
    );
    const entry = fc.tuple(fc.constantFrom(...scopes), fc.nat(5));
    await fc.assert(
      fc.asyncProperty(fc.array(entry, { minLength: 2, maxLength: 6 }), async (entries) => {
        const sections = entries.map(
          ([scope, reset], index) =>
            `[http${scope && ` "${scope}"`}]\nextraHeader = ${reset === 0 ? '' : `X-Test: ${index}`}\n`,
        );
        const machine = machineWith(sections.join(''));
        const url = `${plain.url}/a/b.git`;
        plain.requests.length = 0;
        await machine.tryGit(['ls-remote', url]);
        await machine.status(url);
        assert.ok(plain.requests.length >= 2);
        assert.equal(plain.requests.at(-1).headers['x-test'], plain.requests[0].headers['x-test']);
      }),
      { seed: 11, numRuns: 25 },
    );
  });

  it("asks the origin's helpers once after a 401, and reports back", async () => {
    const helper = (password) =>
      `[credential "https://git.test"]\nhelper = "!f() { echo $1 >> calls; echo username=ci; echo password=${password}; }; f"\n`;
    const originUrl = 'https://git.test/app.git';
    for (const [password, expected, calls] of [
      ['right', 200, 'get\nstore\n'],
      ['wrong', 401, 'get\nerase\n'],
    ]) {
      const machine = machineWith(helper(password));
      const http = await machine.to(`${plain.url}/private`, { originUrl });
      const answers = await Promise.all([1, 2, 3].map(() => http.request('x')));
      assert.deepEqual(
        answers.map((answer) => answer.resume().statusCode),
        [expected, expected, expected],
      );
      assert.equal(readFileSync(join(machine.root, 'calls'), 'utf8'), calls);
    }
    assert.equal(await machineWith('').status(`${plain.url}/private`, { originUrl }), 401);
    const header = machineWith(`[http "https://git.test/"]\nextraHeader = Authorization: ${basic('ci', 'right')}\n`);
    assert.equal(await header.status(`${plain.url}/private`, { originUrl }), 200);
    assert.equal(await header.status(`${plain.url}/private`), 401);
    assert.equal(await header.status(`${plain.url}/private`, { originUrl, authorization: 'Bearer x' }), 401);
  });

  it("follows git's TLS settings, and refuses those that it cannot", async () => {
    await assert.rejects(machineWith('').status(secure.url), /http\.sslCAInfo/);
    assert.equal(await machineWith(`[http "${secure.url}"]\nsslCAInfo = ${secure.caFile}\n`).status(secure.url), 200);
    assert.equal(await machineWith('[http]\nsslVerify = false\n').status(secure.url), 200);
    await assert.rejects(machineWith('[http]\npinnedPubkey = sha256//x\n').status(secure.url), /pinnedPubkey/);
    await assert.rejects(machineWith('').status('ftp://git.test/a'), /must start with http/);
  });

  it('goes through a proxy, unless no_proxy says otherwise', async () => {
    const seen = [];
    const proxy = createServer((incoming, response) => {
      seen.push([incoming.url, incoming.headers['proxy-authorization']]);
      response.writeHead(203).end();
    }).on('connect', (incoming, socket) => {
      seen.push([incoming.url, incoming.headers['proxy-authorization']]);
      socket.write('HTTP/1.1 200 OK\r\n\r\n');
      const upstream = connect(secure.port, '127.0.0.1');
      for (const end of [socket, upstream]) end.on('error', () => {});
      socket.pipe(upstream).pipe(socket);
    });
    await once(proxy.listen(0, '127.0.0.1'), 'listening');
    try {
      const machine = machineWith(
        `[http]\nproxy = http://me:p%40ss@127.0.0.1:${proxy.address().port}\nsslCAInfo = ${secure.caFile}\n`,
      );
      const env = { no_proxy: '' };
      assert.equal(await machine.status(`${plain.url}/a`, { env }), 203);
      assert.equal(await machine.status(`${secure.url}/a`, { env }), 200);
      assert.equal(await machine.status(`${plain.url}/a`), 200);
      const login = basic('me', 'p@ss');
      assert.deepEqual(seen, [
        [`${plain.url}/a/info/refs`, login],
        [`127.0.0.1:${secure.port}`, login],
      ]);
      const socks = { ...env, https_proxy: 'socks5://127.0.0.1:1' };
      await assert.rejects(machineWith('').status(secure.url, { env: socks }), /a proxy that is not HTTP/);
    } finally {
      proxy.close().closeAllConnections();
    }
  });

  it("reports git's own words, and a git that is missing", async () => {
    const { options } = machineWith('');
    await assert.rejects(gitOutput(['-c', 'a.b=c', 'log'], options), /git log failed: fatal: not a git repository/);
    await assert.rejects(gitOutput(['version'], { env: { PATH: options.cwd } }), /is it installed/);
  });
});
