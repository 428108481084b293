import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { mustRun } from '../../support/process.ts';
import { npmPackage } from '../../support/tools.ts';
import { folderOf, HTPASSWD, NO_SETTINGS, startListener } from './common.ts';

/** With `uplink` it is a proxy of that registry. */
export async function startVerdaccio({ closed = false, uplink = undefined } = {}) {
  const rules = {
    access: closed ? '$authenticated' : '$all',
    publish: '$authenticated',
    ...(uplink && { proxy: 'up' }),
  };
  const config = {
    storage: './storage',
    auth: { htpasswd: { file: './htpasswd' } },
    uplinks: uplink ? { up: { url: uplink } } : {},
    packages: { '**': rules },
    web: { enable: false },
    log: { type: 'stdout', level: 'fatal' },
  };
  const folder = folderOf({ htpasswd: HTPASSWD, 'config.yaml': JSON.stringify(config) });
  const program = join(await npmPackage('verdaccio', '6.8.0'), 'bin/verdaccio');
  const args = (port) => [program, '--config', join(folder, 'config.yaml'), '--listen', `127.0.0.1:${port}`];
  return startListener(process.execPath, args, { env: NO_SETTINGS });
}

/** A project with a home and a cache of its own. */
export function npmProject({ env, url, login }, files) {
  const auth = login ? `${url.replace(/^https?:/, '')}/:_auth=${btoa(login)}\n` : '';
  const quiet = 'audit=false\nfund=false\nupdate-notifier=false\nfetch-retries=0\n';
  const cwd = folderOf({ ...files, '.npmrc': auth + quiet });
  return {
    cwd,
    env: { ...NO_SETTINGS, ...env, ...(url && { npm_config_registry: `${url}/` }), HOME: join(cwd, '.home') },
  };
}

function client(command, lockFile, [fresh, locked]) {
  return {
    lockIsPortable: true,
    async install(job, name, lock) {
      const manifest = JSON.stringify({ dependencies: { [name]: '*' } });
      const project = npmProject(job, { 'package.json': manifest, ...(lock && { [lockFile]: lock }) });
      const [program, ...args] = await command();
      await mustRun(program, [...args, ...(lock ? locked : fresh)], project);
      const read = (path) => readFileSync(join(project.cwd, path), 'utf8');
      return { version: JSON.parse(read(`node_modules/${name}/package.json`)).version, lock: read(lockFile) };
    },
  };
}

export const npm = {
  strategy: 'npm',
  path: '',
  start: (closed) => startVerdaccio({ closed }),
  nameOf: (word) => `@acme/${word}`,
  isFile: (path) => path.endsWith('.tgz'),
  /** Through the cache, as a job would. */
  publish: (_server, name, version, job) =>
    mustRun('npm', ['publish'], npmProject(job, { 'package.json': JSON.stringify({ name, version }) })),
  clients: {
    npm: client(async () => ['npm'], 'package-lock.json', [['install'], ['ci']]),
    pnpm: client(
      async () => [process.execPath, join(await npmPackage('pnpm', '10.34.10'), 'bin/pnpm.cjs')],
      'pnpm-lock.yaml',
      [
        ['install', '--no-frozen-lockfile'],
        ['install', '--frozen-lockfile'],
      ],
    ),
  },
};
