import assert from 'node:assert/strict';
import { generateKeyPairSync, randomBytes } from 'node:crypto';
import { after, before, describe, it } from 'node:test';
import { startServer } from '../support/http.ts';
import { eventually } from '../support/scratch.ts';
import { startStack } from '../support/stack.ts';
import { ALLOW_ALL, everythingKept, sendFile, sha256, startOrigin } from './support.ts';

const VALID_TOKEN = /^Bearer (job\d*|0perator|ghs_app)$/;

let github;
let storage;
let stack;
let assets = [];
/** What the API, or all of GitHub, answers in place of its own answer. */
let fault = {};
/** The old and the new name of a repository. Its number is its place here, from 1. */
const renames = [];

/** Replaces any asset of the same name. A repository whose name starts with "private" needs a token. */
function publish(repository, tag, name, content, { served = content, digest = `sha256:${sha256(content)}` } = {}) {
  const id = (assets.at(-1)?.id ?? 0) + 1;
  assets = assets.filter((old) => [old.repository, old.tag, old.name].join() !== [repository, tag, name].join());
  assets.push({
    id,
    repository,
    tag,
    name,
    size: content.length,
    digest,
    updated_at: '2026-01-01T00:00:00Z',
    url: `${github.url}/api/v3/repos/${repository}/releases/assets/${id}`,
  });
  storage.file(`/asset/${id}`, served);
  return `/asset/${id}`;
}

function answer(incoming, response) {
  const path = decodeURIComponent(incoming.url).replace(
    /repositories\/(\d+)/,
    (_, id) => `repos/${renames[id - 1][1]}`,
  );
  const send = (status, headers = {}, value = {}) => response.writeHead(status, headers).end(JSON.stringify(value));
  const toStorage = ({ id }) =>
    send(302, { location: `${storage.url}/asset/${id}?sig=s1gned${randomBytes(4).toString('hex')}` });
  const isApi = path.startsWith('/api/v3/');
  if (fault.all || (isApi && fault.api))
    return send(fault.all ?? fault.api, {
      'x-ratelimit-remaining': '0',
      'x-ratelimit-reset': String(Math.ceil(Date.now() / 1000) + 1800),
    });
  if (path.endsWith('/access_tokens'))
    return send(201, {}, { token: 'ghs_app', expires_at: new Date(Date.now() + 3600e3) });

  const [, repository, rest] = /^(?:\/api\/v3\/repos)?\/([^/]+\/[^/]+)\/releases\/(.*)$/.exec(path) ?? [];
  const own = assets.filter((asset) => asset.repository === repository?.toLowerCase());
  const { authorization } = incoming.headers;
  if (authorization && !(isApi && VALID_TOKEN.test(authorization)))
    return send(401, {}, { message: 'Bad credentials' });
  const renamedId = renames.findIndex(([old]) => old === repository) + 1;
  if (renamedId && authorization)
    return send(301, { location: `${github.url}/api/v3/repositories/${renamedId}/releases/${rest}` });
  if (own.length === 0 || (repository.includes('/private') && !authorization)) return send(404);
  const latest = own.at(-1).tag;
  if (!isApi && rest.startsWith('latest/')) {
    return send(302, { location: `${github.url}/${repository}/releases/download/${latest}/${rest.split('/').pop()}` });
  }
  const asset = own.find(
    ({ id, tag, name }) => rest.toLowerCase() === (isApi ? `assets/${id}` : `download/${tag}/${name}`).toLowerCase(),
  );
  if (asset && (!isApi || incoming.headers.accept === 'application/octet-stream')) return toStorage(asset);
  const listed = own.filter(({ tag }) => rest === `tags/${tag}` || (rest === 'latest' && tag === latest));
  if (!isApi || listed.length === 0) return send(404);
  return sendFile(incoming, response, JSON.stringify({ assets: listed }), { 'cache-control': 'private, max-age=60' });
}

before(async () => {
  [github, storage] = await Promise.all([startServer(answer), startOrigin()]);
  const { privateKey } = generateKeyPairSync('rsa', { modulusLength: 2048 });
  stack = await startStack({
    files: { 'app.pem': privateKey.export({ type: 'pkcs1', format: 'pem' }) },
    config: `
      ${ALLOW_ALL}
      origin "github.com" {
        url = "${github.url}"
        github-app {
          app-id = 1
          installation-id = 2
          private-key-file = "./app.pem"
          repositories = ["with-app/*"]
          lend = true
        }
        credentials {
          password = "0perator"
          repositories = ["warmed/*"]
        }
      }
      origin "storage.test" { url = "${storage.url}" }
      strategy github-releases {
        token = "0perator"
        private-orgs = ["With-Token"]
        lend = true
      }
      strategy hermit {}`,
  });
});

