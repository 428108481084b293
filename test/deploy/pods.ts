/** The pods of a kustomization or of the chart, with every address on loopback. */
import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { parseConfig } from '../../src/config/load.ts';
import { installTool } from '../../src/tools/tools.ts';
import { request } from '../support/http.ts';
import { freePort, isListening, launch, mustRun } from '../support/process.ts';
import { scratch } from '../support/scratch.ts';
import { createPod, secretObject } from './pod.ts';
import {
  assertEnvoyStaysOnLoopback,
  assertServiceStaysOnLoopback,
  only,
  redisFolder,
  replicasService,
  selects,
  serviceHost,
  untilUp,
  valuesOf,
} from './site.ts';

const CONFIG_FILE = '/etc/cachew/cachew.hcl';

/** As docs/kubernetes.md has it made, but for a password that needs escaping and comes from a file. */
const handMadeSecret = () =>
  secretObject('cachew', {
    'ticket-secret': randomBytes(16).toString('hex'),
    'admin-token': 'admin',
    'redis-password': 'p "w\\ $x\n',
  });

async function startRedisPod(objects) {
  const { template } = objects.find(({ spec }) => spec?.template?.spec.containers[0].name === 'redis')?.spec ?? {};
  if (!template) return undefined;
  const port = await freePort();
  const programs = { 'redis-server': join(await redisFolder(), 'redis-server') };
  const pod = createPod(template, objects, { '0.0.0.0': '127.0.0.1', 'port 6379': `port ${port}` }, programs);
  const start = () => untilUp(pod.invoke(launch, template.spec.containers[0]), () => isListening(port));
  let program = await start();
  const service = objects.find(
    ({ kind, spec }) => kind === 'Service' && selects(spec.selector, template.metadata.labels),
  );
  return {
    addresses: { [`${serviceHost(service)}:6379"`]: `127.0.0.1:${port}"\n  timeout = "3s"` },
    stop: () => program.stop(),
    async restart() {
      await program.stop('SIGTERM');
      program = await start();
    },
  };
}

async function startReplica(objects, common) {
  const { template } = only(objects, 'StatefulSet').spec;
  const [container] = template.spec.containers;
  const [hookPort, streamPort] = [await freePort(), await freePort()];
  const addresses = { ...common, '0.0.0.0:9001': `127.0.0.1:${hookPort}`, '0.0.0.0:9002': `127.0.0.1:${streamPort}` };
  const pod = createPod(template, objects, addresses);
  const assertOnLoopback = () => assertServiceStaysOnLoopback(pod.local(CONFIG_FILE), pod.envOf(container));
  assertOnLoopback();
  const program = await untilUp(pod.invoke(launch, container), () => isListening(hookPort));
  for (const { httpGet } of [container.readinessProbe, container.livenessProbe])
    assert.equal((await request(`http://127.0.0.1:${streamPort}`, httpGet.path)).status, 200);
  return { pod, container, program, hookPort, streamPort, addresses, assertOnLoopback };
}

/** It reaches the first replica alone, since a name on loopback cannot stand for several ports. */
async function startEnvoyPod(objects, name, { addresses }) {
  const { template } = only(objects, 'Deployment', name).spec;
  const { initContainers, containers } = template.spec;
  const ports = { http: await freePort(), tls: await freePort() };
  const local = {
    ...addresses,
    '0.0.0.0:8080': `127.0.0.1:${ports.http}`,
    '0.0.0.0:8443': `127.0.0.1:${ports.tls}`,
    [serviceHost(replicasService(objects, true))]: 'localhost',
  };
  const pod = createPod(template, objects, local, { envoy: await installTool('envoy') });
  await pod.invoke(mustRun, initContainers[0]);

  const [envoy] = containers;
  const folder = pod.local(envoy.args.at(-1)).replace(/\.json$/, '');
  const resources = (file) => JSON.parse(readFileSync(join(folder, file), 'utf8')).resources;
  const generated = assertEnvoyStaysOnLoopback(readdirSync(folder).map(resources));
  const mounted = ['/etc/ssl', '/etc/pki', ...envoy.volumeMounts.map(({ mountPath }) => pod.local(mountPath))];
  for (const file of valuesOf(generated, 'filename'))
    assert.ok(
      mounted.some((path) => file.startsWith(`${path}/`)),
      `Envoy's container has no ${file}`,
    );

  const programs = containers.map((container) => pod.invoke(launch, container));
  await untilUp(programs[0], () => isListening(ports[envoy.readinessProbe.tcpSocket.port]));
  const file = pod.local(CONFIG_FILE);
  return {
    pod,
    ports,
    programs,
    clusters: () => resources('clusters.json'),
    config: () => parseConfig(readFileSync(file, 'utf8'), file, pod.envOf(initContainers[0])).config,
  };
}

/** Redis and the replicas. `secrets` are those that the operator has made. */
export async function startPods(given, origin, count = 2, secrets = []) {
  let objects = given;
  const made = new Map([handMadeSecret(), ...secrets].map((secret) => [secret.metadata.name, secret]));
  for (const secret of given.filter(({ kind }) => kind === 'Secret')) made.set(secret.metadata.name, secret);
  const cluster = () => [...objects.filter(({ kind }) => kind !== 'Secret'), ...made.values()];

  const redis = await startRedisPod(cluster());
  const common = {
    '"https://github.com"': `"${origin.secure.url}"\n  ca-file = "${origin.secure.caFile}"`,
    'http://git.git.svc.cluster.local': origin.plain.url,
    ...redis?.addresses,
  };
  const replicas = await Promise.all(Array.from({ length: count }, () => startReplica(cluster(), common)));
  const [first] = replicas;
  const envoys = [];
  const stopService = () => Promise.all(replicas.map(({ program }) => program.stop()));

  /** Swaps the files of every running pod, as the kubelet does some time after an object has changed. */
  function update(next = objects, ...changedSecrets) {
    objects = next;
    for (const secret of changedSecrets) made.set(secret.metadata.name, secret);
    for (const { pod } of [...replicas, ...envoys]) pod.update(cluster());
    first.assertOnLoopback();
  }

  return {
    adminToken: first.pod.envOf(first.container).CACHEW_ADMIN,
    ports: { 9001: replicas.map(({ hookPort }) => hookPort), 9002: replicas.map(({ streamPort }) => streamPort) },
    update,
    /** By the steps of the guides. Gives the certificate's file. */
    async makeCaSecret(name) {
      const certificate = await first.pod.invoke(mustRun, first.container, ['certificates']);
      const key = readFileSync(first.pod.local('/var/lib/cachew/state/proxy/ca-key.pem'));
      update(objects, secretObject(name, { 'tls.crt': certificate, 'tls.key': key }));
      const file = join(scratch('ca'), 'ca.pem');
      writeFileSync(file, certificate);
      return file;
    },
    async startEnvoy(name) {
      const started = await startEnvoyPod(cluster(), name, first);
      envoys.push(started);
      return started;
    },
    stopService,
    restartRedis: () => redis.restart(),
    close: () =>
      Promise.all([
        stopService(),
        redis?.stop(),
        ...envoys.flatMap(({ programs }) => programs.map((each) => each.stop())),
      ]),
  };
}
