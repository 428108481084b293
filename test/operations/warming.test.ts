import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { after, before, describe, it } from 'node:test';
import { parseConfig } from '../../src/config/load.ts';
import { everythingKept, sendFile, sha256, startOrigin } from '../downloads/support.ts';
import { cleanUpAfter, MB } from '../store/replica.ts';
import { clone } from '../support/git.ts';
import { startGitOrigin } from '../support/git-origin.ts';
import { basic } from '../support/http.ts';
import { startRedis } from '../support/redis.ts';
import { makeImage, makeIndex, pull, skopeoPull, startRegistry } from '../support/registry.ts';
import { eventually } from '../support/scratch.ts';
import { startStack } from '../support/stack.ts';
import { REMOTE, scrape, statusWhen } from './support.ts';

const OPERATOR = 'credentials {\nusername = "operator"\npassword = "operator-secret"\nrepositories = ["*"]\n}\n';
const content = randomBytes(400_000);
let registry;
let files;

before(async () => {
  [registry, files] = await Promise.all([startRegistry(), startOrigin()]);
  registry.users.operator = 'operator-secret';
});

after(() => Promise.all([registry.close(), files.close()]));

const filesBlock = (more = '') => `origin "files.test" {\nurl = "${files.url}"\nhermit = true\n${more}\n}\n`;
const gets = () => registry.drain().filter((line) => line.startsWith('GET'));
const partsOf = (image) => [image, ...image.blobs].map(({ digest }) => digest);
const digestsIn = (lines) => lines.map((line) => line.split('/').at(-1)).sort();
const ended = ({ warming }) => warming.length > 0 && warming.every(({ state }) => state !== 'warming');

