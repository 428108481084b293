// An image that has moved within its registry, or to another.
import assert from 'node:assert/strict';
import { after, before, it } from 'node:test';
import { basic } from '../support/http.ts';
import { pull, skopeoPull, startRegistry } from '../support/registry.ts';
import { startStack } from '../support/stack.ts';

const login = basic('alice', 'alice-secret');
const POLICY =
  'opa {\n policy = <<EOF\npackage cachew.authz\nallow if not input.repository == "registry.test/p/denied"\nEOF\n}';

let first;
let second;
let stack;
let guarded;
/** An old name to the URL of the new one. */
const moves = new Map();

before(async () => {
  [first, second] = await Promise.all([startRegistry(), startRegistry({ name: 'second.test' })]);
  first.intercept = ({ url }, response, forward) => {
    const [old, target] = [...moves].find(([name]) => url.startsWith(`/v2/${name}/`)) ?? [];
    return old ? response.writeHead(307, { location: target + url.slice(`/v2/${old}`.length) }).end() : forward();
  };
  const config = first.block() + second.block();
  [stack, guarded] = await Promise.all([config, config + POLICY].map((each) => startStack({ config: each })));
});

after(() => Promise.all([stack, guarded, first, second].map((each) => each.close())));

const manifestOf = (name) => `/v2/registry.test/${name}/manifests/v1`;

it("a private image is pulled under its old name with the caller's login, and by nobody else", async () => {
  first.private.set('p/new', ['alice']);
  const image = await first.push('p/new', 'v1');
  moves.set('p/old', '/v2/p/new');
  const paths = [manifestOf('p/old'), `/v2/registry.test/p/old/blobs/${image.blobs[1].digest}`];
  assert.deepEqual((await pull(stack, paths[0], { login })).body, image.bytes);
  assert.deepEqual((await pull(stack, paths[1], { login })).body, image.blobs[1].bytes);
  for (const path of paths)
    for (const other of [undefined, basic('bob', 'bob-secret')])
      assert.equal((await pull(stack, path, { login: other })).status, 401);
});

it("an image at a second registry is pulled with that one's token, and it gets no login of the first", async () => {
  await second.push('q/there', 'v1');
  moves.set('q/here', `${second.url}/v2/q/there`);
  for (const { port } of [stack, guarded]) await skopeoPull(`127.0.0.1:${port}/registry.test/q/here:v1`);

  const secret = second.private.set('q/secret', ['alice']) && (await second.push('q/secret', 'v1'));
  moves.set('q/gone', `${second.url}/v2/q/secret`);
  const answer = await pull(stack, manifestOf('q/gone'), { login, headers: { 'x-api-key': 'key' } });
  assert.notDeepEqual(answer.body, secret.bytes);
  assert.ok(second.requests.some(({ url }) => url.startsWith('/v2/q/secret/')));
  assert.equal(
    second.requests.filter(({ headers }) => headers.authorization === login || headers['x-api-key']).length,
    0,
  );
});

it('under a policy, the client is sent to the new name, which the policy may deny', async () => {
  await first.push('p/denied', 'v1');
  moves.set('p/allowed', '/v2/p/denied');
  const { status, headers } = await pull(guarded, manifestOf('p/allowed'));
  assert.deepEqual([status, headers.location], [307, guarded.url + manifestOf('p/denied')]);
  assert.equal((await pull(guarded, manifestOf('p/denied'))).status, 403);
});
