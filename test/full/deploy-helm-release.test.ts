/** The life of a release, by each helm on a real API server. With no node, the test runs the upgrade's Job itself. */
import assert from 'node:assert/strict';
import { join } from 'node:path';
import { after, before, describe, it } from 'node:test';
import { startApiServer } from '../deploy/api-server.ts';
import { CHART, HELM_VERSIONS, helm, helmTemplate, renderChart, withImage } from '../deploy/helm.ts';
import { RELEASE, SPREAD } from '../deploy/helm-values.ts';
import { createPod, secretTexts } from '../deploy/pod.ts';
import { only, shipped } from '../deploy/site.ts';
import { run } from '../support/process.ts';
import { eventually, scratch } from '../support/scratch.ts';

let server;
before(async () => {
  server = await startApiServer();
});
after(() => server?.close());

function endedJob(succeeded) {
  const now = new Date().toISOString();
  const types = succeeded ? ['SuccessCriteriaMet', 'Complete'] : ['FailureTarget', 'Failed'];
  const conditions = types.map((type) => ({ type, status: 'True', lastTransitionTime: now }));
  return {
    status: { startTime: now, conditions, ...(succeeded ? { succeeded: 1, completionTime: now } : { failed: 1 }) },
  };
}

for (const [namespace, version] of Object.entries(HELM_VERSIONS)) {
  describe(`helm ${version}`, () => {
    const release = (verb, values = {}, ...flags) =>
      helm([verb, 'cachew', CHART, '--namespace', namespace, ...flags], withImage([values]), {
        version,
        kubeconfig: server.kubeconfig,
      });
    const kubectl = (args, input = undefined) => server.kubectl(['--namespace', namespace, ...args], input);
    const held = async () =>
      JSON.parse((await kubectl(['get', 'secret,configmap,statefulset,job,pvc', '-o', 'json'])).stdout).items;
    const configText = async () => only(await held(), 'ConfigMap', 'cachew').data['cachew.hcl'];

    async function upgrade(values) {
      const upgrading = release('upgrade', values);
      const isNew = ({ kind, status }) => kind === 'Job' && !status.conditions;
      const job = await eventually(async () => (await held()).find(isNew), 'the Job');
      const { template } = job.spec;
      const check = await createPod(template, await held()).invoke(run, template.spec.containers[0]);
      const patch = ['--subresource=status', '--type=merge', '-p', JSON.stringify(endedJob(check.code === 0))];
      assert.equal((await kubectl(['patch', 'job', job.metadata.name, ...patch])).stderr, '');
      return { ...(await upgrading), check };
    }

    let secrets;
    it('installs it, and says where the cache is', async () => {
      const { code, stdout, stderr } = await release('install', {}, '--create-namespace');
      assert.deepEqual([code, stderr], [0, '']);
      assert.ok(stdout.includes(`http://cachew-envoy.${namespace}.svc.cluster.local:8080, for ci.`), stdout);
      secrets = secretTexts(await held(), 'cachew');
      assert.ok(Object.values(secrets).every((secret) => !stdout.includes(secret)));
    });

    it('keeps the secrets and the pods when an upgrade adds an origin', async () => {
      const { code, stderr } = await upgrade({ origins: [{ host: 'git.example.com' }] });
      assert.equal(code, 0, stderr);
      const objects = await held();
      assert.match(await configText(), /origin "git.example.com"/);
      assert.deepEqual(secretTexts(objects, 'cachew'), secrets);
      assert.equal(only(objects, 'StatefulSet').metadata.generation, 1);
    });

    it('changes nothing when the new config or policy is broken', async () => {
      const earlier = await configText();
      for (const [values, cause] of [
        [{ extraConfig: 'stale-if-eror = "1h"' }, /stale-if-error/],
        [{ policy: { rego: 'package cachew.authz\nallow if {' } }, /policy\.rego:2/],
      ]) {
        const { code, stderr, check } = await upgrade(values);
        assert.match(check.stderr, cause);
        assert.deepEqual([code, await configText()], [1, earlier]);
        assert.match(stderr, /pre-upgrade hooks failed/);
      }
    });

    it('refuses a larger volume, until the steps of the guide are taken', async () => {
      const larger = { storage: { size: '1024Gi' } };
      assert.match((await release('upgrade', larger)).stderr, /cannot change storage.*Grow the volumes/);
      assert.match(shipped('docs/helm.md'), /^#+ Grow the volumes$/m);
      // The guide's --cascade=orphan waits for a controller, and there is none here.
      await kubectl(['delete', 'statefulset', 'cachew']);
      for (let round = 0; round < 2; round++) assert.equal((await upgrade(larger)).code, 0);
      assert.match(await configText(), /limit-mb = 419430\n/);
    });

    it('cannot lose the secrets to a rendering that never saw the cluster', async () => {
      const flags = ['--show-only', 'templates/secret.yaml'];
      const text = await helmTemplate([], { namespace, version, flags });
      assert.match((await kubectl(['apply', '-f', '-'], text)).stderr, /immutable/);
      assert.deepEqual(secretTexts(await held(), 'cachew'), secrets);
    });

    it("keeps the secrets and Redis's volume for the next install", async () => {
      const options = { version, kubeconfig: server.kubeconfig };
      assert.equal((await helm(['uninstall', 'cachew', '--namespace', namespace], [], options)).code, 0);
      assert.equal((await release('install')).stderr, '');
      const objects = await held();
      assert.deepEqual(secretTexts(objects, 'cachew'), secrets);
      assert.equal(only(objects, 'PersistentVolumeClaim').metadata.deletionTimestamp, undefined);
    });

    it('finds no fault in the chart, and refuses a misspelt value', async () => {
      const lint = await helm(['lint', '--strict', '--kube-version', '1.34.3', CHART], withImage([]), { version });
      assert.equal(lint.code, 0, lint.stdout);
      assert.match((await release('upgrade', { replica: 1 })).stderr, /'replica' not allowed/);
    });
  });
}

it('renders the same from a packed chart, by the oldest helm', async () => {
  const folder = scratch();
  await helm(['package', CHART, '--destination', folder]);
  const chart = join(folder, `cachew-${JSON.parse(shipped('package.json')).version}.tgz`);
  for (const each of Object.values(SPREAD)) {
    const values = { ...each, existingSecret: 'mine' };
    const old = await renderChart(values, { ...RELEASE, chart, version: HELM_VERSIONS.oldest });
    assert.deepEqual(old, await renderChart(values, RELEASE));
  }
});