describe('cachew warm', () => {
  let stack;
  let redis;
  before(async () => {
    redis = await startRedis();
    stack = await startStack({
      replicas: 2,
      config: `${registry.block(OPERATOR)}${filesBlock(OPERATOR)}${redis.hcl('max-object-mb = 4')}
        cache disk { limit-mb = 5 }
        ticket-secret = "shared-by-both-replicas"
        strategy oci {}
        strategy hermit {}
        strategy host "https://files.test/dist" {}`,
    });
    await statusWhen(stack, {}, ({ replicas }) => replicas.length === 2);
  });
  after(() => stack.close().then(redis.stop));

  async function warm(...args) {
    const { code, stdout, stderr } = await stack.cachew(['warm', ...args]);
    assert.equal(code, 0, stdout + stderr);
    return stdout;
  }

  it('fetches each part of the chosen platforms once for the fleet, and a pull then fetches none', async () => {
    const index = makeIndex(['amd64', 'arm64', 's390x'].map((architecture) => makeImage({ architecture })));
    const [amd64, arm64, s390x] = (await registry.push('acme/app', 'v1', index)).images;
    const said = await warm('image', 'registry.test/acme/app:v1');
    assert.match(said, /Warmed registry.test\/acme\/app:v1 for oci: \d+.* KiB, .* fetched/);
    assert.match(said, /already held/);
    assert.deepEqual(digestsIn(gets()), [index.digest, ...partsOf(amd64)].sort());

    await warm(
      'image',
      `docker://registry.test/acme/app@${index.digest}`,
      '--platform',
      'linux/amd64,linux/aarch64/v8',
    );
    assert.deepEqual(digestsIn(gets()), partsOf(arm64).sort());
    await warm('image', 'registry.test/acme/app:v1', '--platform', 'all');
    assert.deepEqual(digestsIn(gets()), partsOf(s390x).sort());
    assert.deepEqual(await redis.client.keys('*:grant:*'), []);

    await skopeoPull(`127.0.0.1:${stack.port}/registry.test/acme/app:v1`, { flags: ['--all'] });
    assert.deepEqual(gets(), []);
  });

  it("reads a private image with the operator's login, and lets in only whom the registry does", async () => {
    registry.private.set('acme/secret', ['alice', 'operator']);
    const image = await registry.push('acme/secret', 'latest');
    const grants = await redis.client.keys('*:grant:*');
    await warm('image', 'registry.test/acme/secret');
    assert.deepEqual(
      (await redis.client.keys('*:grant:*')).filter((key) => !grants.includes(key)),
      [],
    );
    for (const path of ['manifests/latest', `manifests/${image.digest}`, `blobs/${image.layers[1].digest}`]) {
      for (const login of [undefined, basic('bob', 'bob-secret')])
        assert.equal((await pull(stack, `/v2/registry.test/acme/secret/${path}`, { login })).status, 401, path);
    }
    registry.drain();
    const host = `127.0.0.1:${stack.port}`;
    await skopeoPull(`${host}/registry.test/acme/secret`, { logins: { [host]: 'alice:alice-secret' } });
    assert.deepEqual(gets(), []);
    assert.doesNotMatch(everythingKept(stack), new RegExp(`operator-secret|${btoa('operator:operator-secret')}`));
  });

  it('stores a download where a job asks for it, by its URL or by its path on the cache', async () => {
    for (const path of ['/dist/a.tgz', '/dist/b.tgz', '/other/c.tgz']) files.file(path, content);
    const urls = [
      'https://files.test/dist/a.tgz',
      '/hermit/files.test/dist/b.tgz',
      'https://files.test/other/c.tgz?v=1',
    ];
    assert.match(await warm('download', ...urls), /a.tgz for host: .*b.tgz for hermit: .*c.tgz for hermit: /s);
    for (const path of ['/files.test/dist/a.tgz', urls[1], '/hermit/files.test/other/c.tgz?v=1'])
      assert.ok(content.equals((await stack.request(path)).body));
    assert.deepEqual(['/dist/a.tgz', '/dist/b.tgz', '/other/c.tgz'].map(files.bodiesSent), [1, 1, 1]);
    assert.ok(
      files.requests.every(({ headers }) => !headers.authorization),
      'a public file needs no login',
    );
  });

  it("reads a private download with the operator's login, for those whom the origin lets in", async () => {
    const alice = basic('alice', 'alice-secret');
    files.on('/dist/private.tgz', (incoming, response) =>
      [alice, basic('operator', 'operator-secret')].includes(incoming.headers.authorization)
        ? sendFile(incoming, response, content, { 'x-checksum-sha256': sha256(content) })
        : response.writeHead(401).end(),
    );
    await warm('download', 'https://files.test/dist/private.tgz');
    assert.equal(files.bodiesSent('/dist/private.tgz'), 1);
    assert.equal((await stack.request('/files.test/dist/private.tgz')).status, 401);
    const { body } = await stack.request('/files.test/dist/private.tgz', { headers: { authorization: alice } });
    assert.ok(content.equals(body));
    assert.equal(files.bodiesSent('/dist/private.tgz'), 1);
  });

  it('fails, and says why', async () => {
    await registry.push('acme/arm', 'v1', makeIndex([makeImage({ architecture: 'arm64' })]));
    files.file('/dist/unkept', content, { 'cache-control': 'no-store' });
    files.on('/dist/huge', (_, response) => response.writeHead(200).write(randomBytes(6 * MB), () => response.end()));
    const images = await stack.cachew(['warm', 'image', 'registry.test/acme/none', 'registry.test/acme/arm:v1']);
    assert.match(images.stdout, /Could not warm registry.test\/acme\/none: the answer was 404/);
    assert.match(images.stdout, /no image for linux\/amd64, but for linux\/arm64/);
    const paths = ['none?signature=hidden', 'unkept', 'huge'].map((name) => `https://files.test/dist/${name}`);
    const downloads = await stack.cachew(['warm', 'download', ...paths, '/nothing/here']);
    assert.match(downloads.stdout, /dist\/none: the answer was 404.*unkept: .*no-store.*huge: .*no room.*no strategy/s);
    assert.deepEqual([images.code, downloads.code], [1, 1]);
    assert.doesNotMatch(JSON.stringify([await statusWhen(stack, {}), stack.logs()]), /hidden/);

    const mistyped = await stack.cachew(['warm', 'image', 'node:22', '--platform', 'arm64']);
    assert.match(mistyped.stderr, /platforms must be a platform such as "linux\/arm64"/);
  });

  it('is for admins, and for no web page', async () => {
    const post = (options, headers = {}) =>
      stack.request('/admin/warm', {
        ...options,
        method: 'POST',
        headers: { 'content-type': 'application/json', ...headers },
        body: JSON.stringify({ id: 'one', download: 'https://files.test/dist/unasked' }),
      });
    assert.deepEqual(
      [(await post(REMOTE)).status, (await post({}, { origin: 'https://site.test' })).status],
      [403, 403],
    );
    assert.deepEqual(files.seen('/dist/unasked'), []);
  });
});

