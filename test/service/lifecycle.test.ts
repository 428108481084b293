import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { readdirSync, readFileSync, rmSync } from 'node:fs';
import { Agent } from 'node:http';
import { join } from 'node:path';
import { after, afterEach, before, describe, it } from 'node:test';
import { promisify } from 'node:util';
import * as grpc from '@grpc/grpc-js';
import { loadSync } from '@grpc/proto-loader';
import { deferred } from '../../src/base/async.ts';
import { packagedFile } from '../../src/base/package.ts';
import { assertSameRepository, clone, fetchPost, git, tryGit, uploadPackPost, v2Body } from '../support/git.ts';
import { startGitOrigin } from '../support/git-origin.ts';
import { basic, request } from '../support/http.ts';
import { cachew } from '../support/process.ts';
import { eventually, scratch } from '../support/scratch.ts';
import { startStack } from '../support/stack.ts';

let origin;
let repository;

before(async () => {
  origin = await startGitOrigin();
  repository = await origin.create('app.git');
  await (await origin.create('large.git', { commits: 0 })).commit({ random: randomBytes(6_000_000) });
});
afterEach(() => Object.assign(origin, { intercept: undefined, transform: undefined }));
after(() => origin.close());

async function stackWith(t, config = '', more = {}) {
  const stack = await startStack({ config: `${origin.block(more.origin)}strategy git {}\n${config}`, ...more });
  t.after(stack.close);
  return Object.assign(stack, { repo: (name = 'app.git') => `${stack.url}/test/${name}` });
}

/** Holds each pack after its first megabyte, until the gate opens. */
function holdPacks() {
  const [reached, gate] = [deferred(), deferred()];
  origin.transform = async function* (chunks) {
    let sent = 0;
    for await (const chunk of chunks) {
      yield chunk;
      sent += chunk.length;
      if (sent < 1_000_000) continue;
      reached.resolve();
      await gate.promise;
    }
  };
  return { reached: reached.promise, open: gate.resolve };
}

const storedPacks = ({ service }) =>
  readdirSync(join(service.state, 'cache/v1'), { recursive: true })
    .filter((name) => /[0-9a-f]{64}$/.test(name))
    .filter((name) => readFileSync(join(service.state, 'cache/v1', name)).includes('packfile\n'));

it('kill -9 keeps what was stored, and loses only the fill that was under way', async (t) => {
  const stack = await stackWith(t);
  await clone(stack.repo());
  await eventually(() => storedPacks(stack).length === 1);
  const held = holdPacks();
  const cut = tryGit(['clone', stack.repo('large.git'), scratch()]);
  await held.reached;
  await stack.service.stop('SIGKILL');
  assert.notEqual((await cut).code, 0);
  held.open();
  await stack.service.start();
  assert.deepEqual(readdirSync(join(stack.service.state, 'cache/spool')), []);
  await eventually(async () => (await stack.request('/_readiness')).status === 200);
  assert.equal((await origin.count(() => clone(stack.repo()))).packs, 0);
  const refilled = await origin.count(() => clone(stack.repo('large.git')));
  assert.equal(refilled.packs, 1);
  await git(['fsck'], { cwd: refilled.result });
});

it('SIGTERM fails readiness and gRPC health, lets a clone finish, and exits with 0', async (t) => {
  const stack = await stackWith(t);
  const { Health } = grpc.loadPackageDefinition(loadSync(packagedFile('proto/health.proto'), { enums: String })).grpc
    .health.v1;
  const health = new Health(`127.0.0.1:${stack.service.hookPort}`, grpc.credentials.createInsecure(), {
    'grpc.enable_http_proxy': 0,
  });
  t.after(() => health.close());
  const probe = async () => [
    (await request(stack.service.streamUrl, '/_liveness')).status,
    (await request(stack.service.streamUrl, '/_readiness')).status,
    (await promisify(health.Check).call(health, {})).status,
  ];
  assert.deepEqual(await probe(), [200, 200, 'SERVING']);
  const held = holdPacks();
  const cloning = clone(stack.repo('large.git'));
  await held.reached;
  const exited = stack.service.stop('SIGTERM');
  await eventually(() => stack.service.output.includes('draining'));
  assert.deepEqual(await probe(), [200, 503, 'NOT_SERVING']);
  held.open();
  await git(['fsck'], { cwd: await cloning });
  assert.equal(await exited, 0);
  assert.equal(storedPacks(stack).length, 1);
});

