/** What the registry no longer has is not served from the cache to those who may read its repository. */
import assert from 'node:assert/strict';
import { after, afterEach, before, it } from 'node:test';
import { basic } from '../support/http.ts';
import { digestOf, MANIFEST, makeImage, makeIndex, pull, startRegistry } from '../support/registry.ts';
import { startStack } from '../support/stack.ts';

const [alice, bob] = ['alice', 'bob'].map((user) => basic(user, `${user}-secret`));
let registry;
let stack;

before(async () => {
  registry = await startRegistry();
  stack = await startStack({ config: `${registry.block()}stale-if-error = "1h"` });
});

afterEach(() => {
  registry.intercept = undefined;
});

after(() => Promise.all([stack.close(), registry.close()]));

const ask = (name, rest, authorization = undefined) =>
  pull(stack, `/v2/registry.test/${name}/${rest}`, { headers: authorization ? { authorization } : {} });
const partsOf = (image) => [`manifests/${image.digest}`, ...image.blobs.map(({ digest }) => `blobs/${digest}`)];

async function pullWhole(name, tag, image, authorization = undefined) {
  for (const rest of [`manifests/${tag}`, ...partsOf(image)])
    assert.equal((await ask(name, rest, authorization)).status, 200, rest);
}

/** Alice pulls her private image. Then her repository is deleted, and its name is another's. `reborn` is the registry since. */
async function reuseName(name, readers) {
  registry.private.set(name, ['alice']);
  const old = await registry.push(name, 'old');
  await pullWhole(name, 'old', old, alice);
  if (readers) registry.private.set(name, readers);
  else registry.private.delete(name);
  const fresh = await registry.push(name, 'new');
  const gone = ['manifests/old', ...partsOf(old)];
  const reborn = (request, response, forward) =>
    gone.some((rest) => request.url.endsWith(rest)) ? response.writeHead(404).end() : forward();
  registry.intercept = reborn;
  await pullWhole(name, 'new', fresh, readers && bob);
  return { old, gone, reborn };
}

for (const [kind, readers] of [['private', ['bob']], ['public']]) {
  it(`a ${kind} repository that takes a deleted one's name gets none of its images, in an outage or after`, async () => {
    const { gone, reborn } = await reuseName(`reused-${kind}`, readers);
    for (const [intercept, status] of [
      [(_, response) => response.writeHead(503).end(), 503],
      [reborn, 404],
    ]) {
      registry.intercept = intercept;
      assert.equal((await ask(`reused-${kind}`, 'manifests/new', readers && bob)).status, 200);
      for (const rest of gone) assert.equal((await ask(`reused-${kind}`, rest, readers && bob)).status, status, rest);
    }
  });
}

it('a manifest that lists a layer which its repository lacks does not open that layer', async () => {
  const { old, reborn } = await reuseName('dangling', ['bob']);
  const bytes = Buffer.concat([old.bytes, Buffer.from('\n')]);
  const headers = {
    'content-type': MANIFEST,
    'content-length': bytes.length,
    'docker-content-digest': digestOf(bytes),
  };
  registry.intercept = (request, response, forward) =>
    request.url.endsWith(digestOf(bytes))
      ? response.writeHead(200, headers).end(bytes)
      : reborn(request, response, forward);
  assert.equal((await ask('dangling', `manifests/${digestOf(bytes)}`, bob)).status, 200);
  assert.equal((await ask('dangling', `blobs/${old.layers[0].digest}`, bob)).status, 404);
});

it('a deleted manifest is a 404 by digest for another reader of its repository', async () => {
  const [deleted, kept] = [await registry.push('tidied', 'v1'), await registry.push('tidied', 'v2')];
  await pullWhole('tidied', 'v1', deleted, alice);
  await registry.remove('tidied', deleted.digest);
  await pullWhole('tidied', 'v2', kept, bob);
  assert.equal((await ask('tidied', `manifests/${deleted.digest}`, bob)).status, 404);
});

it("a warm pull costs each new login one HEAD, also where the image has an older one's layers", async () => {
  const first = makeImage();
  const bytes = Buffer.concat([first.bytes, Buffer.from('\n')]);
  const second = { ...first, bytes, digest: digestOf(bytes) };
  await pullWhole('warm', 'v1', await registry.push('warm', 'v1', first));
  await registry.push('warm', 'v2', makeIndex([second]));
  await pullWhole('warm', 'v2', second);
  for (const login of [alice, bob]) {
    registry.drain();
    await pullWhole('warm', 'v2', second, login);
    assert.deepEqual(registry.drain(), ['HEAD /v2/warm/manifests/v2']);
  }
});

it('a tag that is gone, or has moved to a manifest that is not kept, does not come back in an outage', async () => {
  const schemaOne = { 'content-type': 'application/vnd.docker.distribution.manifest.v1+prettyjws' };
  for (const [status, headers] of [[410], [200, schemaOne]]) {
    const name = `replaced-${status}`;
    registry.intercept = undefined;
    await pullWhole(name, 'latest', await registry.push(name, 'latest'));
    registry.intercept = (_, response) => response.writeHead(status, headers).end('{}');
    assert.equal((await ask(name, 'manifests/latest')).status, status);
    registry.intercept = (_, response) => response.writeHead(503).end();
    assert.equal((await ask(name, 'manifests/latest')).status, 503, name);
  }
});

it('a public repository that now redirects to a refusal is closed to strangers in an outage', async () => {
  registry.private.set('now-private', ['alice']);
  for (const [name, location] of [
    ['renamed', '/v2/now-private/manifests/v1'],
    ['guarded', '/sign-in'],
  ]) {
    registry.intercept = undefined;
    const image = await registry.push(name, 'v1');
    await pullWhole(name, 'v1', image);
    registry.intercept = ({ url }, response, forward) => {
      if (url.startsWith(`/v2/${name}/`)) return response.writeHead(302, { location }).end();
      return url === '/sign-in' ? response.writeHead(401).end() : forward();
    };
    assert.notEqual((await ask(name, 'manifests/v1')).status, 200);
    registry.intercept = (_, response) => response.writeHead(503).end();
    for (const rest of partsOf(image)) assert.notEqual((await ask(name, rest)).status, 200, `${name} ${rest}`);
  }
});
