/**
 * Makes a clone from a snapshot's pack and the origin's refs.
 *
 * Nothing but objects is taken from the snapshot. The config and hooks come from the user's own `git init`, the refs from
 * the origin, and the work tree from `git checkout`. So the result is current however old the snapshot is, and an archive
 * has no way to name a path or a command.
 */
import { appendFileSync, mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { CacheError } from '../../../base/errors.ts';
import { objectFormatOf } from '../../../git/object-format.ts';
import { BRANCH_PREFIX, PACKED_REFS, packedRefLines, type Ref, SORTED_HEADER } from '../../../git/refs.ts';
import { trackingConfig } from '../../../git/tracking-config.ts';
import { gitOutput } from '../transport/run.ts';
import { checkOut, fetchObjects } from './checkout.ts';
import { badSnapshot, type SnapshotDownload } from './download.ts';
import { gitOptions, type Job, type Route } from './job.ts';
import type { OriginRefs } from './listing.ts';
import { Members } from './members.ts';

/** Waits for all, so that nothing still writes when a failure is cleaned up. The earliest in the list is the cause. */
async function allOf(work: readonly unknown[]): Promise<void> {
  for (const result of await Promise.allSettled(work)) if (result.status === 'rejected') throw result.reason;
}

async function receive(download: SnapshotDownload, members: Members, signal: AbortSignal): Promise<void> {
  // The bar's library takes a noticeable time to load.
  const bar = process.stderr.isTTY ? await import('../../progress.ts') : undefined;
  const progress = bar?.startProgress('Receiving a snapshot', download.sizeBytes);
  const sink = (chunk: Buffer, offset: number): void => {
    members.write(chunk, offset);
    progress?.add(chunk.length);
  };
  await download.run(sink, signal).finally(() => progress?.stop());
}

function writeRefs(gitDir: string, refs: readonly Ref[]): void {
  const lines = refs.toSorted((left, right) => (left.name < right.name ? -1 : 1)).map(packedRefLines);
  writeFileSync(join(gitDir, PACKED_REFS), SORTED_HEADER + lines.join(''), 'latin1');
}

/** Gives whether it had to fetch. */
async function catchUp(job: Job, route: Route, tips: ReadonlySet<string>, origin: OriginRefs): Promise<boolean> {
  const gitDir = join(job.cwd, '.git');
  const { id, target } = origin.head;
  if (!id || !target?.startsWith(BRANCH_PREFIX)) {
    throw new CacheError('no-branch', "the origin's HEAD is no branch with a commit");
  }
  const missing = [...new Set([id, ...origin.refs.map((ref) => ref.id)])].filter((each) => !tips.has(each));
  if (missing.length > 0) {
    // For as long as the fetch lasts, these tell git what it has.
    writeRefs(
      gitDir,
      [...tips].map((tip) => ({ id: tip, name: `refs/snapshot/${tip}` })),
    );
    await fetchObjects(job, route, missing, '--no-write-fetch-head');
  }
  const remote = (name: string): string => name.replace(/^refs\/heads\//, 'refs/remotes/origin/');
  const cloned = origin.refs.filter(({ name }) => name !== `${BRANCH_PREFIX}HEAD`);
  writeRefs(gitDir, [{ id, name: target }, ...cloned.map((ref) => ({ ...ref, name: remote(ref.name) }))]);
  mkdirSync(join(gitDir, 'refs/remotes/origin'), { recursive: true });
  writeFileSync(join(gitDir, 'refs/remotes/origin/HEAD'), `ref: ${remote(target)}\n`, 'latin1');
  writeFileSync(join(gitDir, 'HEAD'), `ref: ${target}\n`, 'latin1');
  const url = Buffer.from(job.source.remoteUrl).toString('latin1');
  appendFileSync(join(gitDir, 'config'), trackingConfig(url, target.slice(BRANCH_PREFIX.length)), 'latin1');
  return missing.length > 0;
}

/** Gives whether the snapshot was behind. `route` is asked once the cache has accepted a login. */
export async function cloneFromSnapshot(
  job: Job,
  download: SnapshotDownload,
  listing: Promise<OriginRefs>,
  route: () => Route,
): Promise<boolean> {
  const { signal, settings } = job;
  const format = objectFormatOf(download.layout.packId);
  const members = new Members(join(job.cwd, '.git'), download.layout, settings.syncsPacks);
  try {
    const options = gitOptions(job);
    const env = { ...options.env, GIT_DEFAULT_REF_FORMAT: 'files' };
    await allOf([
      receive(download, members, signal),
      gitOutput(['init', '-q', `--object-format=${format}`], { ...options, env }),
    ]);
    const origin = await listing;
    if (origin.objectFormat !== format) throw badSnapshot("has another object format than the origin's");
    let behind = false;
    const finish = async (): Promise<void> => {
      behind = await catchUp(job, route(), members.tips(), origin);
      await checkOut(job, route());
    };
    // Git checks out while the pack is verified. Nothing leaves the staging folder unless both succeed.
    const finishing = finish();
    await allOf([members.verify(signal), members.sync(), finishing]);
    return behind;
  } finally {
    await members.close();
  }
}
