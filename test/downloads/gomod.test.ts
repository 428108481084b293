import assert from 'node:assert/strict';
import { createHash, generateKeyPairSync, sign } from 'node:crypto';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { after, before, it } from 'node:test';
import { zipSync } from 'fflate';
import { findOnPath } from '../../src/tools/programs.ts';
import { run } from '../support/process.ts';
import { scratch } from '../support/scratch.ts';
import { startStack } from '../support/stack.ts';
import { condaTool } from '../support/tools.ts';
import { sendFile, sha256, startOrigin } from './support.ts';

const digest = (...parts) =>
  createHash('sha256')
    .update(Buffer.concat(parts.map((part) => Buffer.from(part))))
    .digest();
const escaped = (module) => module.replace(/[A-Z]/g, (letter) => `!${letter.toLowerCase()}`);
const NO_ETAG = { etag: null };

let go;
let proxy;
let second;
let database;
let stack;
let withPrivateProxy;

/** Go's `h1:` hash of a set of files. */
function treeHash(files) {
  const lines = Object.keys(files)
    .sort()
    .map((name) => `${sha256(files[name])}  ${name}\n`);
  return `h1:${digest(lines.join('')).toString('base64')}`;
}

/** Gives the module's lines for go.sum. */
function publish(server, module, version) {
  const mod = Buffer.from(`module ${module}\n\ngo 1.18\n`);
  const files = { [`${module}@${version}/go.mod`]: mod, [`${module}@${version}/a.go`]: Buffer.from('package a\n') };
  const base = `/${escaped(module)}/@v`;
  server.file(`${base}/list`, `${version}\n`, NO_ETAG);
  server.file(`${base}/${version}.info`, JSON.stringify({ Version: version, Time: '2026-01-01T00:00:00Z' }), NO_ETAG);
  server.file(`${base}/${version}.mod`, mod, NO_ETAG);
  server.file(`${base}/${version}.zip`, zipSync(files), NO_ETAG);
  return `${module} ${version} ${treeHash(files)}\n${module} ${version}/go.mod ${treeHash({ 'go.mod': mod })}\n`;
}

/** A signed log that holds one record. Gives the value of GOSUMDB. */
function publishChecksums(server, base, name, lookup, record) {
  const { publicKey, privateKey } = generateKeyPairSync('ed25519');
  const key = Buffer.concat([Buffer.of(1), Buffer.from(publicKey.export({ format: 'jwk' }).x, 'base64url')]);
  const keyHash = digest(`${name}\n`, key).subarray(0, 4);
  const leaf = digest([0], record);
  const tree = `go.sum database tree\n1\n${leaf.toString('base64')}\n`;
  const signature = Buffer.concat([keyHash, sign(null, Buffer.from(tree), privateKey)]).toString('base64');
  server.file(`${base}/lookup/${lookup}`, `0\n${record}\n${tree}\n— ${name} ${signature}\n`, NO_ETAG);
  server.file(`${base}/tile/8/0/000.p/1`, leaf, NO_ETAG);
  return `${name}+${keyHash.toString('hex')}+${key.toString('base64')}`;
}

/** Each run has an empty module cache, and can reach only what `env` names. */
function download(module, env = {}) {
  const cwd = scratch('go');
  writeFileSync(join(cwd, 'go.mod'), 'module example.test/main\n\ngo 1.18\n');
  const isolated = {
    GOENV: 'off',
    GOTOOLCHAIN: 'local',
    GOFLAGS: '-modcacherw',
    GOPATH: join(cwd, 'path'),
    GOMODCACHE: join(cwd, 'modules'),
    GOPROXY: `${stack.url}/gomod`,
    GOSUMDB: 'off',
    ...Object.fromEntries(['GOPRIVATE', 'GONOPROXY', 'GONOSUMDB'].map((name) => [name, ''])),
  };
  return run(go, ['mod', 'download', '-json', module], { cwd, env: { ...isolated, ...env } });
}

before(async () => {
  go = (await findOnPath('go')) ?? (await condaTool('go', 'go-nocgo'));
  [proxy, second, database] = await Promise.all([startOrigin(), startOrigin(), startOrigin()]);
  const common = `unlisted-origins = "deny"\norigin "sum.test" { url = "${database.url}" }`;
  const privatePaths = 'private-paths = ["*.corp.test", "example.test/secret"]';
  [stack, withPrivateProxy] = await Promise.all([
    startStack({ config: `${common}\nstrategy gomod {\n proxy = "${proxy.url}"\n ${privatePaths}\n}` }),
    startStack({
      config: `${common}\nstrategy gomod {\n private-proxy = "${second.url}"\n ${privatePaths}\n}`,
      env: { GOPROXY: `${proxy.url},direct` },
    }),
  ]);
});

after(async () => {
  await Promise.all([stack.close(), withPrivateProxy.close()]);
  for (const server of [proxy, second, database]) server.close();
});

const get = (path, headers = {}) => stack.request(`/gomod${path}`, { headers });

it('go downloads a module and proves it in the checksum database, and the origins send each file once', async () => {
  const record = publish(proxy, 'example.test/Big', 'v1.0.0');
  const GOSUMDB = publishChecksums(database, '', 'sum.test', 'example.test/!big@v1.0.0', record);
  for (const _ of [1, 2]) {
    const { code, stdout, stderr } = await download('example.test/Big@v1.0.0', { GOSUMDB });
    assert.equal(code, 0, stdout + stderr);
    assert.equal(readFileSync(join(JSON.parse(stdout).Dir, 'a.go'), 'utf8'), 'package a\n');
  }
  assert.match((await get('/example.test/!big/@v/v1.0.0.zip')).cacheStatus, /; hit/);
  for (const kind of ['info', 'mod', 'zip']) assert.equal(proxy.seen(`/example.test/!big/@v/v1.0.0.${kind}`).length, 1);
  assert.equal(database.seen('/tile/8/0/000.p/1').length, 1);
});

