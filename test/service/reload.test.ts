// `cachew serve`, behind an Envoy whose config stays as it was at the start.
import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { mkdirSync, readdirSync, readFileSync, renameSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { after, before, it } from 'node:test';
import { subjectDigest } from '../../src/listener/context.ts';
import { Tickets } from '../../src/listener/ticket.ts';
import { batchPost, serveLfs } from '../lfs/support.ts';
import { clone, fetchPost, git } from '../support/git.ts';
import { startGitOrigin } from '../support/git-origin.ts';
import { basic, request, startServer } from '../support/http.ts';
import { CLI, freePort, launch } from '../support/process.ts';
import { eventually } from '../support/scratch.ts';
import { nextReload, startStack } from '../support/stack.ts';
import { createLarge, heldClone, packsOf, REFS, RELOADED } from './reload-support.ts';

const SECRET = 'the same over every reload';
const OPERATOR = basic('x-access-token', 'operator');
const LENDING = 'credentials {\n password = "operator"\n repositories = ["lent/*"]\n lend = true\n}';
const POLICY = 'opa { policy = "package cachew.authz\\nallow := true\\nlend := true" }';
let origin;
let second;
let files;
let lfs;
let stack;
let held;

/** The blocks of the config, by a name under which a test can replace each. */
const blocks = (changes = {}) =>
  Object.values({
    origin: origin.block(LENDING),
    second: second.block('requests-per-minute = 1000', { name: 'second.test', alias: 'second' }),
    files: `origin "127.0.0.1:${files.port}" {\n ca-file = "${files.caFile}"\n}`,
    git: 'strategy git {\n repository "git.test/mirrored" { mirror = "always" }\n}',
    policy: POLICY,
    rest: `ticket-secret = "${SECRET}"\nidle-timeout = "2m"`,
    ...changes,
  }).join('\n');

async function reconfigure(changes) {
  const ending = await stack.service.reconfigure((text) => text.replace(blocks(), () => blocks(changes)));
  assert.equal(ending.msg, RELOADED, ending.error);
}

const status = async (headers = {}) => JSON.parse((await stack.request('/admin/status', { headers })).text);
const metrics = async () => (await request(stack.service.streamUrl, '/metrics')).text;
const fetchPack = (path, tip) => stack.request(`${path}/git-upload-pack`, fetchPost([`want ${tip}`]));

async function lfsLink(name, object) {
  const { text } = await stack.request(`/test/${name}/info/lfs/objects/batch`, batchPost([object]));
  return JSON.parse(text).objects[0].actions.download.href.slice(stack.url.length);
}

before(async () => {
  [origin, second, files] = await Promise.all([startGitOrigin(), startGitOrigin(), startGitOrigin({ tls: true })]);
  lfs = serveLfs(origin);
  [stack] = await Promise.all([startStack({ config: blocks() }), createLarge(origin, 'large.git')]);
  held = await heldClone(origin, `${stack.url}/test/large.git`);
});

after(async () => {
  await stack.close();
  for (const server of [origin, second, files]) server.close();
});

it('grants, listings, mirrors, LFS links, pauses and figures outlive a reload', async (t) => {
  const repository = await origin.create('mirrored.git');
  const tip = await repository.commit({ noise: randomBytes(100_000) });
  await clone(`${stack.url}/test/mirrored.git`);
  const mirror = await eventually(async () => (await status()).mirrors.find(({ state }) => state === 'ready'));
  const mirrorFolders = readdirSync(join(stack.service.state, 'mirrors'));
  const [object] = await lfs.create('lfs.git', [1000]);
  const link = await lfsLink('lfs.git', object);
  second.intercept = (_, response) => response.writeHead(429, { 'retry-after': '3600' }).end();
  t.after(() => Object.assign(second, { intercept: undefined }));
  const limited = () => stack.request(`/second/limited.git/${REFS}`, { headers: { authorization: basic('a', 'b') } });
  assert.equal((await limited()).status, 429);
  const { totals } = await status();

  await reconfigure({ more: 'origin "third.test" {\n url = "http://127.0.0.1:1"\n}\nstrategy oci {}' });
  const after = await status();
  assert.deepEqual([after.totals.requests, after.mirrors[0].repository], [totals.requests, mirror.repository]);
  assert.equal(after.origins.find(({ origin }) => origin === 'third.test').state, 'idle');
  assert.equal((await stack.request('/v2/')).headers['docker-distribution-api-version'], 'registry/2.0');
  assert.deepEqual((await origin.count(() => fetchPack('/test/mirrored.git', tip))).requests, []);
  assert.equal((await origin.count(() => clone(`${stack.url}/test/mirrored.git`, ['--depth=1']))).packs, 0);
  assert.deepEqual(readdirSync(join(stack.service.state, 'mirrors')), mirrorFolders);
  const download = await origin.count(() => stack.request(link));
  assert.deepEqual([download.result.status, download.requests.length], [200, 1]);
  const paused = await second.count(limited);
  assert.deepEqual([paused.result.status, paused.requests], [429, []]);
});

it('a loan ends with its lend, or when another login takes its place, and so do the links that it got', async () => {
  const [object] = await lfs.create('lent/app.git', [1000]);
  origin.readers.set('lent/app.git', new Set([OPERATOR]));
  const tip = await git(['rev-parse', 'HEAD'], { cwd: join(origin.root, 'lent/app.git') });
  const link = await lfsLink('lent/app.git', object);
  const statuses = async () => [
    (await fetchPack('/test/lent/app.git', tip)).status,
    (await stack.request(link)).status,
  ];
  assert.deepEqual(await statuses(), [200, 200]);
  await reconfigure({ origin: origin.block(LENDING.replace('lend = true', '')) });
  assert.deepEqual(await statuses(), [401, 403]);
  await reconfigure({ origin: origin.block(LENDING.replace('"operator"', '"narrower"')) });
  assert.deepEqual(await statuses(), [404, 403]);
});

it('the stream port refuses what the hook allowed under another meaning', async () => {
  const ask = async (path, claims) => {
    const line = { method: 'GET', authority: 'cache.test', target: `${path}/${REFS}` };
    const ticket = new Tickets([SECRET]).issue(line, { scheme: 'http', client: '127.0.0.1', ...claims });
    const headers = { host: line.authority, 'x-cachew-ticket': ticket };
    return (await request(stack.service.streamUrl, line.target, { headers })).cacheStatus.split('detail=')[1];
  };
  const of = (repository) => subjectDigest({ match: { repository } });
  const { result, requests } = await origin.count(async () => [
    await ask('/test/lent/app.git', { subject: of('git.test/lent/app'), unlent: true }),
    await ask('/test/mirrored.git', { subject: of('second.test/mirrored'), unlent: true }),
  ]);
  assert.deepEqual([result, requests], [['config-changed', 'config-changed'], []]);
  assert.notEqual(
    await ask('/test/mirrored.git', { subject: of('git.test/mirrored'), unlent: true }),
    'config-changed',
  );
});

it('a removed origin gives no hit, and a moved one gets nothing at its old address', async (t) => {
  const tip = await (await files.create('app.git')).head();
  const hit = () => fetchPack(`/git/127.0.0.1:${files.port}/app.git`, tip);
  await hit();
  assert.match((await hit()).cacheStatus, /hit/);
  const moved = await startServer((_, response) => response.end('moved'));
  t.after(moved.close);
  await reconfigure({
    files: '',
    second: `origin "second.test" {\n url = "${moved.url}"\n}`,
    git: 'strategy git { mirror = "never" }',
  });
  assert.equal((await hit()).cacheStatus, 'cachew; detail=unlisted-origin');
  const push = await second.count(() => stack.request('/x', { method: 'POST', headers: { host: 'second.test' } }));
  assert.deepEqual([push.result.text, push.requests], ['moved', []]);
  await eventually(() => readdirSync(join(stack.service.state, 'mirrors')).length === 0);
});

it('a new policy and a new admin-token hold at once, and a key that needs a restart is named', async () => {
  const rest =
    'ticket-secret = "another"\nidle-timeout = "2m"\nadmin-token = "new"\ncache memory {}\ncache disk { limit-mb = 5 }';
  await reconfigure({ origin: origin.block(), policy: '', rest });
  assert.equal((await stack.request('/admin/status')).status, 401);
  const { problems } = await status({ authorization: 'Bearer new' });
  const { text } = problems.find(({ topic }) => topic === 'restart');
  assert.match(text, /only a restart applies the change to ticket-secret, limit-mb in cache disk$/);
  assert.match(await metrics(), /^cachew_problems\{topic="restart"\} 1$/m);
});

it('a broken ConfigMap keeps the old config and says so, until the next one', async () => {
  const { configFile, output } = stack.service;
  const good = readFileSync(configFile, 'utf8').replace('admin-token = "new"', 'admin-token = "newer"');
  const swap = (version, text) => {
    mkdirSync(join(stack.directory, version));
    writeFileSync(join(stack.directory, version, 'cachew.hcl'), text);
    symlinkSync(version, join(stack.directory, '..data_tmp'));
    renameSync(join(stack.directory, '..data_tmp'), join(stack.directory, '..data'));
  };
  const reloading = (change) => nextReload(() => stack.service.output, change);
  assert.doesNotMatch(output, /cannot reload/);
  const { level, error } = await reloading(() => {
    swap('..1', `origni "x" {}\n${good}`);
    symlinkSync('..data/cachew.hcl', `${configFile}.link`);
    renameSync(`${configFile}.link`, configFile);
  });
  assert.equal(level, 'error');
  assert.match(error, /replica-0\.hcl:1: origni is unknown/);
  const page = await stack.request('/admin', { headers: { authorization: 'Bearer new' } });
  assert.match(page.text, /the last good one stays in force: .*origni is unknown/);
  assert.match(await metrics(), /^cachew_problems\{topic="config"\} 1$/m);

  assert.equal((await reloading(() => swap('..2', good))).msg, RELOADED);
  assert.match(await metrics(), /^cachew_problems\{topic="config"\} 0$/m);
  assert.notEqual((await stack.request('/admin', { headers: { authorization: 'Bearer new' } })).status, 200);
  assert.equal((await stack.request('/admin', { headers: { authorization: 'Bearer newer' } })).status, 200);
});

it('the clone that began before all that finishes, and its pack is kept', async () => {
  await held.finish();
  await clone(`${stack.url}/test/large.git`);
  assert.equal(packsOf(origin, 'large.git'), 1);
});

it('SIGHUP keeps a config that came through a pipe, which cannot be read twice', async (t) => {
  const ports = [await freePort(), await freePort()];
  const config = `state = "${stack.directory}/piped"\nunlisted-origins = "deny"\nstrategy git {}
    listen {\n extproc = "127.0.0.1:${ports[0]}"\n stream = "127.0.0.1:${ports[1]}"\n}`;
  const script = 'exec "$0" "$1" serve --config <(printf %s "$2")';
  const program = launch('bash', ['-c', script, process.execPath, CLI, config]);
  t.after(() => program.stop());
  await eventually(() => program.stderr.includes('"ready"'));
  const ending = await nextReload(
    () => program.stderr,
    () => program.child.kill('SIGHUP'),
  );
  assert.equal(ending.msg, RELOADED);
  assert.doesNotMatch(program.stderr, /sets nothing|restart/);
});
