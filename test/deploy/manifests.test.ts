/** The manifests agree with each other and with the service. Their schemas are checked in test/full/. */
import assert from 'node:assert/strict';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { before, describe, it } from 'node:test';
import { generatedFiles } from '../../scripts/manifests/generated.ts';
import { matchesPattern } from '../../src/base/pattern.ts';
import { parseConfig } from '../../src/config/load.ts';
import { envoyBootstrap } from '../../src/envoy/bootstrap.ts';
import { cachew } from '../support/process.ts';
import { scratch } from '../support/scratch.ts';
import { appliedSingly, kustomize, manifests, only, selects, shipped, valuesOf } from './site.ts';

let base;
let env;
let pod;
let config;
before(async () => {
  base = await kustomize('envoy/kubernetes');
  pod = only(base, 'StatefulSet').spec.template.spec;
  env = Object.fromEntries(pod.containers[0].env.map(({ name }) => [name, 'from the Secret']));
  ({ config } = parseConfig(only(base, 'ConfigMap').data['cachew.hcl'], '/etc/cachew/cachew.hcl', env));
});

it('has the files that `npm run manifests` makes from envoy/helm and envoy/monitoring', async () => {
  for (const [path, text] of await generatedFiles())
    assert.ok(shipped(path) === text, `${path} is generated: make the edit in its source, and run npm run manifests`);
});

