/** Runs each service of docker-compose.yml as a process: its own command, health check and files, in its own order. */
import assert from 'node:assert/strict';
import { mkdirSync, readdirSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { parse } from 'yaml';
import { packagedFile } from '../../src/base/package.ts';
import { installTool } from '../../src/tools/tools.ts';
import { CLI, freePort, launch, mustRun, run } from '../support/process.ts';
import { scratch } from '../support/scratch.ts';
import { condaTool, debianTool } from '../support/tools.ts';
import { door } from './proofs.ts';
import { assertEnvoyStaysOnLoopback, assertServiceStaysOnLoopback, redisFolder, rewrite, untilUp } from './site.ts';

/** `docker compose config`, which needs no engine. */
export async function composeModel() {
  const compose = await condaTool('docker-compose', 'docker-compose=5.5.1');
  const args = ['-f', packagedFile('docker-compose.yml'), '--profile', '*', 'config', '--format', 'json'];
  const { code, stdout, stderr } = await run(compose, args, { env: { CACHEW_PUBLISH: '' } });
  assert.deepEqual([code, stderr], [0, '']);
  return JSON.parse(stdout);
}

/** `path` holds the folders that have `cachew` and `node`; by default they are this checkout's. */
export async function composeProject(origin, path = undefined, edits = {}) {
  const { services } = await composeModel();
  const root = scratch('compose');
  const mounts = Object.values(services).flatMap(({ volumes }) => volumes);
  const folders = Object.fromEntries(mounts.map(({ target }) => [target, join(root, target)]));
  for (const folder of [...Object.values(folders), join(root, 'bin')]) mkdirSync(folder, { recursive: true });
  const ports = {};
  for (const port of [443, 6379, 8080, 8443, 9001, 9002]) ports[port] = await freePort();
  const local = {
    ...folders,
    ...ports,
    $$: '$',
    '0.0.0.0': '127.0.0.1',
    'redis://redis:': 'redis://127.0.0.1:',
    // A name, so that Envoy's clusters are of the kind that they are in Docker.
    '--service-host=cachew': '--service-host=localhost',
    '"https://github.com"': `"${origin.url}"\n  ca-file = "${origin.caFile}"`,
    'unlisted-origins = "public"': 'unlisted-origins = "deny"',
    ...edits,
  };
  const { source, target } = mounts.find(({ type }) => type === 'bind');
  for (const name of readdirSync(source))
    writeFileSync(join(folders[target], name), rewrite(readFileSync(join(source, name), 'utf8'), local));

  const programs = { cachew: CLI, envoy: await installTool('envoy'), tini: await debianTool('tini', 'tini') };
  for (const [name, program] of Object.entries(programs)) symlinkSync(program, join(root, 'bin', name));
  const env = {
    PATH: [...(path ?? []), join(root, 'bin'), await redisFolder(), process.env.PATH].join(':'),
    CACHEW_CONFIG: join(folders[target], 'cachew.hcl'),
  };
  const standIns = { CACHEW_SECRET: 'x', CACHEW_ADMIN: 'x', REDIS_PASSWORD: 'x' };
  assertServiceStaysOnLoopback(env.CACHEW_CONFIG, standIns);
  const invoke = (runner, words, options = {}) => {
    const [command, ...args] = words.map((word) => rewrite(word, local));
    return runner(command, args, { env, cwd: root, ...options });
  };
  const read = (path) => readFileSync(join(root, path), 'utf8').trim();
  const running = new Map();
  const started = new Set();

  async function isHealthy(name) {
    const [form, ...words] = services[name].healthcheck.test;
    return (await invoke(run, form === 'CMD' ? words : ['sh', '-c', ...words])).code === 0;
  }

  async function up(name) {
    const { entrypoint, command, healthcheck, restart, environment = {}, depends_on = {} } = services[name];
    if (started.has(name)) return;
    started.add(name);
    for (const earlier of Object.keys(depends_on)) await up(earlier);
    const own = Object.entries(environment).map(([key, value]) => [key, rewrite(value, local)]);
    const options = { env: { ...env, ...Object.fromEntries(own) } };
    const words = [...entrypoint, ...(command ?? [])];
    if (!restart) return invoke(mustRun, words, options);
    if (words[0] === 'envoy')
      assertEnvoyStaysOnLoopback(
        ['listeners', 'clusters'].map((kind) => parse(read(words.at(-1).replace('.json', `/${kind}.json`)))),
      );
    running.set(name, invoke(launch, words, options));
    if (healthcheck) await untilUp(running.get(name), () => isHealthy(name));
  }

  /** With Docker's signal, which tini and the scripts must pass on. */
  const stop = (name) => running.get(name)?.stop('SIGTERM');
  return {
    root,
    ports,
    read,
    isHealthy,
    stop,
    up: (name = 'envoy') => up(name),
    isRunning: (name) => running.get(name)?.ended === false,
    /** A container's variables. */
    environmentOf: (name) => JSON.parse(rewrite(JSON.stringify(services[name].environment), folders)),
    async down() {
      for (const name of ['egress', 'envoy', 'envoy-config', 'cachew', 'redis']) await stop(name);
      started.clear();
    },
    get way() {
      return door({
        origin,
        port: ports[8443],
        prefix: '/github',
        caFile: join(root, '/var/lib/cachew-envoy/tls/ca.pem'),
      });
    },
  };
}
