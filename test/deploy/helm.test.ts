/** What real helm renders. An API server checks it, and Istio's and Envoy Gateway's part runs, in test/full/. */
import assert from 'node:assert/strict';
import { generateKeyPairSync } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { before, describe, it } from 'node:test';
import { parse } from 'yaml';
import { FIXED_IN_ENVOY, FIXED_IN_SERVICE } from '../../src/config/change.ts';
import { parseConfig } from '../../src/config/load.ts';
import { PINNED_VERSIONS } from '../../src/tools/pins.ts';
import { run } from '../support/process.ts';
import { renderChart } from './helm.ts';
import { HOSTED, RELEASE, SPREAD } from './helm-values.ts';
import { createPod, secretObject, secretTexts } from './pod.ts';
import { only, selects, shipped, valuesOf } from './site.ts';

const render = (values) => renderChart(values, RELEASE);
const workloads = (objects) => objects.filter(({ kind }) => ['StatefulSet', 'Deployment'].includes(kind));
const rendered = {};
before(async () => {
  for (const [name, values] of Object.entries(SPREAD)) rendered[name] = await render(values);
});

function configOf(objects) {
  const { env } = only(objects, 'StatefulSet').spec.template.spec.containers[0];
  const variables = env.map(({ name, value, valueFrom }) => [
    name,
    value ?? Object.values(valueFrom.secretKeyRef).join('/'),
  ]);
  const { data } = only(objects, 'ConfigMap', 'build-cachew');
  return parseConfig(data['cachew.hcl'], '/etc/cachew/cachew.hcl', Object.fromEntries(variables)).config;
}

for (const [name, values] of Object.entries(SPREAD)) {
  describe(name, () => {
    it('has a config that the service reads, which fails closed unless told otherwise and fits its volume', () => {
      const objects = rendered[name];
      const config = configOf(objects);
      const open = ['failure_mode_allow', 'failOpen'].flatMap((key) => valuesOf(objects, key));
      assert.deepEqual(new Set([...open, config.onFailure === 'forward']), new Set([values.failOpen ?? false]));
      const sizeMb = { '10G': 9536, '4Ti': 4 * 1024 ** 2 }[values.storage?.size] ?? 120 * 1024;
      const used = (config.disk.limitMb + config.git.mirrorLimitMb) / sizeMb;
      assert.ok(used > 0.75 && used < 0.9, `${used} of the volume`);
      const { terminationGracePeriodSeconds } = only(objects, 'StatefulSet').spec.template.spec;
      assert.ok(terminationGracePeriodSeconds > 10 + config.shutdownTimeout / 1000 + 15);
    });

    it('guards every pod, admits nobody by an empty rule, and names each object once', () => {
      const objects = rendered[name];
      const policies = objects.filter(({ kind }) => kind === 'NetworkPolicy').map(({ spec }) => spec);
      for (const { spec } of workloads(objects)) {
        assert.ok(selects(spec.selector.matchLabels, spec.template.metadata.labels));
        assert.ok(policies.some(({ podSelector }) => selects(podSelector.matchLabels, spec.template.metadata.labels)));
      }
      for (const { from, ports } of policies.flatMap(({ ingress = [] }) => ingress))
        assert.ok(from.length > 0 && ports.length > 0);
      for (const { spec } of objects.filter(({ kind }) => kind === 'Service')) {
        const chosen = workloads(objects).filter((each) => selects(spec.selector, each.spec.template.metadata.labels));
        assert.equal(chosen.length, 1);
        const names = chosen[0].spec.template.spec.containers[0].ports.map((port) => port.name);
        assert.deepEqual(valuesOf(spec, 'targetPort'), names);
      }
      const names = objects.map(({ kind, metadata }) => `${kind} ${metadata.namespace} ${metadata.name}`);
      assert.equal(new Set(names).size, names.length);
      assert.deepEqual(valuesOf(objects, 'subPath'), []);
    });
  });
}

