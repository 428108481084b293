import assert from 'node:assert/strict';
import { after, afterEach, before, it } from 'node:test';
import { setTimeout as sleep } from 'node:timers/promises';
import { OUTAGE_PATIENCE_MS } from '../../src/engine/silence.ts';
import { clone, git, tryGit } from '../support/git.ts';
import { startGitOrigin } from '../support/git-origin.ts';
import { startStack } from '../support/stack.ts';

const POLICY = `package cachew.authz
allow if not input.repository in {"git.test/acme/objects", "git.test/secret"}`;

let origin;
let stack;
const inPlace = (path) => stack.request(path, { headers: { host: 'git.test' } });

before(async () => {
  origin = await startGitOrigin();
  const config = `${origin.block()}opa { policy-file = "policy.rego" }\nstale-if-error = "1h"`;
  stack = await startStack({ config, files: { 'policy.rego': POLICY } });
});

afterEach(() => Object.assign(origin, { intercept: undefined }));

after(async () => {
  await stack.close();
  origin.close();
});

it("a repository whose name looks like one of git's own files is known to the policy by that name", async () => {
  await Promise.all([origin.create('acme/objects'), origin.create('other/objects')]);
  const { result, requests } = await origin.count(() => tryGit(['ls-remote', `${stack.url}/test/acme/objects`]));
  assert.match(result.stderr, /does not allow .* to read git.test\/acme\/objects/);
  assert.deepEqual(requests, []);
  await clone(`${stack.url}/test/other/objects`);
  assert.equal((await origin.count(() => clone(`${stack.url}/test/other/objects`))).packs, 0);
});

it("in place, an origin's API path that ends like a git file reaches it unchanged", async () => {
  for (const path of ['/api/v4/projects/a%2Fb/repository/commits/HEAD', '/api/a.git/files/b%2Fc?ref=HEAD']) {
    const { requests } = await origin.count(() => inPlace(path));
    assert.deepEqual(
      requests.map(({ url }) => url),
      [path],
    );
  }
});

it('in place, an odd spelling still does not hide a repository from the policy', async () => {
  for (const path of ['//secret.git/HEAD', '/secret.git%2FHEAD', '/secret;x/objects/info/packs']) {
    const { result, requests } = await origin.count(() => inPlace(path));
    assert.deepEqual([result.status, requests], [403, []], path);
  }
});

it('a push to a renamed repository follows the redirect through the cache', async () => {
  const repository = await origin.create('new-name.git');
  origin.intercept = (request, response) =>
    request.url.startsWith('/old-name.git/') &&
    response.writeHead(301, { location: request.url.replace('old-name', 'new-name') }).end();
  const tip = await repository.commit(undefined, { publish: false });
  await repository.git(['push', '-q', `${stack.url}/test/old-name.git`, 'main']);
  assert.equal(await git(['rev-parse', 'main'], { cwd: repository.path }), tip);
});

it('with stale-if-error, an origin that is only slow to list its refs is not taken for one that is down', async () => {
  const repository = await origin.create('slow.git');
  const list = () => git(['ls-remote', `${stack.url}/test/slow.git`, 'main'], { config: { 'protocol.version': 0 } });
  await list();
  const tip = await repository.commit();
  origin.intercept = () => sleep(OUTAGE_PATIENCE_MS + 500, false);
  assert.equal(await list(), `${tip}\trefs/heads/main`);
});
