/** Runs the shipped deployment files as processes, in a copy whose every address is on loopback. */
import assert from 'node:assert/strict';
import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { parseAllDocuments } from 'yaml';
import { packagedFile } from '../../src/base/package.ts';
import { parseConfig } from '../../src/config/load.ts';
import { CLI, isListening, launch, mustRun } from '../support/process.ts';
import { eventually } from '../support/scratch.ts';
import { condaTool, debianTool } from '../support/tools.ts';

export const shipped = (path) => readFileSync(packagedFile(path), 'utf8');
export const kubectl = () => condaTool('kubectl', 'kubernetes-client=1.34.3');

export function parseManifests(text) {
  return parseAllDocuments(text).flatMap((document) => {
    assert.deepEqual(document.errors, []);
    return document.toJS() ?? [];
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

export const selects = (selector, labels) => Object.entries(selector).every(([name, value]) => labels[name] === value);
export const serviceHost = ({ metadata }) => `${metadata.name}.${metadata.namespace}.svc.cluster.local`;
/** The Service of the replicas, or their headless one. */
export function replicasService(objects, headless = false) {
  const { metadata, spec } = only(objects, 'StatefulSet');
  return only(objects, 'Service', headless ? spec.serviceName : metadata.name);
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
  const urls = [...config.origins.map(({ url }) => url), ...(config.s3 ? [config.s3.endpoint] : [])];
  for (const url of urls) assert.equal(new URL(url).hostname, '127.0.0.1');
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
