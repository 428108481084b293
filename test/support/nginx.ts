import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { freePort, isListening, launch } from './process.ts';
import { eventually, scratch } from './scratch.ts';
import { debianTool } from './tools.ts';

/** Gives a URL for each list of directives. */
export async function startNginx(t, backend, settings) {
  const directory = scratch('nginx');
  const ports = await Promise.all(settings.map(() => freePort()));
  const paths = ['client_body', 'proxy', 'fastcgi', 'uwsgi', 'scgi'].map((kind) => `${kind}_temp_path ${directory};`);
  const servers = settings.map(
    (directives, index) =>
      `server { listen 127.0.0.1:${ports[index]}; location / { proxy_pass ${backend}; ${directives} } }`,
  );
  const file = join(directory, 'nginx.conf');
  const http = ['access_log off;', ...paths, ...servers].join('\n');
  writeFileSync(file, `daemon off; master_process off; pid ${directory}/pid; events {} http { ${http} }`);
  const nginx = launch(await debianTool('nginx', 'nginx-light'), ['-c', file, '-e', 'stderr']);
  t.after(() => nginx.stop());
  await eventually(() => isListening(ports.at(-1)), 'nginx');
  return ports.map((port) => `http://127.0.0.1:${port}`);
}