it('makes new secrets for each release, and has them nowhere but in the Secret', async () => {
  const [secrets, again] = [rendered.defaults, await render({})].map((each) => secretTexts(each, 'build-cachew'));
  assert.equal(new Set(Object.values({ ...secrets }).concat(Object.values(again))).size, 6);
  const rest = JSON.stringify(rendered.defaults.filter(({ kind }) => kind !== 'Secret'));
  for (const secret of Object.values(secrets)) assert.ok(secret.length >= 40 && !rest.includes(secret));
});

it('admits nobody to its Envoy when no clients are named', async () => {
  const { spec } = only(await render({ clients: { namespaces: [] } }), 'NetworkPolicy', 'build-cachew-envoy');
  assert.deepEqual([spec.policyTypes, spec.ingress], [['Ingress'], undefined]);
});

it("has the service's default strategies, and the versions of this release", () => {
  const strategies = ({ git, oci, downloads }) => [!git, !oci, downloads.map(({ strategy }) => strategy).sort()];
  assert.deepEqual(strategies(configOf(rendered.defaults)), strategies(parseConfig('#', 'cachew.hcl', {}).config));
  const { version } = JSON.parse(shipped('package.json'));
  assert.equal(parse(shipped('envoy/helm/cachew/Chart.yaml')).version, version);
  assert.deepEqual(
    new Set(valuesOf(only(rendered.defaults, 'Deployment', 'build-cachew-envoy'), 'image')),
    new Set([`registry.example.com/cachew-envoy:${version}`, `envoyproxy/envoy:v${PINNED_VERSIONS.envoy}`]),
  );
});

describe('with hosted stores, logins and monitoring', () => {
  const objects = () => rendered['hosted stores, logins and monitoring'];

  it('gives each value to the service as it was written, and each secret from its own Secret', () => {
    const { redis, s3, origins, ticketSecret, disk, git, downloads, staleIfError } = configOf(objects());
    assert.deepEqual(
      [
        ticketSecret,
        redis.password,
        redis.sentinelPassword,
        s3.accessKeyId,
        s3.secretAccessKey,
        origins[0].webhookSecret,
      ],
      [['mine/ticket-secret'], 'redis/password', 'redis/sentinel', 's3/id', 's3/key', 'forge/webhook'],
    );
    assert.deepEqual(
      [origins[0].githubApp[0].appId, origins[1].credentials[0].username, origins[1].requestsPerMinute],
      ['1234567', HOSTED.origins[1].credentials[0].username, 600],
    );
    assert.deepEqual(
      [disk.limitMb, git.settings.refsMaxAge, staleIfError, s3.prefix],
      [2_000_000, 5000, 3_600_000, 'ci/cachew'],
    );
    for (const { shares } of [disk, redis]) assert.deepEqual(shares, HOSTED.storage.shares);
    for (const { maxTtl } of [disk, redis, s3]) assert.equal(maxTtl, 48 * 3_600_000);
    assert.deepEqual(downloads.map(({ strategy }) => strategy).sort(), ['github-releases', 'gomod']);
    assert.equal(only(objects(), 'ConfigMap', 'build-cachew').data['policy.rego'], HOSTED.policy.rego);
    assert.deepEqual(
      objects().filter(({ kind, metadata }) => kind === 'Secret' || /redis/.test(metadata.name)),
      [],
    );
    assert.deepEqual(valuesOf(only(objects(), 'Deployment'), 'secretKeyRef'), []);
    assert.deepEqual(valuesOf(only(objects(), 'Deployment'), 'secretName'), []);
  });

  it("passes the upgrade's check, which finds each file where the replicas do", async () => {
    const { privateKey } = generateKeyPairSync('rsa', { modulusLength: 2048 });
    const secrets = [
      secretObject('forge', { 'app.pem': privateKey.export({ type: 'pkcs1', format: 'pem' }) }),
      secretObject('git.token', { token: 'token' }),
    ];
    const [job, replicas] = ['Job', 'StatefulSet'].map((kind) => only(objects(), kind).spec.template);
    const pod = createPod(job, [...objects(), ...secrets]);
    const { code, stderr } = await pod.invoke(run, job.spec.containers[0]);
    assert.equal(code, 0, stderr);
    assert.deepEqual(job.spec.containers[0].volumeMounts, replicas.spec.containers[0].volumeMounts.slice(1));
    const { redis, s3, origins } = configOf(objects());
    for (const { caFile } of [redis, s3, origins[1]])
      assert.equal(readFileSync(pod.local(caFile), 'utf8'), HOSTED.s3.ca);
  });

  it('has each replica scraped once, by a Prometheus that may reach it, and ships the alerts and the dashboard', () => {
    const { selector, endpoints } = only(objects(), 'ServiceMonitor').spec;
    const scraped = objects().filter(
      ({ kind, metadata }) => kind === 'Service' && selects(selector.matchLabels, metadata.labels),
    );
    assert.equal(scraped.length, 1);
    const { port } = scraped[0].spec.ports.find(({ name }) => name === endpoints[0].port);
    const rule = only(objects(), 'NetworkPolicy', 'build-cachew').spec.ingress[1];
    assert.deepEqual([valuesOf(rule, 'kubernetes.io/metadata.name'), rule.ports], [['prometheus'], [{ port }]]);
    assert.deepEqual(only(objects(), 'PrometheusRule').spec, parse(shipped('envoy/monitoring/alerts.yaml')));
    const { data, metadata } = only(objects(), 'ConfigMap', 'build-cachew-dashboard');
    assert.deepEqual(data, { 'cachew.json': shipped('envoy/monitoring/dashboard.json') });
    assert.equal(metadata.labels.grafana_dashboard, '1');
  });
});

