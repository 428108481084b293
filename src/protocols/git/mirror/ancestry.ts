/** Questions about a mirror's history. */
import type { Mirror } from './mirror.ts';

/** Whether each of `ids` is a commit that one of `tips` reaches. Tips that the mirror lacks are left out. */
export function reachesCommits(mirror: Mirror, tips: readonly string[], ids: readonly string[]): Promise<boolean> {
  return mirror.use(async () => {
    if ((await resolveCommits(mirror, ids)).includes(undefined)) return false;
    const missing = new Set(await mirror.lookup.missing(tips));
    const input = [...ids, ...tips.flatMap((tip) => (missing.has(tip) ? [] : `^${tip}`))]
      .map((line) => `${line}\n`)
      .join('');
    return (await mirror.repository.run(['rev-list', '--max-count=1', '--stdin'], { input })) === '';
  });
}

/** The whole id of the commit that each name is, or `undefined`. A name may be the start of an id, but not a tag's. */
export async function resolveCommits(mirror: Mirror, names: readonly string[]): Promise<(string | undefined)[]> {
  if (names.length === 0) return [];
  const input = names.map((name) => `${name}\n`).join('');
  const output = await mirror.use(() =>
    mirror.repository.run(['cat-file', '--batch-check=%(objecttype) %(objectname)'], { input }),
  );
  const lines = output.split('\n');
  return names.map((_, index) => /^commit (\w+)$/.exec(lines[index] ?? '')?.[1]);
}
