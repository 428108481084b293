// A repository that has moved, in every command.
import assert from 'node:assert/strict';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { after, before, it } from 'node:test';
import { startGitOrigin } from '../support/git-origin.ts';
import { basic } from '../support/http.ts';
import { eventually, scratch } from '../support/scratch.ts';
import { startStack } from '../support/stack.ts';
import { createMachine } from './machine.ts';

const LOGINS = { 'git.test': basic('ci', 'first'), 'second.test': basic('ci', 'second') };
const OPERATOR = basic('operator', 'secret');

let origin;
let second;
let stack;
let machine;
/** An old path to its new URL. As on GitLab, nothing but the advertisement is redirected. */
const moves = new Map();

async function createPrivate(server, name, ...readers) {
  server.readers.set(name, new Set(readers));
  return server.create(name);
}

before(async () => {
  [origin, second] = await Promise.all([startGitOrigin(), startGitOrigin()]);
  origin.intercept = ({ url }, response) => {
    const [old, target] = [...moves].find(([path]) => url.startsWith(`/${path}/`)) ?? [];
    const location = `${target}${url.slice(`/${old}`.length)}`;
    return old && (url.includes('/info/refs') ? response.writeHead(301, { location }) : response.writeHead(404)).end();
  };
  await createPrivate(origin, 'lent/listed.git', OPERATOR, LOGINS['git.test']);
  await createPrivate(origin, 'other/uncovered.git', OPERATOR);
  moves.set('lent/listed', '/lent/listed.git').set('lent/uncovered.git', '/other/uncovered.git');
  const credentials = 'credentials {\n username = "operator"\n password = "secret"\n repositories = ["lent/*"]\n}';
  const warm = 'warm = ["https://git.test/lent/listed", "https://git.test/lent/uncovered.git"]';
  const origins = origin.block(credentials) + second.block('', { name: 'second.test', alias: 'second' });
  stack = await startStack({ config: `${origins}\nstrategy git { ${warm} }` });
  machine = await createMachine().setUp(stack.url, '--helper');
  writeFileSync(
    join(machine.home, '.netrc'),
    'machine git.test login ci password first\nmachine second.test login ci password second\n',
  );
});

after(async () => {
  await stack?.close();
  for (const server of [origin, second]) server.close();
});

async function succeeds(args) {
  const { code, stdout, stderr } = await machine.cachew(['git', ...args, '--url', stack.url]);
  assert.equal(code, 0, stderr);
  return stdout + stderr;
}

async function assertRestores(url, repository, how = /restored a snapshot/) {
  const cwd = scratch('restored');
  assert.match(await succeeds(['restore', '--wait', url, cwd]), how);
  assert.equal(await machine.git(['rev-parse', 'HEAD'], { cwd }), await repository.head());
  assert.equal(await machine.git(['config', 'remote.origin.url'], { cwd }), url);
}

it("warm, restore, probe and the helper follow GitLab's redirect to .git, with the caller's login", async () => {
  const repository = await createPrivate(origin, 'org/app.git', LOGINS['git.test']);
  moves.set('org/app', 'https://git.test/org/app.git');
  const url = 'https://git.test/org/app';
  assert.match(await succeeds(['warm', url]), /Snapshot: made.*Ready pack: current/s);
  const { packs } = await origin.count(async () => {
    await assertRestores(url, repository);
    assert.match((await machine.clone(url)).stderr, /received a ready pack/);
    const probe = ['probe', `${stack.url}/test/org/app`, '--authorization', LOGINS['git.test']];
    assert.match(await succeeds(probe), /org\/app\.git in .*checksum good/s);
  });
  assert.equal(packs, 0);
});

it('restore gives the newest commit of a repository that was renamed a moment after its snapshot was used', async () => {
  await createPrivate(origin, 'org/old.git', LOGINS['git.test']);
  await succeeds(['warm', 'https://git.test/org/old.git']);
  const renamed = await createPrivate(origin, 'org/new.git', LOGINS['git.test']);
  moves.set('org/old.git', '/org/new.git');
  await assertRestores('https://git.test/org/old.git', renamed, /restored a snapshot|through the cache/);
  await assertRestores('https://git.test/org/old.git', renamed);
});

it("on another host, a repository is read through the cache with that host's login alone", async () => {
  const repository = await createPrivate(second, 'away.git', LOGINS['second.test']);
  moves.set('org/away.git', 'https://second.test/away.git');
  const url = 'https://git.test/org/away.git';
  assert.match(await succeeds(['warm', url, '--authorization', LOGINS['git.test']]), /Snapshot: made/);
  await assertRestores(url, repository);

  await second.create('open.git');
  moves.set('org/open.git', `${second.url}/open.git`);
  const probe = ['probe', `${stack.url}/test/org/open.git`, '--authorization', LOGINS['git.test']];
  assert.match(await succeeds(probe), /checksum good/);
  const seen = new Set(second.requests.map(({ headers }) => headers.authorization));
  assert.deepEqual(seen, new Set([undefined, LOGINS['second.test']]));
});

it('a loop of redirects ends with a message, and none is followed where git would follow none', async () => {
  moves.set('org/loop.git', '/org/loop.git');
  const warm = (name, env) => machine.cachew(['git', 'warm', `https://git.test/${name}`, '--url', stack.url], { env });
  assert.match((await warm('org/loop.git')).stderr, /redirects more than 20 times/);
  const env = { GIT_CONFIG_COUNT: '1', GIT_CONFIG_KEY_0: 'http.followRedirects', GIT_CONFIG_VALUE_0: 'false' };
  assert.match((await warm('org/loop.git', env)).stderr, /a redirect to/);
});

it("the warm list follows a move, and the operator's login goes only to the names that it is for", async () => {
  const logged = (message, repository) =>
    stack.logs().some((line) => line.msg === message && line.repository === repository);
  await eventually(() => logged('a snapshot was made', 'git.test/lent/listed'));
  const { result, packs } = await origin.count(() => succeeds(['warm', 'https://git.test/lent/listed']));
  assert.deepEqual([/already current/.test(result), packs], [true, 0]);

  await eventually(() => logged('a snapshot could not be renewed', 'git.test/lent/uncovered'));
  const asked = origin.requests.filter(({ url }) => url.startsWith('/other/'));
  assert.deepEqual(new Set(asked.map(({ headers }) => headers.authorization)), new Set([undefined]));
});
