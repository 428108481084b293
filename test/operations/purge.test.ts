import assert from 'node:assert/strict';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { after, before, it } from 'node:test';
import { serveLfs } from '../lfs/support.ts';
import { clone, fetchPost, git } from '../support/git.ts';
import { startGitOrigin } from '../support/git-origin.ts';
import { basic, startServer } from '../support/http.ts';
import { makeImage, pull, startRegistry } from '../support/registry.ts';
import { eventually } from '../support/scratch.ts';
import { startStack } from '../support/stack.ts';
import { filesHolding, purgeRequest, REMOTE, secretFile, stallAfter, statusOf } from './support.ts';

let origin;
let registry;
let files;
let stack;
const download = secretFile(300_000);

before(async () => {
  [origin, registry] = await Promise.all([startGitOrigin(), startRegistry({ auth: 'none' })]);
  files = await startServer((_, response) => response.setHeader('cache-control', 'max-age=3600').end(download.content));
  const strategy =
    'strategy git {\n grant-ttl = "1h"\n mirror = "never"\n repository "*/leak*" { mirror = "always" }\n}';
  const others = `strategy oci { default-registry = "registry.test" }\nstrategy hermit {}\norigin "files.test" {\nurl = "${files.url}"\nhermit = true\n}\n`;
  stack = await startStack({ config: origin.block() + registry.block() + others + strategy });
});

after(async () => {
  await Promise.all([stack.close(), registry.close(), origin.close(), files.close()]);
});

async function withSecret(name, sizeBytes) {
  const { content, needle } = secretFile(sizeBytes);
  const repository = await origin.create(name, { commits: 1 });
  const tip = await repository.commit({ content });
  const fetchTip = (headers = {}) =>
    stack.request(`/test/${name}/git-upload-pack`, fetchPost([`want ${tip}`], headers));
  return { repository, needle, fetchTip, onDisk: () => filesHolding(stack.service.state, needle) };
}

it('a secret that was force-pushed away leaves the packs and the mirror, and other repositories stay', async () => {
  const [leak, other] = [await withSecret('acme/leak.git', 400_000), await withSecret('acme/other.git', 2000)];
  await Promise.all([clone(`${stack.url}/test/acme/leak.git`), other.fetchTip()]);
  await eventually(async () => (await statusOf(stack)).mirrors[0]?.state === 'ready');
  await leak.repository.git(['reset', '-q', '--hard', 'HEAD~1']);
  await leak.repository.publish();
  await leak.repository.git(['-C', leak.repository.path, 'gc', '-q', '--prune=now']);
  assert.ok(leak.onDisk().some((file) => file.includes('/mirrors/')));
  assert.ok((await leak.fetchTip()).body.length > 400_000);

  const { code, stdout } = await stack.cachew(['purge', 'https://x:hunter2@git.test/Acme/leak.git/']);
  assert.match(stdout, /^Purged git\.test\/acme\/leak: [1-9] entr(y|ies) erased\.\nConfirmed by: \S+\n$/);
  assert.equal(code, 0);
  assert.deepEqual([leak.onDisk(), (await statusOf(stack)).mirrors], [[], []]);
  assert.ok((await leak.fetchTip()).body.length < 1000);
  assert.match((await other.fetchTip()).cacheStatus, /hit/);
  assert.ok(!stack.service.output.includes('hunter2'));
});

it('erases a snapshot, its bundle and its LFS objects', async () => {
  const name = 'acme/leaky.git';
  const [asset] = await serveLfs(origin).create(name, [300_000]);
  const [early, late] = [secretFile(300_000), secretFile(300_000)];
  const work = await clone(`${origin.url}/${name}`);
  async function push({ content }) {
    writeFileSync(join(work, 'secret'), content);
    for (const args of [
      ['add', 'secret'],
      ['commit', '-qm', 'secret'],
      ['push', '-q'],
    ])
      await git(args, { cwd: work });
  }
  async function assertStored(path, needle) {
    const { status, body } = await stack.request(path);
    assert.ok(status === 200 && body.includes(needle), path);
    await eventually(() => filesHolding(stack.service.state, needle).some((file) => !file.includes('/mirrors/')));
  }
  const needles = [early.needle, late.needle, asset.content.subarray(100, 124)];
  await push(early);
  await assertStored(`/test/${name}/snapshot.tar.zst`, needles[0]);
  await push(late);
  const { headers } = await stack.request(`/test/${name}/snapshot.tar.zst`);
  await assertStored(headers['x-cachew-bundle-url'], needles[1]);
  await assertStored(`/test/${name}/lfs-snapshot.tar.zst`, needles[2]);

  assert.equal((await stack.cachew(['purge', `https://git.test/${name}`])).code, 0);
  assert.deepEqual(
    needles.flatMap((needle) => filesHolding(stack.service.state, needle)),
    [],
  );
});

