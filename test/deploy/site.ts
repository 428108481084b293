/** Runs the shipped deployment files as processes, in a copy whose every address is on loopback. */
import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { parseAllDocuments } from 'yaml';
import { packagedFile } from '../../src/base/package.ts';
import { parseConfig } from '../../src/config/load.ts';
import { request } from '../support/http.ts';
import { CLI, freePort, isListening, launch, mustRun } from '../support/process.ts';
import { eventually, scratch } from '../support/scratch.ts';
import { condaTool, debianTool } from '../support/tools.ts';

export const shipped = (path) => readFileSync(packagedFile(path), 'utf8');
export const kubectl = () => condaTool('kubectl', 'kubernetes-client=1.34.3');

export function parseManifests(text) {
  return parseAllDocuments(text).map((document) => {
    assert.deepEqual(document.errors, []);
    return document.toJS();
  });
}

export const manifests = (...paths) => paths.flatMap((path) => parseManifests(shipped(path)));
/** With the cache's own host as `localhost`, which a client can reach by that name. */
export const localManifests = (...paths) =>
  paths.flatMap((path) => parseManifests(shipped(path).replaceAll('cachew.example.com', 'localhost')));
export const kustomize = async (folder) =>
  parseManifests(await mustRun(await kubectl(), ['kustomize', packagedFile(folder)]));

/** The files of an overlay that its kustomization leaves to be applied one by one. */
export function appliedSingly(folder) {
  const [{ resources }] = manifests(`${folder}/kustomization.yaml`);
  return readdirSync(packagedFile(folder))
    .filter((name) => name !== 'kustomization.yaml' && !resources.includes(name))
    .map((name) => `${folder}/${name}`);
}

export function only(objects, kind, name = undefined) {
  const found = objects.filter((each) => each.kind === kind && (name === undefined || each.metadata.name === name));
  assert.equal(found.length, 1, `one ${kind} ${name ?? ''}`);
  return found[0];
}

/** In one pass, longest text first, so that no replacement is itself replaced. */
export function rewrite(text, replacements) {
  const sources = Object.keys(replacements).sort((a, b) => b.length - a.length);
  const pattern = new RegExp(sources.map((source) => source.replace(/[^\w]/g, '\\$&')).join('|'), 'g');
  return sources.length === 0 ? text : text.replace(pattern, (source) => replacements[source]);
}

/** Every value of `key`, at any depth. */
export function valuesOf(tree, key) {
  if (typeof tree !== 'object' || tree === null) return [];
  return Object.entries(tree).flatMap(([name, value]) => (name === key ? [value] : valuesOf(value, key)));
}

export const loopback = (port) => ({ socket_address: { address: '127.0.0.1', port_value: port } });
export const endpoints = (name, ports) => ({
  cluster_name: name,
  endpoints: [{ lb_endpoints: ports.map((port) => ({ endpoint: { address: loopback(port) } })) }],
});

/** Stops a test before it binds or dials anything else, should a shipped file gain an address that is not rewritten. */
export function assertEnvoyStaysOnLoopback(bootstrap) {
  for (const { address } of valuesOf(bootstrap, 'socket_address')) assert.match(address, /^(127\.0\.0\.1|localhost)$/);
  return bootstrap;
}

export function assertServiceStaysOnLoopback(file, env) {
  const { config } = parseConfig(readFileSync(file, 'utf8'), file, env);
  const addresses = [config.listen.extproc, config.listen.stream, ...(config.redis ? [config.redis.url] : [])];
  for (const { host } of addresses) assert.equal(host, '127.0.0.1');
  for (const { url } of config.origins) assert.equal(new URL(url).hostname, '127.0.0.1');
}

export async function untilUp(program, isUp) {
  await eventually(async () => program.ended || (await isUp()), 'a program to be up', 180_000);
  assert.ok(!program.ended, `${program.child.spawnargs.join(' ')} ended early\n${program.stderr}${program.stdout}`);
  return program;
}

export async function serve(file, hookPort, env = {}) {
  assertServiceStaysOnLoopback(file, env);
  return untilUp(launch(process.execPath, [CLI, 'serve', '--config', file], { env }), () => isListening(hookPort));
}

export const redisFolder = async () => join(await debianTool('redis-server', 'redis-server'), '..');

/** The pods of a kustomization: Redis by its own command, and replicas on the ConfigMap, variables and probes. */
export async function startPods(objects, origin, count = 2) {
  const secret = {
    'ticket-secret': randomBytes(16).toString('hex'),
    'admin-token': 'admin',
    'redis-password': 'p "w\\ $x\n',
  };
  const containerOf = (kind) =>
    only(objects, kind, kind === 'Deployment' ? 'redis' : 'cachew').spec.template.spec.containers[0];
  const envOf = ({ env }) =>
    Object.fromEntries(env.map(({ name, valueFrom }) => [name, secret[valueFrom.secretKeyRef.key]]));
  const [redisPort, redisData] = [await freePort(), scratch('redis')];
  const [shell, ...args] = containerOf('Deployment').command.map((word) =>
    rewrite(word, { '0.0.0.0': '127.0.0.1', 6379: redisPort, '/var/lib/cachew-redis': redisData }),
  );
  const PATH = `${await redisFolder()}:${process.env.PATH}`;
  const startRedis = () =>
    untilUp(launch(shell, args, { env: { ...envOf(containerOf('Deployment')), PATH }, cwd: scratch() }), () =>
      isListening(redisPort),
    );
  let redis = await startRedis();

  const container = containerOf('StatefulSet');
  const startReplica = async () => {
    const [directory, hookPort, streamPort] = [scratch('pod'), await freePort(), await freePort()];
    const local = {
      '"https://github.com"': `"${origin.secure.url}"\n  ca-file = "${origin.secure.caFile}"`,
      'http://git.git.svc.cluster.local': origin.plain.url,
      'redis.cachew.svc.cluster.local:6379"': `127.0.0.1:${redisPort}"\n  timeout = "3s"`,
      '0.0.0.0:9001': `127.0.0.1:${hookPort}`,
      '0.0.0.0:9002': `127.0.0.1:${streamPort}`,
      '/var/lib/cachew': directory,
    };
    for (const [name, text] of Object.entries(only(objects, 'ConfigMap').data))
      writeFileSync(join(directory, name), rewrite(text, local));
    const file = rewrite(container.args.at(-1), { '/etc/cachew': directory });
    const program = await serve(file, hookPort, envOf(container));
    for (const { httpGet } of [container.readinessProbe, container.livenessProbe])
      assert.equal((await request(`http://127.0.0.1:${streamPort}`, httpGet.path)).status, 200);
    return { program, hookPort, streamPort, file };
  };
  const replicas = await Promise.all(Array.from({ length: count }, startReplica));
  const stopService = () => Promise.all(replicas.map(({ program }) => program.stop()));
  return {
    adminToken: secret['admin-token'],
    ports: { 9001: replicas.map(({ hookPort }) => hookPort), 9002: replicas.map(({ streamPort }) => streamPort) },
    /** Runs a command in the first replica's container. */
    exec: (args) =>
      mustRun(process.execPath, [CLI, ...args], { env: { ...envOf(container), CACHEW_CONFIG: replicas[0].file } }),
    folder: join(replicas[0].file, '..'),
    stopService,
    async restartRedis() {
      await redis.stop('SIGTERM');
      redis = await startRedis();
    },
    close: () => Promise.all([stopService(), redis.stop()]),
  };
}
