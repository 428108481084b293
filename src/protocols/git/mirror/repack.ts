import { readdir, rm } from 'node:fs/promises';
import { type BareRepository, COMMIT_GRAPH, PACK_FOLDER } from './bare-repository.ts';

/** `geometric` merges the small packs and keeps every object. `prune` keeps only what the refs reach, in one pack. */
export async function repack(repository: BareRepository, kind: 'geometric' | 'prune', empty: boolean): Promise<void> {
  // A git that was stopped leaves these behind.
  const leftovers = (await readdir(repository.path(PACK_FOLDER))).filter((name) => /^\.?tmp|\.lock$/.test(name));
  for (const name of leftovers) await rm(repository.path(PACK_FOLDER, name), { force: true });
  await rm(repository.path(`${COMMIT_GRAPH}.lock`), { force: true });

  // Git believes in any commit that the graph lists.
  if (kind === 'prune') await rm(repository.path(COMMIT_GRAPH), { force: true });
  if (empty) {
    for (const file of kind === 'prune' ? await repository.objectFiles() : []) await rm(repository.path(file));
    return;
  }
  const how = kind === 'prune' ? '-a' : '--geometric=2';
  await repository.run(['repack', '-q', '-d', '-n', how, '--write-midx', '--write-bitmap-index'], {
    config: { 'pack.writeReverseIndex': 'true', 'pack.preferBitmapTips': 'refs/heads' },
    background: true,
  });
  await repository.run(['commit-graph', 'write', '--reachable', '--no-progress'], { background: true });
}
