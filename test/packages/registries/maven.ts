import { readdirSync, utimesSync } from 'node:fs';
import { join } from 'node:path';
import { strToU8, zipSync } from 'fflate';
import { runInstaller } from '../../../src/tools/programs.ts';
import { mustRun } from '../../support/process.ts';
import { debianTool, installOnce } from '../../support/tools.ts';
import { folderOf, NO_SETTINGS, nextSecond, startFileServer } from './common.ts';

const DEPLOY = 'org.apache.maven.plugins:maven-deploy-plugin:3.1.1:deploy-file';
const QUICK_START = '-XX:TieredStopAtLevel=1 -Xshare:auto';

function deployArgs(repository, root, coordinates, version) {
  const [group, artifact] = coordinates.split(':');
  const jar = join(folderOf({ 'a.jar': zipSync({ 'about.txt': strToU8(`${coordinates}:${version}`) }) }), 'a.jar');
  const properties = {
    file: jar,
    url: `file://${root}`,
    groupId: group,
    artifactId: artifact,
    version,
    'maven.repo.local': repository,
  };
  return ['-B', '-q', DEPLOY, ...Object.entries(properties).map(([name, value]) => `-D${name}=${value}`)];
}

async function publish({ root }, coordinates, version) {
  const mvn = await debianTool('mvn', 'maven');
  const plugins = await installOnce('maven-deploy-plugin', (folder) =>
    runInstaller(mvn, deployArgs(folder, folderOf(), 'a:a', '1')),
  );
  const args = deployArgs(plugins, root, coordinates, version);
  await mustRun(mvn, args, { cwd: folderOf(), env: { MAVEN_OPTS: QUICK_START } });
  const [folder, second] = [join(root, ...coordinates.split(/[.:]/)), nextSecond()];
  for (const file of readdirSync(folder)) utimesSync(join(folder, file), second, second);
}

/** A build extension is resolved like any dependency, and needs no plugin. With no version, it is the latest. */
async function install({ env, url, login }, coordinates, version) {
  const [group, artifact] = coordinates.split(':');
  const extension = `<groupId>${group}</groupId><artifactId>${artifact}</artifactId>${version ? `<version>${version}</version>` : ''}`;
  const [user, password] = login?.split(':') ?? [];
  const server = login
    ? `<servers><server><id>own</id><username>${user}</username><password>${password}</password></server></servers>`
    : '';
  const mirror = url
    ? `<mirrors><mirror><id>own</id><mirrorOf>central</mirrorOf><url>${url}</url></mirror></mirrors>`
    : '';
  const cwd = folderOf({
    'settings.xml': `<settings>${server}${mirror}</settings>`,
    'pom.xml': `<project><modelVersion>4.0.0</modelVersion><groupId>app</groupId><artifactId>app</artifactId><version>1</version>
      <packaging>pom</packaging><build><extensions><extension>${extension}</extension></extensions></build></project>`,
  });
  const args = [
    ...(env.MAVEN_ARGS?.split(' ') ?? []),
    '-B',
    '--strict-checksums',
    '-s',
    'settings.xml',
    `-Dmaven.repo.local=${cwd}/m2`,
    'validate',
  ];
  const own = { MAVEN_ARGS: undefined, MAVEN_OPTS: `${env.MAVEN_OPTS ?? ''} ${QUICK_START}` };
  await mustRun(await debianTool('mvn', 'maven'), args, { cwd, env: { ...NO_SETTINGS, ...env, ...own } });
  const files = readdirSync(join(cwd, 'm2', ...coordinates.split(/[.:]/)), { recursive: true });
  const found = files.find((file) => file.endsWith('.jar')).split('/')[0];
  return { version: found, lock: found };
}

export const maven = {
  strategy: 'maven',
  path: '/maven2',
  async start(closed) {
    const server = await startFileServer(closed);
    const repository = { ...server, root: join(server.root, 'maven2') };
    // Maven before 3.9 adds this to every extension.
    await publish(repository, 'org.codehaus.plexus:plexus-utils', '1.1');
    return repository;
  },
  nameOf: (word) => `com.acme:${word}`,
  isFile: (path) => path.endsWith('.jar'),
  publish,
  clients: { mvn: { install } },
};
