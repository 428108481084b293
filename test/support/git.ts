import assert from 'node:assert/strict';
import { existsSync, mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { DELIMITER, FLUSH, pktLine } from '../../src/git/pkt-line.ts';
import { mustRun, run } from './process.ts';
import { scratch } from './scratch.ts';

/** Keeps git from this machine's config, and from asking questions. */
export const GIT_ENV = {
  GIT_CONFIG_GLOBAL: '/dev/null',
  GIT_CONFIG_NOSYSTEM: '1',
  GIT_TERMINAL_PROMPT: '0',
  GIT_AUTHOR_NAME: 'test',
  GIT_AUTHOR_EMAIL: 'test@example.test',
  GIT_COMMITTER_NAME: 'test',
  GIT_COMMITTER_EMAIL: 'test@example.test',
  LC_ALL: 'C',
};

function invoke(runner, args, { config = {}, env = {}, binary = 'git', ...options }) {
  const settings = Object.entries({ 'maintenance.auto': false, 'gc.auto': 0, 'init.defaultBranch': 'main', ...config });
  const flags = settings.flatMap(([name, value]) => ['-c', `${name}=${value}`]);
  return runner(binary, [...flags, ...args], { ...options, env: { ...GIT_ENV, ...env } });
}

/** Gives the output, or throws. Options: `cwd`, `config`, `env`, `input`, `binary`. */
export const git = (args, options = {}) => invoke(mustRun, args, options);
export const tryGit = (args, options = {}) => invoke(run, args, options);

export async function clone(url, flags = [], options = {}) {
  const directory = scratch('clone');
  await git(['clone', '-q', ...flags, url, directory], options);
  return directory;
}

/** All that a fetch decides: refs, HEAD, the shallow boundary and every object. It also runs fsck. */
export async function stateOf(cwd, binary = undefined) {
  await git(['fsck', '--full', '--no-dangling'], { cwd, binary });
  const shallowFile = join(cwd, await git(['rev-parse', '--git-path', 'shallow'], { cwd, binary }));
  return {
    refs: await git(['for-each-ref', '--format=%(refname) %(objectname) %(symref)'], { cwd, binary }),
    head: (await tryGit(['rev-parse', 'HEAD', '--symbolic-full-name', 'HEAD'], { cwd, binary })).stdout,
    shallow: existsSync(shallowFile) ? readFileSync(shallowFile, 'utf8').split('\n').sort() : [],
    objects: await git(['cat-file', '--batch-all-objects', '--batch-check=%(objectname)'], { cwd, binary }),
  };
}

export async function assertSameRepository(actual, expected, binary = undefined) {
  assert.deepEqual(await stateOf(actual, binary), await stateOf(expected, binary));
}

/** A bare repository, and a work tree that commits to it without HTTP. */
export async function createRepository(path, { commits = 3, objectFormat = 'sha1' } = {}) {
  const work = scratch('work');
  await git(['init', '-q', '--bare', `--object-format=${objectFormat}`, path]);
  await git(['init', '-q', `--object-format=${objectFormat}`, work]);
  let count = 0;
  const repository = {
    path,
    work,
    git: (args, options = {}) => git(args, { cwd: work, ...options }),
    /** Makes the bare repository equal to the work tree's. */
    publish: () => repository.git(['push', '-q', '--mirror', path]),
    /** Commits are a day apart, from the start of 2020. Gives the new commit's id. */
    async commit(files = { [`file-${count}.txt`]: `${path} ${count}\n` }, { publish = true } = {}) {
      for (const [name, content] of Object.entries(files)) {
        mkdirSync(dirname(join(work, name)), { recursive: true });
        writeFileSync(join(work, name), content);
      }
      const date = `${1_577_836_800 + 86_400 * count++} +0000`;
      await repository.git(['add', '-A']);
      await repository.git(['commit', '-q', '--allow-empty', '-m', `commit ${count}`], {
        env: { GIT_AUTHOR_DATE: date, GIT_COMMITTER_DATE: date },
      });
      if (publish) await repository.publish();
      return repository.head();
    },
    async tag(name, target = 'HEAD') {
      await repository.git(['tag', '-f', '-a', '-m', name, name, target]);
      await repository.publish();
    },
    head: () => repository.git(['rev-parse', 'HEAD']),
  };
  for (let index = 1; index <= commits; index++) await repository.commit(undefined, { publish: index === commits });
  return repository;
}

export function v2Body(command, lines, capabilities = []) {
  const packets = (texts) => texts.map((text) => pktLine(`${text}\n`)).join('');
  return Buffer.from(packets([`command=${command}`, ...capabilities]) + DELIMITER + packets(lines) + FLUSH);
}

/** The options of `request` for one v2 POST to `git-upload-pack`. */
export function uploadPackPost(body, headers = {}) {
  return {
    method: 'POST',
    body,
    headers: { 'content-type': 'application/x-git-upload-pack-request', 'git-protocol': 'version=2', ...headers },
  };
}

export const fetchPost = (lines, headers = {}) => uploadPackPost(v2Body('fetch', [...lines, 'done']), headers);