after(async () => {
  await stack.close();
  github.close();
  storage.close();
});

const get = (path, token = undefined, options = {}) =>
  stack.request(`/github.com/${path}`, { headers: token ? { authorization: `Bearer ${token}` } : {}, ...options });

async function during(failure, work) {
  fault = failure;
  try {
    return await work();
  } finally {
    fault = {};
  }
}

it('a prefix, Hermit, in place, latest and any spelling share one entry', async () => {
  const content = randomBytes(1_000_000);
  const stored = publish('acme/tool', 'cli/v1.0+x', 'tool 1.tgz', content);
  for (const [path, headers] of [
    ['/github.com/acme/tool/releases/download/cli/v1.0+x/tool%201.tgz'],
    ['/github.com/Acme/Tool/releases/download/cli%2Fv1.0%2Bx/tool%201.tgz'],
    ['/hermit/github.com/acme/tool/releases/download/cli/v1.0+x/tool%201.tgz'],
    ['/github.com/acme/tool/releases/latest/download/tool%201.tgz'],
    ['/acme/tool/releases/download/cli/v1.0+x/tool%201.tgz', { host: 'github.com' }],
  ]) {
    assert.ok((await stack.request(path, { headers })).body.equals(content), path);
  }
  assert.equal(storage.bodiesSent(stored), 1);
  assert.equal(github.requests.filter(({ url }) => url.startsWith('/api/v3/repos/acme/tool/')).length, 1);
});

for (const [kind, token] of [['public'], ['private', 'job']]) {
  describe(`a ${kind} asset`, () => {
    it('that is replaced gives new bytes at once, and HEAD and GET agree on its new ETag', async () => {
      const path = `acme/${kind}-replaced/releases/download/a/v1/file`;
      publish(`acme/${kind}-replaced`, 'a/v1', 'file', 'one');
      const old = await get(path, token);
      const stored = publish(`acme/${kind}-replaced`, 'a/v1', 'file', 'two', { digest: null });
      const [asked, got] = [await get(path, token, { method: 'HEAD' }), await get(path, token)];
      assert.deepEqual([old.text, got.text], ['one', 'two']);
      assert.equal(asked.headers.etag, got.headers.etag);
      assert.notEqual(got.headers.etag, old.headers.etag);
      assert.equal(storage.bodiesSent(stored), 1);
    });

    it('is found by its name in another case', async () => {
      publish(`acme/${kind}-case`, 'v1', 'docker-compose-linux-x86_64', 'content');
      assert.equal(
        (await get(`acme/${kind}-case/releases/download/v1/docker-compose-Linux-x86_64`, token)).text,
        'content',
      );
    });

    it('follows latest to a new release, and knows no other file', async () => {
      for (const tag of ['v1', 'v2']) {
        publish(`acme/${kind}-latest`, tag, 'file', tag);
        assert.equal((await get(`acme/${kind}-latest/releases/latest/download/file`, token)).text, tag);
      }
      assert.equal((await get(`acme/${kind}-latest/releases/latest/download/other`, token)).status, 404);
    });

    it("with one flipped bit fails the API's digest, and is fetched again", async () => {
      const content = randomBytes(1_000_000);
      const served = Buffer.from(content);
      served[1000] ^= 1;
      const stored = publish(`acme/${kind}-flipped`, 'v1', 'file', content, { served });
      await assert.rejects(get(`acme/${kind}-flipped/releases/download/v1/file`, token));
      storage.file(stored, content, { etag: `"${sha256(served).slice(0, 16)}"` });
      assert.ok((await get(`acme/${kind}-flipped/releases/download/v1/file`, token)).body.equals(content));
    });
  });
}

it('a public asset comes with a spent API limit or a foreign token, and outlives GitHub', async () => {
  publish('acme/hardy', 'v1', 'file', 'content');
  for (const token of [undefined, 'job']) {
    assert.equal(
      (await during({ api: 403 }, () => get('acme/hardy/releases/latest/download/file', token))).text,
      'content',
    );
  }
  assert.equal((await get('acme/hardy/releases/download/v1/file', 'foreign')).text, 'content');
  for (const path of ['download/v1', 'latest/download']) {
    const stale = await during({ all: 503 }, () => get(`acme/hardy/releases/${path}/file`));
    assert.equal(stale.text, 'content');
    assert.match(stale.cacheStatus, /origin-outage/);
  }
});

