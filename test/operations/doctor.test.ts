import assert from 'node:assert/strict';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { after, before, describe, it } from 'node:test';
import { GIT_ENV } from '../support/git.ts';
import { startGitOrigin } from '../support/git-origin.ts';
import { freePort } from '../support/process.ts';
import { scratch } from '../support/scratch.ts';
import { startEnvoy, startStack } from '../support/stack.ts';

const TOKEN = 'operator-token';
let origin;
let stack;
let sound;

before(async () => {
  origin = await startGitOrigin();
  const editEnvoy = (bootstrap) => {
    sound = bootstrap;
  };
  stack = await startStack({
    tls: true,
    config: `admin-token = "${TOKEN}"\n${origin.block()}strategy git {}`,
    editEnvoy,
  });
});

after(async () => {
  await stack.close();
  origin.close();
});

function gitEnv(text) {
  const file = join(scratch(), 'config');
  writeFileSync(file, text);
  return { GIT_CONFIG_GLOBAL: file };
}

const rewriting = (url) =>
  `[url "${url}/test/"]\ninsteadOf = https://git.test/\n[url "https://git.test/"]\npushInsteadOf = https://git.test/\n`;

/** `troubles` has a line for each warning and failure. */
async function doctor(url, env = {}) {
  const all = { ...GIT_ENV, ...gitEnv(rewriting(url)), CACHEW_AUTHORIZATION: `Bearer ${TOKEN}`, ...env };
  const { code, stdout, stderr } = await stack.cachew(['doctor', '--json', '--url', url], { cwd: scratch(), env: all });
  assert.equal(stderr, '');
  const { findings } = JSON.parse(stdout);
  const troubles = findings
    .filter(({ mend }) => mend)
    .map(({ verdict, check, detail, mend }) => `${verdict} ${check}: ${detail} -> ${mend}`);
  return { code, findings, troubles };
}

function assertOnly({ code, troubles }, expected) {
  assert.ok(troubles.length > 0, 'it found nothing');
  for (const trouble of troubles) assert.match(trouble, expected);
  assert.equal(code, troubles[0].startsWith('fail') ? 1 : 0);
}

it('passes a sound deployment', async () => {
  const env = { NODE_EXTRA_CA_CERTS: stack.caFile, GIT_SSL_CAINFO: stack.caFile };
  const { code, findings } = await doctor(stack.tlsUrl, env);
  const checks = ['TLS', 'filter', 'request bodies', 'stream route', 'stores', 'origin git.test', 'git config'];
  assert.deepEqual(
    findings.map(({ check, verdict }) => [check, verdict]),
    checks.map((check) => [check, 'ok']),
  );
  assert.match(findings[5].detail, /\/test\/, \/git\/git\.test\/, in place/);
  assert.equal(code, 0);
  const { stdout } = await stack.cachew(['doctor'], { cwd: scratch(), env: GIT_ENV });
  assert.match(stdout, /warn +git config +https:\/\/git\.test\/ is not sent to the cache\n +-> Run: cachew git setup/);
});