it('5,000 requests in a row all reach the hook, and each has one log line', async (t) => {
  const stack = await stackWith(t, 'on-failure = "deny"');
  const options = { ...fetchPost([`want ${await repository.head()}`]), agent: new Agent({ keepAlive: true }) };
  const statuses = new Map();
  const worker = async () => {
    for (let count = 0; count < 625; count++) {
      const { status } = await stack.request('/test/app.git/git-upload-pack', options);
      statuses.set(status, (statuses.get(status) ?? 0) + 1);
    }
  };
  assert.equal((await origin.count(() => Promise.all(Array.from({ length: 8 }, worker)))).packs, 1);
  assert.deepEqual([...statuses], [[200, 5000]]);
  await eventually(() => stack.logs().filter(({ msg }) => msg === 'request').length === 5000);
});

it('a second service refuses a state directory that is in use', async (t) => {
  const { code, stderr } = await cachew(['serve', '--config', (await stackWith(t)).service.configFile]);
  assert.equal(code, 1);
  assert.match(stderr, /another cachew is using/);
});

describe('stores', () => {
  it('a pack larger than the disk limit reaches every client whole, uncached', async (t) => {
    const stack = await stackWith(t, 'cache disk { limit-mb = 2 }');
    const direct = await clone(`${origin.url}/large.git`);
    for (const cloned of await Promise.all([1, 2, 3].map(() => clone(stack.repo('large.git')))))
      await assertSameRepository(cloned, direct);
    await eventually(() => readdirSync(join(stack.service.state, 'cache/spool')).length === 0);
  });

  it('a large request body evicts nothing, and an emptied state directory fills again', async (t) => {
    const stack = await stackWith(t, 'cache disk { limit-mb = 2 }');
    await clone(stack.repo());
    await stack
      .request('/test/app.git/git-upload-pack', { ...fetchPost([]), body: Buffer.alloc(4_000_000) })
      .catch(() => {});
    assert.equal((await origin.count(() => clone(stack.repo()))).packs, 0);
    rmSync(stack.service.state, { recursive: true });
    await clone(stack.repo());
    assert.equal((await origin.count(() => clone(stack.repo()))).packs, 0);
  });

  it('memory alone serves hits', async (t) => {
    const stack = await stackWith(t, 'cache memory {}');
    await clone(stack.repo('large.git'));
    assert.equal((await origin.count(() => clone(stack.repo('large.git')))).packs, 0);
  });
});

it('stale-if-error keeps clones working in an outage, for those who had access', async (t) => {
  const stack = await startStack({
    config: `${origin.block()}stale-if-error = "1h"\nstrategy git { grant-ttl = "0s" }`,
  });
  t.after(stack.close);
  const kept = await origin.create('outage.git');
  const url = `${stack.url}/test/outage.git`;
  await clone(url);
  const tip = await kept.commit();
  assert.equal(await git(['rev-parse', 'HEAD'], { cwd: await clone(url) }), tip);
  origin.intercept = (_, response) => response.writeHead(503).end();
  assert.equal(await git(['rev-parse', 'HEAD'], { cwd: await clone(url) }), tip);
  const ask = (headers) =>
    stack.request('/test/outage.git/info/refs?service=git-upload-pack', {
      headers: { 'git-protocol': 'version=2', ...headers },
    });
  assert.equal((await ask({})).cacheStatus, 'cachew; fwd=stale; detail=origin-outage');
  const list = (headers) =>
    stack.request('/test/outage.git/git-upload-pack', uploadPackPost(v2Body('ls-refs', []), headers));
  assert.equal((await list({ authorization: basic('new', 'login') })).status, 503);
});

it('a Host header is no proof of where a route leads', async (t) => {
  const impostor = await startGitOrigin();
  t.after(impostor.close);
  const editEnvoy = ({ static_resources: { listeners, clusters } }) => {
    clusters[2].load_assignment.endpoints[0].lb_endpoints[0].endpoint.address.socket_address.port_value = impostor.port;
    const { routes } = listeners[0].filter_chains[0].filters[0].typed_config.route_config.virtual_hosts[0];
    routes.find(({ name }) => name === 'cachew-origin/git.test').name = 'someone-elses';
  };
  const stack = await stackWith(t, 'opa { policy = "package cachew.authz\\nallow := true" }', {
    editEnvoy,
    origin: 'fill = "record"',
  });
  const inPlace = { config: { 'http.curloptResolve': `git.test:${stack.port}:127.0.0.1` } };
  const url = `http://git.test:${stack.port}/app.git`;
  await clone(url, [], inPlace);
  await repository.git(['push', '-q', url, 'main:relayed'], inPlace);
  assert.deepEqual(impostor.requests, []);
});

