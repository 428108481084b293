import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { strToU8, zipSync } from 'fflate';
import { findOnPath } from '../../../src/tools/programs.ts';
import { mustRun } from '../../support/process.ts';
import { pipPackage } from '../../support/tools.ts';
import { folderOf, HTPASSWD, NO_SETTINGS, startListener } from './common.ts';

const uvProgram = async () => join(await pipPackage('uv==0.13.15'), 'bin/uv');
const python = await mustRun(await findOnPath('python3'), ['-c', 'import sys; print(sys.executable)']);

export function wheelOf(name, version) {
  const stem = `${name.replaceAll('-', '_')}-${version}`;
  const metadata = `Metadata-Version: 2.1\nName: ${name}\nVersion: ${version}\n`;
  const info = {
    METADATA: metadata,
    WHEEL: 'Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any\n',
    RECORD: '',
  };
  const entries = Object.entries(info).map(([file, text]) => [`${stem}.dist-info/${file}`, strToU8(text)]);
  return { file: `${stem}-py3-none-any.whl`, metadata, bytes: Buffer.from(zipSync(Object.fromEntries(entries))) };
}

function project({ env, url, login }, files = {}) {
  const cwd = folderOf(files);
  const index = url && `${url.replace('//', login ? `//${login}@` : '//')}/`;
  const own = {
    HOME: cwd,
    PIP_CONFIG_FILE: '/dev/null',
    PIP_DISABLE_PIP_VERSION_CHECK: '1',
    PIP_NO_INPUT: '1',
    PIP_RETRIES: '0',
    UV_PYTHON: python,
    UV_PYTHON_DOWNLOADS: 'never',
    UV_HTTP_RETRIES: '0',
    ...(index && { PIP_INDEX_URL: index, UV_DEFAULT_INDEX: index }),
  };
  return { cwd, env: { ...NO_SETTINGS, ...env, ...own } };
}

const versionIn = (folder) =>
  readdirSync(folder, { recursive: true })
    .map((path) => /-([\d.]+)\.dist-info$/.exec(path)?.[1])
    .find(Boolean);

const pip = {
  lockIsPortable: true,
  async install(job, name, lock) {
    const options = project(job, { 'requirements.txt': lock ?? name });
    const args = ['install', '--no-compile', '--target', 'site', '--report', 'report.json', '-r', 'requirements.txt'];
    await mustRun(python, ['-m', 'pip', ...args], options);
    const [{ download_info: file }] = JSON.parse(readFileSync(join(options.cwd, 'report.json'), 'utf8')).install;
    const version = versionIn(join(options.cwd, 'site'));
    return { version, lock: `${name}==${version} --hash=${file.archive_info.hash.replace('=', ':')}\n` };
  },
};

const uv = {
  lockIsPortable: false,
  async install(job, name, lock) {
    const manifest = `[project]\nname = "app"\nversion = "1"\nrequires-python = ">=3.8"\ndependencies = ["${name}"]\n`;
    const options = project(job, { 'pyproject.toml': manifest, ...(lock && { 'uv.lock': lock }) });
    await mustRun(await uvProgram(), ['sync', ...(lock ? ['--frozen'] : [])], options);
    return {
      version: versionIn(join(options.cwd, '.venv/lib')),
      lock: readFileSync(join(options.cwd, 'uv.lock'), 'utf8'),
    };
  },
};

export const pypi = {
  strategy: 'pypi',
  path: '/simple',
  async start(closed) {
    const folder = folderOf({ htpasswd: HTPASSWD, 'packages/.keep': '' });
    const guard = ['-P', join(folder, 'htpasswd'), '-a', closed ? 'update,download,list' : 'update'];
    const args = (port) => [
      '-m',
      'pypiserver',
      'run',
      '-i',
      '127.0.0.1',
      '-p',
      String(port),
      '--disable-fallback',
      ...guard,
      join(folder, 'packages'),
    ];
    return startListener(python, args, { env: { PYTHONPATH: await pipPackage('pypiserver[passlib]==2.*') } });
  },
  nameOf: (word) => `acme-${word}`,
  isFile: (path) => path.endsWith('.whl'),
  /** Uploads go to the root, which only the proxy leads to under this label. */
  async publish(server, name, version, job) {
    const { file, bytes } = wheelOf(name, version);
    const url = job.url.startsWith('https:') ? new URL('/', job.url).href : server.url;
    const args = ['publish', '--publish-url', url, '--username', 'ann', '--password', 'pw', file];
    await mustRun(await uvProgram(), args, project(job, { [file]: bytes }));
  },
  clients: { pip, uv },
};
