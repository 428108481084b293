import { mkdirSync, readdirSync, readFileSync, utimesSync } from 'node:fs';
import { join } from 'node:path';
import { mustRun } from '../../support/process.ts';
import { debianTool } from '../../support/tools.ts';
import { hashOf } from '../support.ts';
import { folderOf, NO_SETTINGS, nextSecond, startFileServer } from './common.ts';

const LISTS = 'main/binary-amd64';

export async function buildDeb(folder, name, version) {
  const control = `Package: ${name}\nVersion: ${version}\nArchitecture: all\nMaintainer: Tests <tests@example.com>\nDescription: none\n`;
  mkdirSync(folder, { recursive: true });
  await mustRun(await debianTool('dpkg-deb', 'dpkg'), ['--build', folderOf({ 'DEBIAN/control': control }), folder]);
}

export async function scanPackages(cwd, folder) {
  return `${await mustRun(await debianTool('dpkg-scanpackages', 'dpkg-dev'), ['--multiversion', folder], { cwd })}\n`;
}

/** As Debian lays it out: the list is xz, and is fetched by its hash. */
async function publish({ root }, name, version) {
  const repository = join(root, 'debian');
  await buildDeb(join(repository, 'pool'), name, version);
  const suite = folderOf(
    { [`${LISTS}/Packages`]: await scanPackages(repository, 'pool') },
    join(repository, 'dists/stable'),
  );
  await mustRun(await debianTool('xz', 'xz-utils'), ['-0', '--keep', '--force', join(suite, LISTS, 'Packages')]);
  const rows = ['Packages', 'Packages.xz'].map((file) => {
    const bytes = readFileSync(join(suite, LISTS, file));
    folderOf({ [`${LISTS}/by-hash/SHA256/${hashOf('sha256', bytes)}`]: bytes }, suite);
    return ` ${hashOf('sha256', bytes)} ${bytes.length} ${LISTS}/${file}\n`;
  });
  const second = nextSecond();
  const fields = `Suite: stable\nDate: ${new Date(second * 1000).toUTCString()}\nComponents: main\nArchitectures: amd64\nAcquire-By-Hash: yes`;
  folderOf({ Release: `${fields}\nSHA256:\n${rows.join('')}` }, suite);
  utimesSync(join(suite, 'Release'), second, second);
}

/** apt with a root of its own, so that it reads none of this machine's sources and changes nothing here. */
async function install({ env, url = env.CACHEW_APT_REPOSITORY, login, suite = 'stable main' }, name, version) {
  const [user, password] = login?.split(':') ?? [];
  const empty = [
    'etc/apt/apt.conf.d',
    'etc/apt/preferences.d',
    'var/lib/apt/lists/partial',
    'var/cache/apt/archives/partial',
  ];
  const cwd = folderOf({
    ...Object.fromEntries(empty.map((folder) => [`${folder}/.keep`, ''])),
    'etc/apt/sources.list': `deb [trusted=yes arch=amd64] ${url} ${suite}\n`,
    'etc/apt/auth.conf': login ? `machine ${url} login ${user} password ${password}\n` : '',
    status: '',
  });
  const config = `${env.APT_CONFIG ? `#include "${env.APT_CONFIG}";` : ''}
    Dir "${cwd}"; Dir::State::status "${cwd}/status"; APT::Architecture "amd64"; APT::Sandbox::User "";
    APT::Update::Error-Mode "any"; Acquire::Retries "0"; Acquire::Languages "none";`;
  const options = {
    cwd,
    env: { ...NO_SETTINGS, ...env, APT_CONFIG: join(folderOf({ 'apt.conf': config }, cwd), 'apt.conf') },
  };
  const aptGet = await debianTool('apt-get', 'apt');
  await mustRun(aptGet, ['update'], options);
  await mustRun(aptGet, ['download', version ? `${name}=${version}` : name], options);
  const found = readdirSync(cwd)
    .find((file) => file.endsWith('.deb'))
    .split('_')[1];
  return { version: found, lock: found };
}

export const apt = {
  strategy: 'apt',
  path: '/debian',
  start: startFileServer,
  nameOf: (word) => `acme-${word}++`,
  isFile: (path) => path.endsWith('.deb'),
  publish,
  clients: { 'apt-get': { install } },
};
