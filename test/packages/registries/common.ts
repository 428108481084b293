import { chmodSync, mkdirSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { freePort, isListening, launch } from '../../support/process.ts';
import { eventually, scratch } from '../../support/scratch.ts';
import { debianTool } from '../../support/tools.ts';
import { hashOf } from '../support.ts';

export const HTPASSWD = ['ann', 'bob'].map((user) => `${user}:{SHA}${hashOf('sha1', 'pw', 'base64')}\n`).join('');

/** Whatever points this machine's package managers at a registry must not reach a client under test. */
export const NO_SETTINGS = Object.fromEntries(
  Object.keys(process.env)
    .filter((name) => /^(npm_|pnpm_|pip_|uv_|helm_|maven_|cargo_|apt_|xdg_|java_tool)/i.test(name))
    .map((name) => [name, undefined]),
);

/** A new folder that holds `files`. */
export function folderOf(files = {}, folder = scratch('job')) {
  for (const [name, content] of Object.entries(files)) {
    mkdirSync(dirname(join(folder, name)), { recursive: true });
    writeFileSync(join(folder, name), content);
  }
  return folder;
}

export async function startListener(command, argsFor, options = {}) {
  const port = await freePort();
  const program = launch(command, argsFor(port), options);
  await eventually(async () => program.ended || (await isListening(port)), command, 120_000);
  if (program.ended) throw new Error(`${command} ended early\n${program.stderr}${program.stdout}`);
  return { url: `http://127.0.0.1:${port}`, close: () => program.stop() };
}

/** nginx over the files in `root`. A closed one takes only the users of `HTPASSWD`. */
export async function startFileServer(closed) {
  const folder = folderOf({ htpasswd: HTPASSWD, 'files/.keep': '' });
  for (const each of [dirname(folder), folder]) chmodSync(each, 0o755);
  const temporary = ['client_body', 'proxy', 'fastcgi', 'uwsgi', 'scgi'].map(
    (name) => `${name}_temp_path ${folder}/${name};`,
  );
  const guard = closed ? `auth_basic "packages"; auth_basic_user_file ${folder}/htpasswd;` : '';
  const server = await startListener(await debianTool('nginx', 'nginx-light'), (port) => {
    const config = `daemon off; master_process off; pid ${folder}/pid; events {}
      http { access_log off; ${temporary.join(' ')} server { listen 127.0.0.1:${port}; root ${folder}/files; ${guard} } }`;
    return ['-c', join(folderOf({ 'nginx.conf': config }, folder), 'nginx.conf'), '-e', 'stderr'];
  });
  return { ...server, root: join(folder, 'files') };
}

/** nginx makes an ETag of a file's size and its time in seconds, so each new index gets a later second. */
let clockSeconds = Math.floor(Date.now() / 1000) - 100_000;
export const nextSecond = () => ++clockSeconds;