it('stops a fill, and keeps nothing of it', async () => {
  const { fetchTip, onDisk } = await withSecret('acme/filling.git', 900_000);
  const release = stallAfter(origin, 200_000);
  const broken = assert.rejects(fetchTip());
  await eventually(() => onDisk().length > 0);
  assert.equal((await stack.request('/admin/purge', purgeRequest('https://git.test/acme/filling'))).status, 200);
  assert.deepEqual(onDisk(), []);
  release();
  await broken;
  assert.deepEqual(onDisk(), []);
});

it('drops grants, so that a revoked caller cannot read what another fetches again', async () => {
  const { fetchTip } = await withSecret('acme/private.git', 2000);
  const [gone, staying] = [{ authorization: basic('gone', 'a') }, { authorization: basic('staying', 'b') }];
  origin.readers.set('acme/private.git', new Set([gone.authorization, staying.authorization]));
  await fetchTip(gone);
  origin.readers.get('acme/private.git').delete(gone.authorization);
  assert.equal((await fetchTip(gone)).status, 200);
  await stack.request('/admin/purge', purgeRequest('https://git.test/acme/private'));
  assert.deepEqual([(await fetchTip(staying)).status, (await fetchTip(gone)).status], [200, 404]);
});

it("takes each spelling of a repository's URL", async () => {
  const { onDisk } = await withSecret('acme/café.git', 2000);
  for (const url of [
    'https://GIT.test:443/acme/caf%C3%A9.git',
    'git.test/acme/CAFÉ',
    'git@git.test:acme/café.git',
    'ssh://git@git.test:2222/acme/café.git',
    `${origin.url}/acme/café`,
  ]) {
    await clone(`${stack.url}/test/acme/caf%C3%A9.git`);
    await eventually(async () => (await statusOf(stack)).fills.length === 0);
    const { text } = await stack.request('/admin/purge', purgeRequest(url));
    assert.deepEqual([JSON.parse(text).held, onDisk()], [['git.test/acme/café'], []], url);
  }
});

async function assertPurged(url, needle, fetchIt) {
  assert.ok((await fetchIt()).body.includes(needle));
  await eventually(async () => (await statusOf(stack)).fills.length === 0);
  assert.notDeepEqual(filesHolding(stack.service.state, needle), []);
  const { text } = await stack.request('/admin/purge', purgeRequest(url));
  assert.deepEqual(filesHolding(stack.service.state, needle), [], `${url}: ${text}`);
}

it("erases an image's layers, by any reference to it", async () => {
  const { blobs, digest } = await registry.push('tool', 'v1', makeImage());
  const layer = blobs.find(({ bytes }) => bytes.length > 300_000);
  const fetchLayer = () => pull(stack, `/v2/registry.test/tool/blobs/${layer.digest}`);
  for (const reference of [
    'registry.test/tool:v1',
    'tool',
    `tool@${digest}`,
    'https://registry.test/v2/tool/manifests/v1',
  ])
    await assertPurged(reference, layer.bytes.subarray(2000, 2024), fetchLayer);
});

it('erases a file, and a namespace of objects', async () => {
  const fetchFile = () => stack.request('/hermit/files.test/v1/Tool%201.tgz?os=linux');
  await assertPurged('https://files.test/v1/Tool%201.tgz?os=linux', download.needle, fetchFile);
  await assertPurged('files.test/v1/Tool%201.tgz', download.needle, fetchFile);
  assert.match((await fetchFile()).cacheStatus, /miss/);

  const { content, needle } = secretFile(2000);
  const path = `/api/v1/object/builds/${'ab'.repeat(32)}`;
  await stack.request(path, { method: 'POST', body: content });
  await assertPurged(`${stack.url}/api/v1/object/builds`, needle, () => stack.request(path));
  await stack.request(path, { method: 'POST', body: content });
  await assertPurged('@objects/builds', needle, () => stack.request(path));
});

it('fails for a name that it does not know, and suggests the nearest', async () => {
  const { fetchTip } = await withSecret('org/app.git', 2000);
  await fetchTip();
  const { code, stderr } = await stack.cachew(['purge', 'org/app']);
  assert.match(stderr, /nothing was purged: the cache knows nothing as org\/app; did you mean git\.test\/org\/app\?/);
  assert.equal(code, 1);
  for (const path of ['/admin/purge', '/admin/purge/dry-run']) {
    for (const typed of [
      'https://git.test/org/apq',
      'other.test/org/app',
      'org/app*',
      'https://x:hunter2@git.test/ogr/app?hunter2',
    ]) {
      const { status, text } = await stack.request(path, purgeRequest(typed));
      assert.deepEqual(
        [status, /did you mean (.*)\?/.exec(text)?.[1], text.includes('hunter2')],
        [404, 'git.test/org/app', false],
        typed,
      );
    }
    assert.doesNotMatch(
      (await stack.request(path, purgeRequest('https://far.test/nothing/alike'))).text,
      /did you mean/,
    );
  }
  assert.match((await fetchTip()).cacheStatus, /hit/);

  // A script may repeat a purge.
  for (const erased of [true, false]) {
    const { status, text } = await stack.request('/admin/purge', purgeRequest('git.test/org/app'));
    assert.deepEqual([status, JSON.parse(text).entries > 0], [200, erased]);
  }
});