it('uses a checksum database that the upstream carries, and says when it can reach none', async () => {
  const record = publish(proxy, 'example.test/carried', 'v1.0.0');
  proxy.status('/sumdb/carried.test/supported', 200);
  const GOSUMDB = publishChecksums(proxy, '/sumdb/carried.test', 'carried.test', 'example.test/carried@v1.0.0', record);
  assert.equal((await get('/sumdb/carried.test/supported')).status, 200);
  const { code, stdout } = await download('example.test/carried@v1.0.0', { GOSUMDB });
  assert.equal(code, 0, stdout);
  assert.equal(proxy.seen('/sumdb/carried.test/lookup/example.test/carried@v1.0.0').length, 1);
  assert.equal((await get('/sumdb/other.test/supported')).status, 404);
});

it('go sees a new version at once', async () => {
  for (const version of ['v1.0.0', 'v1.1.0']) {
    publish(proxy, 'example.test/moving', version);
    assert.equal(JSON.parse((await download('example.test/moving@latest')).stdout).Version, version);
  }
});

for (const [status, fallsThrough] of [
  [404, true],
  [410, true],
  [403, false],
  [503, false],
]) {
  it(`an upstream ${status} ${fallsThrough ? 'sends go on to' : 'keeps go from'} the second proxy`, async () => {
    const module = `example.test/status${status}`;
    publish(second, module, 'v1.0.0');
    for (const kind of ['info', 'mod', 'zip']) proxy.status(`/${module}/@v/v1.0.0.${kind}`, status);
    assert.equal((await get(`/${module}/@v/v1.0.0.info`)).status, status);
    const { code } = await download(`${module}@v1.0.0`, { GOPROXY: `${stack.url}/gomod,${second.url}` });
    assert.equal(code === 0, fallsThrough);
    assert.equal(second.seen(`/${module}/@v/v1.0.0.zip`).length, fallsThrough ? 1 : 0);
  });
}

it('keeps for good only a full version that is what it was asked as', async () => {
  for (const [file, first, later] of [
    ['main.info', '{"Version":"v0.0.0-1"}', '{"Version":"v0.0.0-2"}'],
    ['v2.0.0.info', '{"Version":"v2.0.0+incompatible"}', '{"Version":"v2.0.0"}'],
    ['v1.0.0.zip', 'Please log in', 'PK\x03\x04'],
    ['v1.0.0.mod', 'Please log in', 'module example.test/queries\n'],
  ]) {
    for (const content of [first, later]) {
      proxy.file(`/example.test/queries/@v/${file}`, content, NO_ETAG);
      assert.equal((await get(`/example.test/queries/@v/${file}`)).text, content);
    }
  }
});

it('a private path reaches neither the public proxy nor the checksum database', async () => {
  publish(second, 'git.corp.test/team/app', 'v1.0.0');
  const fallback = { GOPROXY: `${stack.url}/gomod,${second.url}` };
  assert.equal((await download('git.corp.test/team/app@v1.0.0', fallback)).code, 0);
  for (const path of [
    '/example.test/secret/sub/@v/list',
    '/example.test/%21secret/@latest',
    '/example.test/SECRET/@latest',
    '/example.test%2Fsecret/@latest',
    '/example.test//secret/@latest',
    '/sumdb/sum.test/lookup/example.test/secret@v1.0.0',
    '/sumdb/carried.test/lookup/git.corp.test/team/app@v1.0.0',
  ]) {
    assert.equal((await get(path)).status, 404, path);
  }
  assert.equal((await download('git.corp.test/team/app@v1.0.0', { GOPROXY: `${withPrivateProxy.url}/gomod` })).code, 0);
  assert.deepEqual(
    [...proxy.requests, ...database.requests].filter(({ url }) => /secret|corp/i.test(url)),
    [],
  );
});

it('a login for the cache does not go to the public proxy, and a refusal says so', async () => {
  proxy.status('/example.test/guarded/@v/list', 401);
  const { status, text } = await get('/example.test/guarded/@v/list', { authorization: 'Basic bmV0cmM6cHc=' });
  assert.deepEqual([status, /your login was not sent there/.test(text)], [401, true]);
  await get('/sumdb/carried.test/latest', { authorization: 'Basic bmV0cmM6cHc=' });
  assert.doesNotMatch(JSON.stringify(proxy.requests), /bmV0cmM6cHc=/);
});

it("a private proxy's login goes to no other host, and its module only to those whom it allows", async () => {
  const path = '/example.test/secret/@v/v1.0.0.zip';
  second.on(path, (incoming, response) =>
    incoming.headers.authorization?.startsWith('job')
      ? sendFile(incoming, response, 'PK\x03\x04', NO_ETAG)
      : response.writeHead(401).end(),
  );
  const ask = (target, authorization) => withPrivateProxy.request(`/gomod${target}`, { headers: { authorization } });
  assert.deepEqual(
    [(await ask(path, 'job1')).status, (await ask(path, 'job2')).status, (await ask(path, 'x')).status],
    [200, 200, 401],
  );
  assert.equal(second.bodiesSent(path), 2);
  await ask('/example.test/open/@v/list', 'job1');
  await ask('/sumdb/sum.test/latest', 'job1');
  for (const seen of [proxy.seen('/example.test/open/@v/list'), database.seen('/latest')]) {
    assert.deepEqual(
      seen.map(({ headers }) => headers.authorization),
      [undefined],
    );
  }
});
