/**
 * Makes an ordinary clone from a mirror. Its `.git` is written here and not by `git clone`, so it has no reflog, hook or
 * path of this machine, and its pack holds only what branches and tags reach.
 */
import { createHash } from 'node:crypto';
import { createWriteStream } from 'node:fs';
import { mkdir, open, stat, utimes, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { pipeline } from 'node:stream/promises';
import { setTimeout as sleep } from 'node:timers/promises';
import { CacheError } from '../../../base/errors.ts';
import { fileChunks } from '../../../base/file-chunks.ts';
import { formatBytes, KIB, SECOND_MS } from '../../../base/units.ts';
import { TrailerChecksum } from '../../../git/checksum.ts';
import { objectFormatOf } from '../../../git/object-format.ts';
import { PackGmac } from '../../../git/pack-gmac.ts';
import { BRANCH_PREFIX, isBranchOrTag, PACKED_REFS, packedRefLines, type Ref, TAG_PREFIX } from '../../../git/refs.ts';
import { type Layout, leadingMembers } from '../../../git/snapshot-format.ts';
import { trackingConfig } from '../../../git/tracking-config.ts';
import type { GitOptions, GitRunner } from '../git-runner.ts';
import type { MirrorLease } from '../mirror/lease.ts';
import { readRefs } from '../mirror/packed-refs.ts';
import { archiveOf } from './archive.ts';
import { leadingFrame } from './leading-frame.ts';
import { tooLargeForSnapshot, treeFiles } from './tree.ts';
import { verifySha256, verifyText, verifyTrailer, verifyWorkTree } from './verify.ts';

/** A `trunk` snapshot has the default branch and the tags, so no other branch that comes or goes can outdate it. */
export type SnapshotKind = 'full' | 'trunk';

export interface CloneOptions {
  readonly kind: SnapshotKind;
  readonly git: GitRunner;
  readonly lease: MirrorLease;
  /** What the clone's `origin` is. */
  readonly originUrl: string;
  /** The most that the checked-out files may take. */
  readonly limitBytes: number;
  readonly signal: AbortSignal;
}

/** Everything of a mirror that a clone shows. */
export interface CloneState {
  readonly commit: string;
  /** Without `refs/heads/`. */
  readonly branch: string;
  readonly digest: string;
}

/** The leading members are kept apart, so that tar does not add them again. */
const [LEADING, REST, CHECK] = ['snapshot-leading', 'snapshot', 'snapshot-check'];
const BLOCK_BYTES = 4 * KIB;
const FOLDERS = ['objects/pack', 'objects/info', 'refs/heads', 'refs/tags', 'refs/remotes/origin', 'info', 'hooks'];

/** Names have one character for each byte. */
async function* clonedRefs(lease: MirrorLease, kind: SnapshotKind): AsyncGenerator<Ref> {
  const trunk = Buffer.from(lease.head.target ?? '').toString('latin1');
  for await (const ref of readRefs(join(lease.directory, PACKED_REFS), 'latin1')) {
    if (kind === 'full' ? isBranchOrTag(ref) : ref.name === trunk || ref.name.startsWith(TAG_PREFIX)) yield ref;
  }
}

export async function stateOf(lease: MirrorLease, kind: SnapshotKind): Promise<CloneState> {
  const { id: commit, target } = lease.head;
  if (!commit || !target?.startsWith(BRANCH_PREFIX)) {
    throw new CacheError('no-branch', 'the repository gets no snapshot, since its HEAD is no branch with a commit', {
      status: 404,
    });
  }
  const hash = createHash('sha256').update(`${commit} ${target}\n`);
  for await (const { id, name } of clonedRefs(lease, kind)) hash.update(`${id} ${name}\n`);
  return { commit, branch: target.slice(BRANCH_PREFIX.length), digest: hash.digest('hex') };
}

function configOf({ lease, originUrl }: CloneOptions, branch: string): string {
  const sha1 = lease.objectFormat === 'sha1';
  return [
    `[core]\n\trepositoryformatversion = ${sha1 ? 0 : 1}\n\tfilemode = true\n\tbare = false\n\tlogallrefupdates = true`,
    // Unpacking keeps only a file's size and time, and with these two git asks no more of an unchanged file.
    '\tcheckstat = minimal\n\ttrustctime = false',
    ...(sha1 ? [] : [`[extensions]\n\tobjectformat = ${lease.objectFormat}`]),
    trackingConfig(originUrl, branch),
  ].join('\n');
}

async function checkSize({ git, lease, limitBytes, signal }: CloneOptions, commit: string): Promise<void> {
  let totalBytes = 0;
  for await (const files of treeFiles(git, commit, { cwd: lease.directory, env: { GIT_DIR: '.' }, signal })) {
    for (const { sizeBytes } of files) totalBytes += Math.max(sizeBytes, BLOCK_BYTES);
    if (totalBytes > limitBytes) throw tooLargeForSnapshot(`its files take over ${formatBytes(limitBytes)}`);
  }
}

/** Each path under `.git`, with its content. */
function textFilesOf(options: CloneOptions, branch: string): [string, string][] {
  return [
    ['config', configOf(options, branch)],
    ['HEAD', `ref: ${BRANCH_PREFIX}${branch}\n`],
    ['refs/remotes/origin/HEAD', `ref: refs/remotes/origin/${branch}\n`],
  ];
}

function inWorkTree({ lease, signal }: CloneOptions): GitOptions {
  return {
    cwd: join(lease.directory, REST),
    signal,
    env: { GIT_OBJECT_DIRECTORY: join(lease.directory, 'objects') },
    // A client may unpack this on a file system that takes other spellings for `.git`.
    config: { 'core.protectHFS': 'true', 'core.protectNTFS': 'true' },
  };
}

async function checkOut(options: CloneOptions, { commit, branch }: CloneState): Promise<void> {
  const gitDir = join(options.lease.directory, REST, '.git');
  for (const folder of FOLDERS) await mkdir(join(gitDir, folder), { recursive: true });
  for (const [path, text] of textFilesOf(options, branch)) await writeFile(join(gitDir, path), text);
  await options.git.run(['read-tree', '-u', '--reset', commit], inWorkTree(options));
}

async function verifyClone(options: CloneOptions, { commit, branch }: CloneState, layout: Layout): Promise<void> {
  const { git, lease, signal } = options;
  const [leading, gitDir] = [join(lease.directory, LEADING), join(lease.directory, REST, '.git')];
  const [pack, packIndex, refs] = leadingMembers(layout.packId);
  for (const [path, text] of textFilesOf(options, branch)) await verifyText(join(gitDir, path), text);
  for (const path of [join(leading, pack), join(leading, packIndex), join(gitDir, 'index')]) {
    await verifyTrailer(path, lease.objectFormat, signal);
  }
  await verifySha256(join(leading, refs), layout.refsSha256, signal);
  await verifyWorkTree(git, commit, inWorkTree(options), join(lease.directory, CHECK));
}

/** Clients check only the GMAC, so it is made of the very bytes that match git's own checksum. */
async function verifiedGmac(path: string, packId: string, signal: AbortSignal): Promise<string> {
  const [trailer, gmac] = [new TrailerChecksum(objectFormatOf(packId)), new PackGmac()];
  const file = await open(path);
  try {
    for await (const chunk of fileChunks(file, signal)) for (const sum of [trailer, gmac]) sum.update(chunk);
  } finally {
    await file.close();
  }
  if (trailer.verified() !== packId) throw new CacheError('bad-pack', "a snapshot's pack does not match its checksum");
  return gmac.digest();
}

async function writePack({ git, lease, kind, signal }: CloneOptions, { commit, branch }: CloneState): Promise<Layout> {
  const root = join(lease.directory, LEADING);
  const folder = join(root, 'objects/pack');
  await mkdir(folder, { recursive: true });
  async function* tips(): AsyncGenerator<Buffer> {
    yield Buffer.from(`${commit}\n`);
    for await (const { id } of clonedRefs(lease, kind)) yield Buffer.from(`${id}\n`);
  }
  async function* refLines(): AsyncGenerator<Buffer> {
    yield Buffer.from(`# pack-refs with: peeled fully-peeled \n${commit} ${BRANCH_PREFIX}${branch}\n`);
    for await (const ref of clonedRefs(lease, kind)) {
      const lines = packedRefLines({ ...ref, name: ref.name.replace(/^refs\/heads\//, 'refs/remotes/origin/') });
      if (ref.name !== `${BRANCH_PREFIX}HEAD`) yield Buffer.from(lines, 'latin1');
    }
  }
  const args = ['pack-objects', '-q', '--revs', '--delta-base-offset', join(folder, 'pack')];
  const packId = (await git.run(args, { cwd: lease.directory, env: { GIT_DIR: '.' }, input: tips(), signal })).trim();
  const members = leadingMembers(packId);
  const refsHash = createHash('sha256');
  async function* hashed(lines: AsyncIterable<Buffer>): AsyncGenerator<Buffer> {
    for await (const line of lines) {
      refsHash.update(line);
      yield line;
    }
  }
  await pipeline(hashed(refLines()), createWriteStream(join(root, members[2])));
  const sizes = await Promise.all(members.map(async (member) => (await stat(join(root, member))).size));
  const packGmac = await verifiedGmac(join(root, members[0]), packId, signal);
  return { packId, packGmac, sizes, refsSha256: refsHash.digest('hex') };
}

/** Git reads again every file that is as new as the index, and tar keeps whole seconds. */
async function outdateFiles(index: string): Promise<void> {
  const nextSecond = Math.floor((await stat(index)).mtimeMs / SECOND_MS) + 1;
  await sleep(Math.min(SECOND_MS, Math.max(0, nextSecond * SECOND_MS - Date.now())));
  await utimes(index, nextSecond, nextSecond);
}

/** Everything is made inside the lease's directory, so read the archive before the lease is released. */
export async function archiveClone(
  options: CloneOptions,
  state: CloneState,
): Promise<{ layout: Layout; archive: AsyncIterable<Buffer> }> {
  const { lease, signal } = options;
  await checkSize(options, state.commit);
  await checkOut(options, state);
  const layout = await writePack(options, state);
  await outdateFiles(join(lease.directory, REST, '.git/index'));
  async function* frames(): AsyncGenerator<Buffer> {
    yield* leadingFrame(join(lease.directory, LEADING), layout, signal);
    yield* archiveOf(join(lease.directory, REST), ['.'], signal);
    await verifyClone(options, state, layout);
  }
  return { layout, archive: frames() };
}