it('ten jobs with a token each cost one download of a private asset, and nobody else gets it', async () => {
  const path = 'acme/private/releases/download/v1/file';
  const stored = publish('acme/private', 'v1', 'file', 'secret');
  const answers = await Promise.all(Array.from({ length: 10 }, (_, index) => get(path, `job${index}`)));
  for (const { text } of answers) assert.equal(text, 'secret');
  assert.equal(storage.bodiesSent(stored), 1);
  assert.equal((await get(path)).status, 404);
  assert.equal((await get(path, 'stranger')).status, 401);
  assert.equal((await during({ all: 503 }, () => get(path, 'job99'))).status, 503);
  assert.equal((await during({ api: 403 }, () => get(path, 'job99'))).status, 429);
});

it('a private asset with no digest is kept for each token apart', async () => {
  const stored = publish('acme/private-old', 'v1', 'file', 'secret', { digest: null });
  for (const token of ['job1', 'job2', 'job1'])
    assert.equal((await get('acme/private-old/releases/download/v1/file', token)).text, 'secret');
  assert.equal(storage.bodiesSent(stored), 2);
});

it("the operator's token and App serve their own organisations alone", async () => {
  for (const owner of ['with-token', 'with-app', 'neither']) publish(`${owner}/private`, 'v1', 'file', owner);
  for (const owner of ['with-token', 'with-app']) {
    assert.equal((await stack.request(`/hermit/github.com/${owner}/private/releases/download/v1/file`)).text, owner);
    assert.equal((await get(`${owner}/private/releases/download/v1/file`, 'stranger')).status, 401);
  }
  assert.equal((await get('neither/private/releases/download/v1/file')).status, 404);
});

it("follows a rename with the caller's token, and under a policy sends each caller to the new name", async (t) => {
  const config = `origin "github.com" { url = "${github.url}" }\norigin "storage.test" { url = "${storage.url}" }`;
  const plain = await startStack({ config });
  t.after(() => plain.close());
  for (const owner of ['acme', 'with-token']) {
    publish(`${owner}/private-new`, 'v1', 'file', 'secret');
    renames.push([`${owner}/private-former`, `${owner}/private-new`]);
  }
  for (const release of ['download/v1', 'download/v1', 'latest/download']) {
    const [former, now] = ['former', 'new'].map((name) => `acme/private-${name}/releases/${release}/file`);
    const followed = await plain.request(`/github.com/${former}`, { headers: { authorization: 'Bearer job7' } });
    assert.equal(followed.text, 'secret');
    assert.equal((await get(former, 'job7')).headers.location, `/github.com/${now}`);
    assert.equal((await get(now, 'job7')).text, 'secret');
  }
  assert.equal((await get('acme/private-former/releases/download/v1/file')).status, 404);
  for (const prefix of ['/github.com', '/hermit/github.com']) {
    const { status, headers } = await stack.request(`${prefix}/with-token/private-former/releases/download/v1/file`);
    assert.deepEqual([status, headers.location], [302, `${prefix}/with-token/private-new/releases/download/v1/file`]);
    assert.equal((await stack.request(headers.location)).text, 'secret');
  }
});

it('no token follows the redirect, and no token or signed URL is logged or stored', async () => {
  publish('acme/private-kept', 'v1', 'file', 'content');
  await get('acme/private-kept/releases/download/v1/file', 'job12345');
  await eventually(() => stack.logs().some(({ path }) => path?.includes('private-kept')));
  assert.ok(storage.requests.every(({ headers }) => headers.authorization === undefined));
  assert.doesNotMatch(everythingKept(stack), /s1gned|job12345|0perator|ghs_app/);
});

it('an asset that was warmed, public or private, is not sent again', async () => {
  for (const [repository, token] of [['warmed/tool'], ['warmed/private', 'job700']]) {
    const [content, path] = [randomBytes(1000), `${repository}/releases/download/v1/tool.tgz`];
    const stored = publish(repository, 'v1', 'tool.tgz', content);
    const { stdout } = await stack.cachew(['warm', 'download', `https://github.com/${path}`]);
    assert.match(stdout, /^Warmed .* for github-releases/);
    assert.equal((await get(path)).status, token ? 404 : 200);
    const { body, cacheStatus } = await get(path, token);
    assert.ok(content.equals(body), `${path}: ${cacheStatus}`);
    assert.equal(storage.bodiesSent(stored), 1);
  }
});
