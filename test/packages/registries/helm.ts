import { readdirSync, utimesSync } from 'node:fs';
import { join } from 'node:path';
import { mustRun } from '../../support/process.ts';
import { condaTool } from '../../support/tools.ts';
import { folderOf, NO_SETTINGS, nextSecond, startFileServer } from './common.ts';

async function runHelm(args, cwd, env = {}) {
  await mustRun(await condaTool('helm', 'kubernetes-helm=4.2.0'), args, {
    cwd,
    env: { ...NO_SETTINGS, ...env, HOME: cwd },
  });
}

async function install({ env, url = env.CACHEW_HELM_REPOSITORY, login }, name, version) {
  const cwd = folderOf();
  const [user, password] = login?.split(':') ?? [];
  await runHelm(['repo', 'add', 'own', url, ...(login ? ['--username', user, '--password', password] : [])], cwd, env);
  await runHelm(['pull', `own/${name}`, ...(version ? ['--version', version] : [])], cwd, env);
  const found = readdirSync(cwd)
    .find((file) => file.endsWith('.tgz'))
    .slice(name.length + 1, -4);
  return { version: found, lock: found };
}

export const helm = {
  strategy: 'helm',
  path: '/charts',
  hasFileHost: true,
  start: async (closed) => ({ ...(await startFileServer(closed)), closed }),
  nameOf: (word) => `acme-${word}`,
  isFile: (path) => path.endsWith('.tgz'),
  /** The open index has absolute links to the second host, and the closed one has relative links. */
  async publish({ root, closed }, name, version) {
    const [cwd, charts, second] = [
      folderOf({ 'chart/Chart.yaml': `apiVersion: v2\nname: ${name}\nversion: ${version}\n` }),
      join(root, 'charts'),
      nextSecond(),
    ];
    await runHelm(['package', 'chart', '--destination', charts], cwd);
    await runHelm(['repo', 'index', charts, ...(closed ? [] : ['--url', 'https://files.test/charts'])], cwd);
    utimesSync(join(charts, 'index.yaml'), second, second);
  },
  clients: { helm: { install } },
};