it("takes the labels of Istio's gateway in place of the default ones, and not beside them", () => {
  const objects = rendered['Istio with everything'].filter(({ metadata }) => metadata.namespace === 'edge');
  const selectors = [
    ...valuesOf(objects, 'workloadSelector').map(({ labels }) => labels),
    ...valuesOf(objects, 'selector'),
  ];
  assert.deepEqual(selectors, Array(4).fill({ app: 'edge' }));
});

describe('an upgrade', () => {
  const base = SPREAD['the proxy behind a load balancer'];
  async function restarted(change) {
    const [earlier, later] = [rendered['the proxy behind a load balancer'], await render({ ...base, ...change })].map(
      workloads,
    );
    return later
      .filter(({ spec }, index) => JSON.stringify(spec.template) !== JSON.stringify(earlier[index].spec.template))
      .map(({ metadata }) => metadata.name);
  }

  it('restarts no pod for what can be reloaded', async () => {
    const change = {
      origins: [{ host: 'git.example.com', ca: HOSTED.s3.ca }],
      unlistedOrigins: 'public',
      strategies: HOSTED.strategies,
      policy: HOSTED.policy,
      extraConfig: 'stale-if-error = "1h"',
      failOpen: true,
    };
    assert.deepEqual(await restarted(change), []);
  });

  it('restarts those that cannot reload it', async () => {
    // A key that joins these needs a place in the checksums of templates/_config.tpl.
    assert.deepEqual(
      new Set([...FIXED_IN_SERVICE, ...FIXED_IN_ENVOY]),
      new Set(['state', 'listen', 'ticketSecret', 'idleTimeout', 'memory', 'disk', 'redis', 's3', 'bind', 'tls']),
    );
    assert.deepEqual(await restarted({ storage: { memoryLimitMb: 512 } }), ['build-cachew']);
    assert.deepEqual(await restarted({ s3: { bucket: 'ci-cache' } }), ['build-cachew']);
    const all = ['build-cachew', 'build-cachew-egress', 'build-cachew-envoy'];
    assert.deepEqual((await restarted({ extraConfig: 'idle-timeout = "1h"' })).sort(), all);
  });
});

it('renders each example of the guide, on top of its first', async () => {
  const examples = [...shipped('docs/helm.md').matchAll(/^ *```yaml\n(.*?)^ *```/gms)].map(([, text]) => parse(text));
  assert.ok(examples.length > 4);
  for (const example of examples) assert.ok(configOf(await render({ ...examples[0], ...example })));
});