describe('envoy/kubernetes', () => {
  it("has a ConfigMap that passes `cachew check` with the pod's variables", async () => {
    const directory = scratch();
    const { data, metadata } = only(base, 'ConfigMap');
    assert.deepEqual(valuesOf(pod.volumes, 'configMap'), [{ name: metadata.name }]);
    assert.equal(metadata.name, 'cachew', 'a hash in the name would restart the replicas at each edit');
    for (const [name, text] of Object.entries(data)) writeFileSync(join(directory, name), text);
    const { code, stderr } = await cachew(['check', '--config', join(directory, 'cachew.hcl')], { env });
    assert.deepEqual([code, stderr], [0, '']);
  });

  it('has the default policy, less its rule for loopback', () => {
    const rules = (path) =>
      shipped(path)
        .replace(/allow if {\n\tinput.local\n[^}]*}/, '')
        .match(/^[^#\n].*/gm);
    const expected = rules('policy/default.rego');
    assert.deepEqual(rules('envoy/kubernetes/policy.rego'), expected);
    assert.doesNotMatch(shipped('envoy/kubernetes/policy.rego'), /input\.local/);
  });

  it('names only ports that its pods have, and that the service listens on', () => {
    const ports = pod.containers[0].ports.map(({ containerPort }) => containerPort);
    assert.deepEqual(ports, [config.listen.extproc.port, config.listen.stream.port]);
    const templates = valuesOf(base, 'template');
    for (const { spec } of base.filter(({ kind }) => kind === 'Service')) {
      const [container] = templates.find(({ metadata }) => selects(spec.selector, metadata.labels)).spec.containers;
      assert.deepEqual(
        spec.ports.map(({ port, targetPort }) => ({ name: targetPort, containerPort: port })),
        container.ports,
      );
      for (const probed of valuesOf(container, 'port')) assert.ok(valuesOf(container.ports, 'name').includes(probed));
    }
  });

  it('gives the drain time to finish, and the stores room', () => {
    const [{ lifecycle, volumeMounts }] = pod.containers;
    const uploadsSeconds = 15;
    const drainSeconds = lifecycle.preStop.sleep.seconds + config.shutdownTimeout / 1000 + uploadsSeconds;
    assert.ok(pod.terminationGracePeriodSeconds > drainSeconds);
    const [claim] = only(base, 'StatefulSet').spec.volumeClaimTemplates;
    assert.ok(config.state.startsWith(volumeMounts.find(({ name }) => name === claim.metadata.name).mountPath));
    const usedMb = config.disk.limitMb + config.git.mirrorLimitMb;
    assert.ok(usedMb < Number.parseInt(claim.spec.resources.requests.storage, 10) * 1024);
  });

  it("keeps Redis's log on a volume", () => {
    const { containers, volumes } = only(base, 'Deployment').spec.template.spec;
    const [{ command, volumeMounts }] = containers;
    const { name } = volumeMounts.find(({ mountPath }) => command.at(-1).includes(`\ndir ${mountPath}\n`));
    const { claimName } = volumes.find((volume) => volume.name === name).persistentVolumeClaim;
    only(base, 'PersistentVolumeClaim', claimName);
  });

  it('guards every pod with a network policy, and its replicas with a budget', () => {
    for (const { metadata } of valuesOf(base, 'template')) {
      const guards = valuesOf(base, 'spec').filter(({ podSelector }) => podSelector);
      assert.ok(guards.some(({ podSelector }) => selects(podSelector.matchLabels, metadata.labels)));
    }
    assert.deepEqual(only(base, 'PodDisruptionBudget').spec.selector, only(base, 'StatefulSet').spec.selector);
  });
});

describe('every copy of the filter', () => {
  const istio = manifests(...appliedSingly('envoy/istio'));
  const gateway = manifests(...appliedSingly('envoy/gateway'));
  function generate() {
    const { config: plain } = parseConfig('on-failure = "deny"', 'cachew.hcl', {});
    const input = { config: plain, environment: {}, ...config.listen, certificate: undefined, trustedCaFile: '' };
    return envoyBootstrap(input);
  }

  it('has the settings and the stream route that `cachew envoy-config` prints', () => {
    const generated = generate();
    const copies = [istio, manifests('envoy/envoy.yaml')];
    const settings = ['processing_mode', 'allow_mode_override', 'message_timeout', 'failure_mode_allow', 'mutations'];
    for (const key of [...settings, 'hash_policy', 'retry_policy']) {
      for (const copy of copies) {
        const distinct = (tree) => new Set(valuesOf(tree, key).map((value) => JSON.stringify(value)));
        assert.deepEqual(distinct(copy), distinct(generated), key);
      }
    }
    const [{ safe_regex: refusedLogins }] = valuesOf(generated, 'string_match').filter((match) => match.safe_regex);
    assert.deepEqual(valuesOf(copies, 'safe_regex'), Array(4).fill(refusedLogins));
    assert.deepEqual(valuesOf(gateway, 'failOpen'), [false, false]);
    const [needed] = valuesOf(generated, 'request_attributes');
    for (const asked of [...valuesOf(copies, 'request_attributes'), ...valuesOf(gateway, 'attributes')])
      assert.deepEqual(
        // Only generated routes state their URL.
        needed.filter((name) => !asked.includes(name) && !name.includes('route_metadata')),
        [],
      );
  });

  it('bounds what Envoy buffers for a slow HTTP/2 client, as `cachew envoy-config` does', () => {
    for (const key of ['initial_stream_window_size', 'initial_connection_window_size']) {
      for (const file of ['envoy/envoy.yaml', 'envoy/istio/gateway-filter.yaml'])
        assert.deepEqual(valuesOf(manifests(file), key), valuesOf(generate(), key), `${key} in ${file}`);
    }
  });

  it('ends each connection to the hook before Node would', async () => {
    const objects = [await kustomize('envoy/istio'), gateway];
    assert.deepEqual(valuesOf(objects, 'maxRequestsPerConnection'), [900, 900, 900, 900]);
  });

  it("is patched in after Istio's EnvoyFilters of the default priority", () => {
    const late = istio.filter(({ kind }) => kind === 'EnvoyFilter').map(({ spec }) => spec.priority > 0);
    assert.deepEqual(late, [true, true, true, true]);
  });

  it('comes after RBAC in Envoy Gateway', () => {
    const { filterOrder } = only(gateway, 'EnvoyProxy').spec;
    assert.equal(filterOrder.find(({ name }) => name.endsWith('.rbac')).before, 'envoy.filters.http.ext_proc');
  });

  it('is on Envoy Gateway routes of which the config names just the one that keeps the path', () => {
    const led = gateway
      .filter(({ kind }) => kind === 'EnvoyExtensionPolicy')
      .flatMap(({ metadata, spec }) =>
        spec.targetRefs.map(({ name }) => `httproute/${metadata.namespace}/${name}/rule`),
      )
      .map((route) => config.origins.find(({ routes }) => routes.some((each) => matchesPattern(each, route)))?.name);
    assert.deepEqual(led, ['git.example.com', undefined, undefined]);
  });
});
