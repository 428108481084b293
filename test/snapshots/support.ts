import assert from 'node:assert/strict';
import { existsSync, readdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { pipeline } from 'node:stream/promises';
import { clone, git, stateOf } from '../support/git.ts';
import { open, startServer } from '../support/http.ts';
import { mustRun } from '../support/process.ts';
import { scratch } from '../support/scratch.ts';

export const RESTORED = /^cachew: restored a snapshot \([^)]+\)\n$/;
export const CAUGHT_UP = /^cachew: restored a snapshot \([^)]+\) and caught up\n$/;

export const snapshotPath = (name) => `/git/git.test/${name}/snapshot.tar.zst`;

/** Unpacks with the system's own zstd and tar, as Block's client does. */
export async function unpack(archive, cwd = scratch('unpacked')) {
  const file = join(scratch(), 'archive.tar.zst');
  writeFileSync(file, archive);
  await mustRun('zstd', ['-qd', file]);
  await mustRun('tar', ['-xpf', file.replace(/\.zst$/, '')], { cwd });
  return cwd;
}

/** A commit on top of HEAD that no branch has. */
export async function addPullRequest(repository) {
  const blob = await repository.git(['hash-object', '-w', '--stdin'], { input: 'only in a pull request\n' });
  const tree = await repository.git(['mktree'], { input: `100644 blob ${blob}\tpull.txt\n` });
  const commit = await repository.git(['commit-tree', '-m', 'pull', '-p', 'HEAD', tree]);
  await repository.git(['update-ref', 'refs/pull/1/head', commit]);
  await repository.publish();
  return { commit, blob };
}

/** Runs `cachew git restore` into a new directory that has a parent of its own. It waits for a snapshot, unless told. */
export async function restoreWith(
  machine,
  cacheUrl,
  name,
  flags = [],
  { url = undefined, wait = true, ...options } = {},
) {
  const parent = scratch('restore');
  const cwd = join(parent, 'clone');
  const args = [
    'git',
    'restore',
    '--url',
    cacheUrl,
    ...(wait ? ['--wait'] : []),
    ...flags,
    url ?? `https://git.test/${name}`,
    cwd,
  ];
  return { parent, cwd, ...(await machine.cachew(args, options)) };
}

async function visibleState(cwd) {
  const { refs, head } = await stateOf(cwd);
  const tracking = await git(['for-each-ref', '--format=%(refname) %(upstream)', 'refs/heads'], { cwd });
  const status = await git(['status', '--porcelain', '--ignored'], { cwd });
  return { refs, head, tracking, status, files: readdirSync(cwd).sort() };
}

/** HEAD, every ref and the work tree are those of a direct clone, and fsck passes. */
export async function assertLikeClone({ code, stderr, cwd }, says, directUrl, flags = [], options = {}) {
  assert.equal(code, 0, stderr);
  assert.match(stderr, says);
  const state = await visibleState(cwd);
  assert.equal(state.status, '');
  assert.deepEqual(state, await visibleState(await clone(directUrl, flags, options)));
}

export function assertNothingMade({ code, stderr, cwd }, says) {
  assert.equal(code, 1, stderr);
  assert.match(stderr, says);
  assert.equal(existsSync(cwd), false);
}

/** Stands between a client and the cache. `meddle(answer, response, incoming)` takes over the answers for snapshots. */
export async function startNetwork(cacheUrl) {
  const network = { meddle: undefined };
  const server = await startServer(async (incoming, response) => {
    const { method, headers } = incoming;
    const answer = await open(cacheUrl, incoming.url, { method, headers, body: incoming });
    if (network.meddle && incoming.url.includes('/snapshot.tar.zst')) {
      const body = Buffer.concat(await answer.toArray());
      return network.meddle({ status: answer.statusCode, headers: answer.headers, body }, response, incoming);
    }
    await pipeline(answer, response.writeHead(answer.statusCode, answer.headers));
  });
  return Object.assign(network, server);
}