describe("finds, in Envoy's config,", () => {
  const pointAt = (cluster, port) => {
    cluster.load_assignment.endpoints[0].lb_endpoints[0].endpoint.address.socket_address.port_value = port;
  };
  const disabled = {
    '@type': 'type.googleapis.com/envoy.extensions.filters.http.ext_proc.v3.ExtProcPerRoute',
    disabled: true,
  };
  const faults = {
    'no filter': [({ manager }) => manager.http_filters.shift(), /^fail filter: .*ext_proc filter/],
    'a hook that is down': [
      async ({ clusters }) => pointAt(clusters[0], await freePort()),
      /^fail filter: .*service is down/,
    ],
    'no mode override': [
      ({ filter }) => delete filter.allow_mode_override,
      /^fail request bodies: .*allow_mode_override/,
    ],
    'no client address': [({ filter }) => filter.request_attributes.shift(), /^fail filter: .*source\.address/],
    'no stream route': [({ shared }) => shared.shift(), /^fail stream route: it is missing.*x-cachew-route/],
    "a stream route that loses to an origin's prefix": [
      ({ shared }) => shared.splice(0, 3, shared[2], shared[1], shared[0]),
      /^fail origin git\.test: \/test\/: the stream route is missing or loses/,
    ],
    'a stream route that loses in place': [
      ({ inPlace }) => inPlace.unshift(inPlace[2]),
      /^fail origin git\.test: in place: the stream route is missing or loses/,
    ],
    'a stream route with the default timeout': [
      ({ shared }) => delete shared[0].route.timeout,
      /^fail stream route: .*15 s.*timeout: 0s/,
    ],
    'a stream route that rewrites the host': [
      ({ shared }) => Object.assign(shared[0].route, { host_rewrite_literal: 'other.test' }),
      /^fail stream route: .*must not rewrite/,
    ],
    'a stream cluster with the wrong port': [
      async ({ clusters }) => pointAt(clusters[1], await freePort()),
      /^fail stream route: Envoy cannot reach the stream port/,
    ],
    'a filter that is off on one route': [
      ({ shared }) =>
        Object.assign(shared[2], { typed_per_filter_config: { 'envoy.filters.http.ext_proc': disabled } }),
      /^fail origin git\.test: \/test\/: the filter is off/,
    ],
  };

  for (const [title, [damage, expected]] of Object.entries(faults)) {
    it(title, async () => {
      const bootstrap = JSON.parse(JSON.stringify(sound));
      const { listeners, clusters } = bootstrap.static_resources;
      const port = await freePort();
      listeners.length = 1;
      listeners[0].address.socket_address.port_value = port;
      const manager = listeners[0].filter_chains[0].filters[0].typed_config;
      const hosts = manager.route_config.virtual_hosts;
      const filter = manager.http_filters.find(({ name }) => name.includes('ext_proc')).typed_config;
      await damage({ manager, clusters, filter, inPlace: hosts[0].routes, shared: hosts.at(-1).routes });
      const envoy = await startEnvoy(bootstrap, port);
      // With no address the caller is a stranger, whom only a denial can show so.
      const env = title === 'no client address' ? { CACHEW_AUTHORIZATION: '' } : {};
      try {
        assertOnly(await doctor(`http://127.0.0.1:${port}`, env), expected);
      } finally {
        await envoy.stop();
      }
      assert.ok(!JSON.stringify(origin.requests).includes(TOKEN));
    });
  }
});

it('finds a wrong port, scheme or authority', async () => {
  assertOnly(await doctor(`http://127.0.0.1:${await freePort()}`), /^fail connection: cannot reach/);
  assertOnly(await doctor(stack.url.replace('http:', 'https:')), /^fail TLS: the handshake failed/);
  assertOnly(await doctor(stack.tlsUrl), /^fail TLS: .*NODE_EXTRA_CA_CERTS/);
  assertOnly(await doctor(stack.service.streamUrl), /^fail filter: .*stream port/);
});

it("finds what is wrong with git's config", async () => {
  const trusting = { NODE_EXTRA_CA_CERTS: stack.caFile };
  assertOnly(await doctor(stack.tlsUrl, trusting), /^fail git config: git does not trust.*sslCAInfo/);
  assertOnly(
    await doctor(stack.tlsUrl, { ...trusting, GIT_SSL_NO_VERIFY: '1' }),
    /^warn git config: git does not verify/,
  );
  for (const [text, expected] of [
    [rewriting('http://login:secret@old.test'), /is sent to http:\/\/old\.test\/test\/, not to this cache/],
    [`[url "${stack.url}/test/"]\ninsteadOf = https://git.test/\n`, /^warn .*pushInsteadOf/],
    [`${rewriting(stack.url)}[protocol]\nversion = 0\n`, /^warn .*protocol\.version 2/],
    ['[broken', /^warn git config: git config failed/],
  ])
    assertOnly(await doctor(stack.url, gitEnv(text)), expected);
});

it('finds an origin that is down, a store that is down, and a stream route with no ring hash', async () => {
  const [originPort, redisPort] = [await freePort(), await freePort()];
  const broken = await startStack({
    replicas: 2,
    config: `ticket-secret = "shared"\norigin "git.test" {\n alias = "test"\n url = "http://127.0.0.1:${originPort}"\n}
      strategy git {}\ncache memory {}\ncache redis { url = "redis://127.0.0.1:${redisPort}" }`,
    editEnvoy: (bootstrap) => void delete bootstrap.static_resources.clusters[1].lb_policy,
  });
  try {
    const text = (await doctor(broken.url, { CACHEW_AUTHORIZATION: '' })).troubles.join('\n');
    assert.match(text, /^fail origin git\.test: 502 cannot reach .*egress/m);
    assert.match(text, /^fail stores: .*the redis tier does not answer.*cache redis block/m);
    assert.match(text, /^fail stream route: .*RING_HASH/m);
    assert.match(text, /^fail fleet: .*a purge would miss them/m);
  } finally {
    await broken.close();
  }
});
