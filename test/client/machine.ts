import { mkdirSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs';
import { delimiter, dirname, join } from 'node:path';
import { packagedFile } from '../../src/base/package.ts';
import { git, tryGit } from '../support/git.ts';
import { cachew } from '../support/process.ts';
import { scratch } from '../support/scratch.ts';

const CLOSED_PORT = 1;

/**
 * A CI runner with its own home, system config and PATH. It has no SSH, and every host but loopback is behind a proxy
 * that does not answer, so a URL that git fails to rewrite goes nowhere.
 */
export function createMachine({ binary = undefined, helperOnPath = true } = {}) {
  const root = scratch('machine');
  const [home, bin] = ['home', 'bin'].map((name) => join(root, name));
  for (const folder of [home, bin]) mkdirSync(folder);
  if (helperOnPath) symlinkSync(packagedFile('dist/bin/git-remote-cachew.cjs'), join(bin, 'git-remote-cachew'));
  if (binary) symlinkSync(binary, join(bin, 'git'));
  const files = { global: join(home, '.gitconfig'), system: join(root, 'gitconfig') };
  for (const file of Object.values(files)) writeFileSync(file, '');
  const env = {
    HOME: home,
    XDG_CONFIG_HOME: join(home, '.config'),
    GIT_CONFIG_GLOBAL: undefined,
    GIT_CONFIG_NOSYSTEM: undefined,
    GIT_CONFIG_SYSTEM: files.system,
    GIT_TERMINAL_PROMPT: '0',
    // Node 20 parses the whole file at every start, which the benchmarks would count.
    NODE_EXTRA_CA_CERTS: undefined,
    GIT_SSH_COMMAND: 'echo "tried ssh" >&2; false',
    https_proxy: `http://127.0.0.1:${CLOSED_PORT}`,
    no_proxy: '127.0.0.1,localhost',
    PATH: [bin, dirname(process.execPath), process.env.PATH].join(delimiter),
  };
  const here = (options) => ({ cwd: root, ...options, env: { ...env, ...options.env } });
  const machine = {
    root,
    home,
    env,
    files,
    config: (scope = 'global') => readFileSync(files[scope], 'utf8'),
    git: (args, options = {}) => git(args, here(options)),
    tryGit: (args, options = {}) => tryGit(args, here(options)),
    cachew: (args, options = {}) => cachew(args, here(options)),
    async setUp(cacheUrl, ...flags) {
      const result = await machine.cachew(['git', 'setup', '--url', cacheUrl, ...flags]);
      if (result.code !== 0) throw new Error(result.stderr);
      return machine;
    },
    /** Gives the directory and what git said, or throws. */
    async clone(url, flags = [], options = {}) {
      const cwd = scratch('clone');
      const { code, stderr } = await machine.tryGit(['clone', ...flags, url, cwd], options);
      if (code !== 0) throw new Error(`git clone ended with ${code}\n${stderr}`);
      return { cwd, stderr };
    },
  };
  return machine;
}

/** Commits a submodule's entry without cloning it. */
export async function addSubmodule(repository, path, url, commit) {
  await repository.git(['config', '-f', '.gitmodules', `submodule.${path}.path`, path]);
  await repository.git(['config', '-f', '.gitmodules', `submodule.${path}.url`, url]);
  mkdirSync(join(repository.work, path));
  await repository.git(['update-index', '--add', '--cacheinfo', `160000,${commit},${path}`]);
  return repository.commit({});
}
