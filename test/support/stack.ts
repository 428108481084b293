import { mkdirSync, renameSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { parseConfig } from '../../src/config/load.ts';
import { envoyBootstrap } from '../../src/envoy/bootstrap.ts';
import { listenerCertificate, trustedCaFile } from '../../src/envoy/certificates.ts';
import { issueHostCertificates } from '../../src/envoy/host-certificates.ts';
import { createLogger } from '../../src/telemetry/log.ts';
import { installTool } from '../../src/tools/tools.ts';
import { open, request } from './http.ts';
import { CLI, cachew, cleanEnv, freePort, isListening, launch } from './process.ts';
import { eventually, scratch } from './scratch.ts';

async function untilReady(program, isReady) {
  await eventually(async () => program.ended || (await isReady()), 'a program to be ready');
  if (program.ended) throw new Error(`${program.child.spawnargs.join(' ')} ended early\n${program.stderr}`);
}

/** Runs real Envoy on a bootstrap, and waits until `port` answers. */
export async function startEnvoy(bootstrap, port, { version = undefined, concurrency = 1 } = {}) {
  const file = join(scratch('envoy'), typeof bootstrap === 'string' ? 'envoy.yaml' : 'envoy.json');
  writeFileSync(file, typeof bootstrap === 'string' ? bootstrap : JSON.stringify(bootstrap));
  const args = ['-c', file, '--disable-hot-restart', '--concurrency', String(concurrency), '--log-level', 'info'];
  const envoy = launch(await installTool('envoy', { version }), args);
  await untilReady(envoy, async () => envoy.stderr.includes('starting workers') && (await isListening(port)));
  return envoy;
}

export const logLines = (output) =>
  output
    .split('\n')
    .slice(0, -1)
    .filter((line) => line.startsWith('{'))
    .map((line) => JSON.parse(line));

/** As an editor saves: by a rename. */
export function saveFile(file, content) {
  writeFileSync(`${file}.new`, content);
  renameSync(`${file}.new`, file);
}

/** Runs `change`, and gives the log line with which the next reload ends. `output` gives the log so far. */
export async function nextReload(output, change) {
  const endings = () => logLines(output()).filter(({ msg }) => /reload(ed)? the config|edited config/.test(msg));
  const before = endings().length;
  await change();
  return eventually(() => endings()[before], 'a reload');
}

/** One `cachew serve` process, which can be stopped and started again on the same state and ports. */
async function prepareReplica(directory, name, source, { env, quiet }) {
  const [hookPort, streamPort] = [await freePort(), await freePort()];
  const configFile = join(directory, `${name}.hcl`);
  const listen = `listen {\n  extproc = "127.0.0.1:${hookPort}"\n  stream = "127.0.0.1:${streamPort}"\n}`;
  const text = `${source}\nstate = "./${name}"\n${listen}\n`;
  writeFileSync(configFile, text);
  const programs = [];
  const replica = {
    configFile,
    config: parseConfig(text, configFile, cleanEnv(env)).config,
    state: join(directory, name),
    hookPort,
    streamPort,
    streamUrl: `http://127.0.0.1:${streamPort}`,
    get pid() {
      return programs.at(-1).pid;
    },
    /** All that it has written to standard error, over every start. */
    get output() {
      return programs.map((program) => program.stderr).join('');
    },
    async start() {
      programs.push(launch(process.execPath, [CLI, 'serve', '--config', configFile], { env, quiet }));
      await untilReady(programs.at(-1), () => isListening(hookPort));
    },
    /** Saves the config as `edit` changes its first text, and waits for the reload. */
    reconfigure: (edit) =>
      nextReload(
        () => replica.output,
        () => saveFile(configFile, edit(text)),
      ),
    stop: (signal = 'SIGKILL') => programs.at(-1)?.stop(signal),
  };
  return replica;
}

/**
 * Real Envoy, on the config that `cachew up` would give it, in front of one or more real services.
 *
 * `config` is HCL without `state`, `bind` or `listen`, and `files` are written beside it. With several `replicas`, Envoy
 * takes turns among their hooks and hashes among their stream ports. It then checks their health only with `healthChecks`,
 * since a replica joins the ring up to a second after its start. `editEnvoy` may change the bootstrap in place.
 *
 * `proxy` adds `strategy proxy {}`. A client then needs only the variables of `await stack.proxyEnv()`.
 */
export async function startStack({
  config = '',
  files = {},
  env = {},
  replicas: count = 1,
  healthChecks = count === 1,
  tls = false,
  proxy = false,
  quiet = false,
  envoyVersion = undefined,
  envoyConcurrency = 1,
  editEnvoy = (_bootstrap) => {},
} = {}) {
  const directory = scratch('stack');
  for (const [name, content] of Object.entries(files)) {
    mkdirSync(dirname(join(directory, name)), { recursive: true });
    writeFileSync(join(directory, name), content);
  }
  const [port, tlsPort] = [await freePort(), await freePort()];
  const source = `${config}\n${proxy ? 'strategy proxy {}\n' : ''}bind = "127.0.0.1:${port}"\n${tls ? `tls { bind = "127.0.0.1:${tlsPort}" }` : ''}`;
  const replicas = [];
  for (let index = 0; index < count; index++)
    replicas.push(await prepareReplica(directory, `replica-${index}`, source, { env, quiet }));

  const [{ config: parsed }] = replicas;
  const certificate = await listenerCertificate(parsed);
  const proxyCa = await issueHostCertificates(parsed, createLogger({ level: 'silent' }));
  const bootstrap = envoyBootstrap({
    proxyCa,
    config: parsed,
    environment: cleanEnv(env),
    ...parsed.listen,
    certificate,
    trustedCaFile: await trustedCaFile(parsed),
  });
  for (const [index, field] of ['hookPort', 'streamPort'].entries()) {
    bootstrap.static_resources.clusters[index].load_assignment.endpoints[0].lb_endpoints = replicas.map((replica) => ({
      endpoint: { address: { socket_address: { address: '127.0.0.1', port_value: replica[field] } } },
    }));
    if (!healthChecks) delete bootstrap.static_resources.clusters[index].health_checks;
  }
  await editEnvoy(bootstrap);

  const url = `http://127.0.0.1:${port}`;
  const stack = {
    directory,
    port,
    url,
    tlsPort,
    tlsUrl: `https://127.0.0.1:${tlsPort}`,
    caFile: certificate?.caFile,
    /** The certificate of the proxy's CA, as text. */
    proxyCa,
    /** What `cachew env` prints for this stack, as an object. */
    async proxyEnv(args = [], options = {}) {
      const { code, stdout, stderr } = await stack.cachew(
        ['env', '--format', 'plain', '--directory', scratch('env'), ...args],
        options,
      );
      if (code !== 0) throw new Error(`cachew env ended with ${code}\n${stderr}`);
      return Object.fromEntries([...stdout.matchAll(/^(\w+)=(.*)$/gm)].map(([, name, value]) => [name, value]));
    },
    replicas,
    service: replicas[0],
    envoy: undefined,
    async startEnvoy() {
      stack.envoy = await startEnvoy(bootstrap, port, { version: envoyVersion, concurrency: envoyConcurrency });
    },
    request: (path, options = {}) => request(url, path, options),
    open: (path, options = {}) => open(url, path, options),
    /** Runs a client command against this stack. */
    cachew: (args, options = {}) => cachew(args, { ...options, env: { CACHEW_URL: url, ...options.env } }),
    /** The log lines so far. They are written in batches, so wait for one with `eventually`. */
    logs: () => replicas.flatMap(({ output }) => logLines(output)),
    close: () => Promise.all([stack.envoy?.stop(), ...replicas.map((replica) => replica.stop())]),
  };
  const started = await Promise.allSettled([stack.startEnvoy(), ...replicas.map((replica) => replica.start())]);
  const failure = started.find(({ status }) => status === 'rejected');
  if (failure) {
    await stack.close();
    throw failure.reason;
  }
  return stack;
}
