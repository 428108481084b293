import { chmodSync, mkdirSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { packagedFile } from '../../src/base/package.ts';
import { parseConfig } from '../../src/config/load.ts';
import { envoyBootstrap } from '../../src/envoy/bootstrap.ts';
import { freePort, isListening, launch } from '../../test/support/process.ts';
import { eventually, scratch } from '../../test/support/scratch.ts';
import { startEnvoy } from '../../test/support/stack.ts';
import { debianTool } from '../../test/support/tools.ts';

/** The same Envoy as the cache has, with no filter. */
export async function startPlainEnvoy(upstreamUrl) {
  const port = await freePort();
  const source = `bind = "127.0.0.1:${port}"\norigin "127.0.0.1:${port}" { url = "${upstreamUrl}" }`;
  const { config } = parseConfig(source, join(scratch(), 'cachew.hcl'), {});
  const bootstrap = envoyBootstrap({ config, environment: {}, extproc: config.bind, stream: config.bind });
  bootstrap.static_resources.listeners[0].filter_chains[0].filters[0].typed_config.http_filters.shift();
  const envoy = await startEnvoy(bootstrap, port);
  return { url: `http://127.0.0.1:${port}`, stop: () => envoy.stop() };
}

/** The same Envoy as the cache has, with a hook that answers every request with the same 2 KB. It reads a POST's body. */
export async function startConstantHook(method) {
  const [port, hookPort] = [await freePort(), await freePort()];
  const program = packagedFile('bench/support/constant-hook.ts');
  const hook = launch(process.execPath, ['--import', import.meta.resolve('tsx'), program, String(hookPort), method]);
  await eventually(() => isListening(hookPort), 'the constant hook');
  const { config } = parseConfig(`bind = "127.0.0.1:${port}"`, join(scratch(), 'cachew.hcl'), {});
  const address = { host: '127.0.0.1', port: hookPort };
  const bootstrap = envoyBootstrap({ config, environment: {}, extproc: address, stream: address });
  for (const cluster of bootstrap.static_resources.clusters) delete cluster.health_checks;
  const envoy = await startEnvoy(bootstrap, port);
  return { url: `http://127.0.0.1:${port}`, pid: hook.pid, close: () => Promise.all([envoy.stop(), hook.stop()]) };
}

/** The limit to compare with: Envoy in front of nginx. It answers GET and POST from `root`. */
export async function startEnvoyToNginx() {
  const directory = scratch('nginx');
  const root = join(directory, 'files');
  mkdirSync(root);
  for (const folder of [dirname(directory), directory]) chmodSync(folder, 0o755);
  const nginxPort = await freePort();
  const temporary = ['client_body', 'proxy', 'fastcgi', 'uwsgi', 'scgi'].map(
    (name) => `${name}_temp_path ${directory}/${name};`,
  );
  writeFileSync(
    join(directory, 'nginx.conf'),
    `daemon off; master_process off; pid ${directory}/pid; events { worker_connections 4096; }
     http { access_log off; sendfile on; keepalive_requests 1000000; ${temporary.join(' ')}
       server { listen 127.0.0.1:${nginxPort}; root ${root}; error_page 405 =200 $uri; } }`,
  );
  const nginx = launch(await debianTool('nginx', 'nginx-light'), ['-c', join(directory, 'nginx.conf'), '-e', 'stderr']);
  await eventually(() => isListening(nginxPort), 'nginx');

  const envoy = await startPlainEnvoy(`http://127.0.0.1:${nginxPort}`);
  return {
    root,
    url: envoy.url,
    nginxUrl: `http://127.0.0.1:${nginxPort}`,
    close: () => Promise.all([envoy.stop(), nginx.stop()]),
  };
}