it('an origin with routes is served on no other, under its own Host or a prefix, until it has an alias', async (t) => {
  const editEnvoy = ({ static_resources: { listeners } }) => {
    const { virtual_hosts: hosts } = listeners[0].filter_chains[0].filters[0].typed_config.route_config;
    hosts.splice(0, hosts.length - 1);
  };
  const listed = `origin "routed.test" {\n url = "${origin.url}"\n routes = ["theirs"]\n}`;
  const stack = await stackWith(t, listed, { editEnvoy, origin: 'routes = ["theirs"]' });
  const reasons = (host) =>
    Promise.all([
      stack.request('/app.git/HEAD', { headers: { host } }),
      stack.request(`/git/${host}/app.git/HEAD`),
    ]).then((answers) => answers.map(({ cacheStatus }) => cacheStatus.split('detail=')[1]));
  const { result, requests } = await origin.count(() => reasons('routed.test'));
  assert.deepEqual([result, requests], [['off-route', 'off-route'], []]);
  assert.deepEqual(await reasons('git.test'), ['dumb-http', 'dumb-http']);
});

it("on the operator's route, a doubled slash goes to the origin as Envoy's rules saw it", async (t) => {
  const editEnvoy = ({ static_resources: { listeners } }) => {
    const { routes } = listeners[0].filter_chains[0].filters[0].typed_config.route_config.virtual_hosts[0];
    for (const route of routes) if (route.name.startsWith('cachew-origin/')) route.name = 'theirs';
  };
  const stack = await stackWith(t, '', { editEnvoy, origin: 'routes = ["theirs"]' });
  const path = '//app.git/./info/refs?service=git-upload-pack';
  const { result, requests } = await origin.count(() => stack.request(path, { headers: { host: 'git.test' } }));
  assert.deepEqual(
    [result.cacheStatus, requests.map(({ url }) => url)],
    ['cachew; fwd=bypass; detail=odd-path', [path]],
  );
});

it('no spelling of Host makes Envoy forward another repository than the policy saw', async (t) => {
  const editEnvoy = ({ static_resources: { listeners } }) => {
    const { routes } = listeners[0].filter_chains[0].filters[0].typed_config.route_config.virtual_hosts[1];
    for (const route of routes) if (route.match.prefix === '/git/git.test/') route.name = 'theirs';
  };
  const stack = await stackWith(t, '', { editEnvoy, origin: 'routes = ["theirs"]' });
  for (const host of ['git.test', 'git.test.', 'GIT.test.:80', 'git.test:x', 'cache.test']) {
    for (const prefix of ['/test', '/git/git.test']) {
      const id = crypto.randomUUID();
      const { requests } = await origin.count(() => stack.request(`${prefix}/${id}.git/HEAD`, { headers: { host } }));
      const { repository: judged } = await eventually(() => stack.logs().find(({ path }) => path?.includes(id)));
      assert.equal(`git.test${requests[0].url}`, `${judged}.git/HEAD`, `${host} ${prefix}`);
    }
  }
});

it('a remote client may clone but not push, and git shows it what to do', async (t) => {
  const stack = await stackWith(t);
  const remote = { localAddress: '127.0.0.2', headers: { 'x-forwarded-for': '127.0.0.1' } };
  const post = fetchPost([`want ${await repository.head()}`]);
  assert.equal((await stack.request('/test/app.git/git-upload-pack', { ...remote, ...post })).status, 200);
  const push = await stack.request('/test/app.git/info/refs?service=git-receive-pack', remote);
  assert.equal(push.status, 403);
  assert.match(push.text, /pushInsteadOf/);
  const inPlace = await stack.request('/app.git/info/refs?service=git-receive-pack', {
    ...remote,
    headers: { host: 'git.test' },
  });
  assert.deepEqual([inPlace.status, inPlace.cacheStatus], [200, 'cachew; fwd=bypass; detail=push']);
});

describe('mode = "observe"', () => {
  for (const [way, routeName] of [
    ['forwarded by Envoy', undefined],
    ['relayed by the service', 'unknown'],
  ]) {
    it(`sends every clone to the origin, stores nothing, and counts what would have been hits (${way})`, async (t) => {
      const editEnvoy = ({ static_resources: { listeners } }) => {
        const { routes } = listeners[0].filter_chains[0].filters[0].typed_config.route_config.virtual_hosts[1];
        for (const route of routes.slice(1)) route.name = routeName ?? route.name;
      };
      const stack = await stackWith(t, '', { origin: 'mode = "observe"', editEnvoy });
      const { packs } = await origin.count(async () => {
        for (const flags of [[], [], ['--depth=1'], ['--depth=1']]) await clone(stack.repo(), flags);
      });
      assert.equal(packs, 4);
      const observed = () => stack.logs().filter(({ reason }) => reason?.startsWith('observed-'));
      await eventually(() => observed().length === 4);
      assert.deepEqual(
        observed().map(({ reason }) => reason),
        ['observed-miss', 'observed-hit', 'observed-miss', 'observed-hit'],
      );
      assert.equal(observed()[0].via, routeName ? 'stream' : 'record');
      assert.deepEqual(readdirSync(join(stack.service.state, 'cache')), ['spool']);
    });
  }
});