it('purges a pattern or a whole host, after a dry run that erases nothing', async () => {
  const [one, two, other] = [
    await withSecret('team/one.git', 2000),
    await withSecret('team/sub/two.git', 2000),
    await withSecret('teammate/x.git', 2000),
  ];
  for (const { fetchTip, onDisk } of [one, two, other])
    await fetchTip().then(() => eventually(() => onDisk().length > 0));
  await stack.request('/hermit/files.test/v2/tool.tgz');
  const held = () => [one, two, other].map(({ onDisk }) => onDisk().length > 0);

  const { stdout } = await stack.cachew(['purge', '--dry-run', 'https://git.test/Team/*']);
  assert.equal(stdout, 'A purge would erase:\n  git.test/team/one\n  git.test/team/sub/two\n');
  for (const typed of ['git@git.test:team/*.git', '*/team/*', `${origin.url}/team/*`]) {
    const { names } = JSON.parse((await stack.request('/admin/purge/dry-run', purgeRequest(typed))).text);
    assert.deepEqual(names, ['git.test/team/one', 'git.test/team/sub/two'], typed);
  }
  assert.deepEqual(held(), [true, true, true]);
  assert.equal((await stack.cachew(['purge', 'git.test/team/*'])).code, 0);
  assert.deepEqual(held(), [false, false, true]);
  assert.equal((await stack.cachew(['purge', 'git.test/*'])).code, 0);
  assert.deepEqual(held(), [false, false, false]);
  assert.match((await stack.request('/hermit/files.test/v2/tool.tgz')).cacheStatus, /hit/);
});

it('lets the status page purge, and no other page, whatever the policy allows', async (t) => {
  // A function named team is the policy's own business.
  const files = { 'policy.rego': 'package cachew.authz\nteam(name) := name\nallow := team(true)\n' };
  const open = await startStack({ config: 'url = "http://cachew.test"\nopa { policy-file = "./policy.rego" }', files });
  t.after(open.close);
  const from = async (server, headers) =>
    /detail=(.*)/.exec((await server.request('/admin/purge', purgeRequest('git.test/none', headers))).cacheStatus)[1];
  assert.equal(await from(stack, { origin: stack.url, 'sec-fetch-site': 'same-origin' }), 'unknown-name');
  for (const headers of [
    { origin: open.url },
    { origin: 'http://cachew.test', host: 'cachew.test' },
    { origin: 'https://front.test', 'sec-fetch-site': 'same-origin' },
  ])
    assert.equal(await from(open, headers), 'unknown-name', headers.origin);
  for (const headers of [
    { origin: 'null' },
    { origin: 'https://other.test' },
    { origin: 'http://127.0.0.1:1', 'sec-fetch-site': 'same-site' },
    { origin: 'http://rebound.test', host: 'rebound.test' },
    { 'sec-fetch-site': 'cross-site' },
  ])
    assert.equal(await from(open, headers), 'cross-site', headers.origin);
});

it('refuses a bad URL, a stranger and a web page, and erases nothing', async () => {
  const { fetchTip } = await withSecret('acme/kept.git', 2000);
  await fetchTip();
  const good = 'https://git.test/acme/kept';
  const unusable = [
    '',
    'https://git.test/',
    'https://',
    'ftp://git.test/acme/kept',
    '/acme/kept',
    'https://git.test/.git',
  ];
  for (const [options, status, words] of [
    ...unusable.map((url) => [purgeRequest(url), 400, /nothing was purged: give the URL/]),
    [purgeRequest(`${good}\nfreshness`), 400, /control character/],
    [purgeRequest('*/*'), 400, /must name a host or a path/],
    [{ ...purgeRequest(good), body: JSON.stringify({ url: good, dryRun: true }) }, 400, /purge\/dry-run/],
    [purgeRequest(`${stack.url}/test/acme/kept.git`), 400, /the cache's own URL/],
    [purgeRequest([good]), 400, /the body must be/],
    [{ ...purgeRequest(good), body: good }, 400, /not JSON/],
    [purgeRequest(good + 'x'.repeat(40_000)), 413, /larger than/],
    [purgeRequest(good, { 'content-type': 'text/plain' }), 415, /application\/json/],
    [purgeRequest(good, { origin: 'https://other.test' }), 403, /does not allow 127/],
    [purgeRequest(good, { origin: 'http://rebound.test', host: 'rebound.test' }), 403, /does not allow 127/],
    [{ ...purgeRequest(good), ...REMOTE }, 403, /Set admin-token/],
  ]) {
    const answer = await stack.request('/admin/purge', options);
    assert.match(answer.text, words, options.body.slice(0, 80));
    assert.equal(answer.status, status);
  }
  const { code, stderr } = await stack.cachew(['purge', 'https://git.test']);
  assert.deepEqual([code, /answered 400: nothing was purged/.test(stderr)], [1, true]);
  assert.match((await fetchTip()).cacheStatus, /hit/);
});
