/** Tag checks that callers share, and pulls from a registry that limits requests. */
import assert from 'node:assert/strict';
import { after, afterEach, before, describe, it } from 'node:test';
import { setTimeout as sleep } from 'node:timers/promises';
import { deferred } from '../../src/base/async.ts';
import { basic, request } from '../support/http.ts';
import { startRedis } from '../support/redis.ts';
import { pull, startRegistry } from '../support/registry.ts';
import { eventually } from '../support/scratch.ts';
import { startStack } from '../support/stack.ts';

let registry;
let redis;
const stacks = {};

const alice = basic('alice', 'alice-secret');
const tagPath = (name) => `/v2/registry.test/${name}/manifests/prod`;
const digestIn = ({ headers }) => headers['docker-content-digest'];
const times = (count, work) => Promise.all(Array.from({ length: count }, work));
const tagChecks = () => registry.drain().filter((line) => line.endsWith('/prod')).length;

before(async () => {
  [registry, redis] = await Promise.all([startRegistry(), startRedis()]);
  const config = `${registry.block()}ticket-secret = "one secret for all replicas"\n`;
  [stacks[1], stacks[2]] = await Promise.all([
    startStack({ config }),
    startStack({ config: config + redis.hcl(), replicas: 2 }),
  ]);
});
afterEach(() => {
  registry.intercept = undefined;
  registry.drain();
});
after(() => Promise.all([stacks[1].close(), stacks[2].close(), registry.close(), redis.stop()]));

/** The next tag check gets the registry's answer of this moment, but only once `release` is called. */
function holdNextCheck() {
  const [answered, gate] = [deferred(), deferred()];
  registry.intercept = async ({ url, method, headers }, response, forward) => {
    if (method !== 'HEAD') return forward();
    registry.intercept = undefined;
    const answer = await request(registry.backUrl, url, { method, headers });
    answered.resolve();
    await gate.promise;
    response.writeHead(answer.status, answer.headers).end();
  };
  return { answered: answered.promise, release: gate.resolve };
}

for (const replicas of [1, 2]) {
  describe(`with ${replicas} replica(s)`, () => {
    it('32 pulls at once cost a handful of tag checks, cold or warm', async () => {
      const name = `burst-${replicas}`;
      const image = await registry.push(name, 'prod');
      registry.intercept = (_, __, forward) => sleep(500).then(forward);
      for (const _ of ['cold', 'warm']) {
        const answers = await times(32, () => pull(stacks[replicas], tagPath(name)));
        assert.deepEqual(new Set(answers.map(digestIn)), new Set([image.digest]));
        const count = tagChecks();
        assert.ok(count >= 1 && count <= 5, `${count} tag checks`);
      }
    });

    it('callers who come while one check runs share the next, which sees their push', async () => {
      const name = `raced-${replicas}`;
      const old = await registry.push(name, 'prod');
      await pull(stacks[replicas], tagPath(name));
      registry.drain();
      const { answered, release } = holdNextCheck();
      const early = pull(stacks[replicas], tagPath(name));
      await answered;
      const next = await registry.push(name, 'prod');
      const late = await times(8, () => pull(stacks[replicas], tagPath(name)));
      release();
      assert.deepEqual([await early, ...late].map(digestIn), [old.digest, ...Array(8).fill(next.digest)]);
      assert.ok(tagChecks() <= 3);
      assert.equal(digestIn(await pull(stacks[replicas], tagPath(name))), next.digest);
    });
  });
}

it("a check is shared by one login only, so a login that was just shut out gets nobody else's answer", async () => {
  const bob = basic('bob', 'bob-secret');
  registry.private.set('shut', ['alice', 'bob']);
  await registry.push('shut', 'prod');
  const tokens = new Map();
  for (const authorization of [alice, bob]) {
    await pull(stacks[1], tagPath('shut'), { headers: { authorization } });
    tokens.set(authorization, registry.requests.findLast(({ method }) => method === 'HEAD').headers.authorization);
  }
  registry.private.set('shut', ['alice']);
  const secret = await registry.push('shut', 'prod');
  registry.intercept = ({ headers }, response, forward) =>
    headers.authorization === tokens.get(bob) ? response.writeHead(403).end() : sleep(300).then(forward);
  const answers = await times(12, (_, index) =>
    pull(stacks[1], tagPath('shut'), { headers: { authorization: index % 2 ? bob : alice } }),
  );
  assert.deepEqual(
    answers.map((answer) => digestIn(answer) === secret.digest),
    answers.map((_, index) => index % 2 === 0),
  );
});

it('a cold pull outlasts a 429 for its token, its tag, its manifest and a layer', async () => {
  const image = await registry.push('patient', 'prod');
  const refused = new Set();
  registry.intercept = ({ url }, response, forward) =>
    url !== '/v2/' && refused.size < refused.add(url).size ? response.writeHead(429).end() : forward();
  const [layer] = image.layers;
  assert.deepEqual((await pull(stacks[1], tagPath('patient'))).body, image.bytes);
  assert.deepEqual((await pull(stacks[1], `/v2/registry.test/patient/blobs/${layer.digest}`)).body, layer.bytes);
  assert.deepEqual([refused.size, registry.drain().length], [4, 6]);
});

it('pulls that come during a pause share the one check after it', async () => {
  const image = await registry.push('paused', 'prod');
  let refusals = 0;
  registry.intercept = ({ method }, response, forward) =>
    method === 'HEAD' && refusals++ < 2 ? response.writeHead(429).end() : forward();
  const first = pull(stacks[1], tagPath('paused'));
  await eventually(() => refusals > 0);
  const answers = await Promise.all([first, times(16, () => pull(stacks[1], tagPath('paused')))]);
  assert.deepEqual([new Set(answers.flat().map(digestIn)), tagChecks()], [new Set([image.digest]), 3]);
});

it('a login is tried at once when the limit for nobody is spent, and a quota of hours is not waited for', async () => {
  const image = await registry.push('quota', 'prod');
  const isAnonymous = ({ authorization = '' }) => JSON.parse(atob(authorization.split('.')[1])).sub === '';
  const spent = { 'ratelimit-remaining': '0;w=21600', 'x-ratelimit-remaining': '0;w=21600' };
  registry.intercept = ({ method, url, headers }, response, forward) =>
    method === 'GET' && url.includes('/manifests/') && isAnonymous(headers)
      ? response.writeHead(429, spent).end()
      : forward();
  assert.equal((await pull(stacks[1], tagPath('quota'))).status, 429);
  assert.equal(digestIn(await pull(stacks[1], tagPath('quota'), { method: 'HEAD' })), image.digest);
  assert.deepEqual((await pull(stacks[1], tagPath('quota'), { headers: { authorization: alice } })).body, image.bytes);
  assert.equal(registry.drain().filter((line) => line.startsWith('GET')).length, 2);
});
