/**
 * After a fetch, git walks every object that no ref yet reaches, unless its own index-pack has shown the pack to be
 * connected. On a large repository that walk would be most of what is left of a clone, and the cache's index-pack has
 * shown the same thing.
 *
 * The walk also stops at the refs of an alternate object store. So the pack's tips are offered as those of an empty one,
 * and git walks only a top-up. Git has hung up on the helper by then, which is why the command that lists the tips
 * (git-config, "core.alternateRefsCommand") is also the one that takes all this away again.
 */
import { existsSync, mkdirSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { gitOutput } from '../transport/run.ts';

const STORE = 'cachew-tips';
const KEY = 'core.alternateRefsCommand';
/** Git adds the path of the store. One that the user has added since must not be taken for it. */
const COMMAND = `f() { ${[
  `case "$1" in */${STORE}) ;; *) return;; esac`,
  'cat "$1/tips"',
  `git config --file "$1/../config" --unset ${KEY}`,
  'rm -rf "$1/../objects/info/alternates" "$1"',
].join('; ')}; }; f`;

/**
 * `git clone --revision` makes no ref and so no walk, which would leave the store behind. Any other clone lists the
 * branches, and `git fetch` has made FETCH_HEAD by now.
 */
export function gitWillWalk(listRequest: string, gitDir: string): boolean {
  return /ref-prefix refs\/(heads\/)?\n/.test(listRequest) || existsSync(join(gitDir, 'FETCH_HEAD'));
}

/** The repository must have no alternates. It never fails: without it, git is only slower. */
export async function skipConnectivityCheck(tips: readonly string[], gitDir: string): Promise<void> {
  if (tips.length === 0) return;
  const store = join(gitDir, STORE);
  const info = join(gitDir, 'objects', 'info');
  try {
    for (const folder of [join(store, 'objects'), join(store, 'refs'), info]) mkdirSync(folder, { recursive: true });
    writeFileSync(join(store, 'tips'), tips.map((id) => `${id}\n`).join(''));
    await gitOutput(['config', '--local', KEY, COMMAND]);
    writeFileSync(join(info, 'alternates'), `../${STORE}/objects\n`, { flag: 'wx' });
  } catch {
    rmSync(store, { recursive: true, force: true });
  }
}