it('the warm list is fetched at the start and kept current, and its failures are on the page until they end', async (test) => {
  const using = cleanUpAfter(test);
  const origin = await using(startGitOrigin());
  for (const name of ['new.git', 'old.git']) await origin.create(name);
  const first = await registry.push('acme/base', 'stable');
  registry.drain();
  const stack = await using(
    startStack({
      config: `${origin.block()}${registry.block()}${filesBlock()}
        strategy git { warm = ["https://git.test/old.git", "https://git.test/none.git"] }
        strategy oci {}
        strategy hermit {}
        warm {
          repositories = ["https://git.test/new.git"]
          images       = ["registry.test/acme/base:stable"]
          downloads    = ["https://files.test/late.tgz"]
          interval     = "500ms"
        }`,
    }),
  );
  const { warming, problems } = await statusWhen(stack, {}, ended);
  assert.deepEqual(Object.fromEntries(warming.map(({ name, state }) => [name, state])), {
    'git.test/new': 'warm',
    'git.test/old': 'warm',
    'git.test/none': 'failed',
    'registry.test/acme/base:stable': 'warm',
    'https://files.test/late.tgz': 'failed',
  });
  assert.match(problems.find(({ topic }) => topic === 'warming').text, /cannot be warmed: .*Others that cannot: 1/);
  assert.match((await stack.cachew(['status'])).stdout, /late.tgz +download +config .* failed \(the answer was 404/);
  assert.equal((await scrape(stack.service)).sum('cachew_warm_targets', { state: 'failed' }), 2);
  assert.equal((await origin.count(() => clone(`${stack.url}/test/new.git`))).packs, 0);

  const checks = () => registry.requests.filter(({ method }) => method === 'HEAD');
  await eventually(() => checks().length >= 3);
  assert.ok(
    checks().every(({ url }) => url.endsWith('/manifests/stable')),
    'an unchanged image costs one HEAD',
  );
  assert.deepEqual(digestsIn(gets()), partsOf(first).sort());
  const second = await registry.push('acme/base', 'stable');
  files.file('/late.tgz', content);
  await eventually(() => registry.requests.some(({ url }) => url.endsWith(second.layers[1].digest)));
  await statusWhen(stack, {}, (report) => report.warming.filter(({ state }) => state === 'failed').length === 1);
  assert.equal(files.bodiesSent('/late.tgz'), 1);

  files.file('/added.tgz', content);
  await stack.service.reconfigure((text) =>
    text.replace('late.tgz', 'added.tgz').replace(', "https://git.test/none.git"', ''),
  );
  const reloaded = await statusWhen(stack, {}, (report) => report.warming.length === 4 && ended(report));
  assert.deepEqual(reloaded.problems, []);
  const lateChecks = files.seen('/late.tgz').length;
  await eventually(() => files.seen('/added.tgz').length >= 3);
  assert.equal(files.seen('/late.tgz').length, lateChecks, 'what the new config lacks is no longer checked');
});

it("warming gets half of an origin's budget, and a job does not wait behind it for the same file", async (test) => {
  const paths = ['/budget/1', '/budget/2', '/budget/3', '/budget/4'];
  for (const path of paths) files.file(path, content, { 'cache-control': 'max-age=3600' });
  const list = JSON.stringify(paths.map((path) => `https://files.test${path}`));
  const config = `${filesBlock('requests-per-minute = 4')}warm { downloads = ${list} }`;
  const stack = await cleanUpAfter(test)(startStack({ config }));
  const waiting = ({ origins, warming }) =>
    origins.some((each) => each.waiting === 1) && warming.filter(({ state }) => state === 'warm').length;
  await statusWhen(stack, {}, (report) => waiting(report) === 2);
  assert.deepEqual(paths.map(files.bodiesSent), [1, 1, 0, 0]);

  const { body, cacheStatus } = await stack.request('/hermit/files.test/budget/3');
  assert.ok(content.equals(body));
  assert.match(cacheStatus, /stored; detail=not-held/, 'the job made a fill of its own');
  await statusWhen(stack, {}, (report) => waiting(report) === 3);
  assert.deepEqual(paths.map(files.bodiesSent), [1, 1, 1, 0]);
});

for (const [text, message] of [
  ['warm { images = ["https://ghcr.io/acme/app"] }', /images must be an image as it is pulled/],
  ['warm { downloads = ["https://ci:hidden@files.test/a"] }', /downloads must be an http.* with no login/],
  ['warm { platforms = ["arm64"] }', /platforms must be a platform such as/],
  ['strategy git {}\nwarm { images = ["node"] }', /images need strategy oci/],
  ['strategy oci {}\nwarm { repositories = ["https://git.test/a"] }', /repositories need strategy git/],
]) {
  it(`the config refuses ${text.split('\n').at(-1)}`, () =>
    assert.throws(() => parseConfig(text, 'a.hcl', {}), message));
}
