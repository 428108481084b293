/** Fills the work tree of a clone that has none yet. Git does it, so git's own guards against a hostile tree hold. */
import { CacheError } from '../../../base/errors.ts';
import { isRefName } from '../../../git/refs.ts';
import { hasLfs, lfsUrlOf, pointLfsAt } from '../helper/lfs.ts';
import { GitSettings } from '../transport/config.ts';
import { HELPER_PREFIX } from '../transport/rewrites.ts';
import { gitOutput, runGit } from '../transport/run.ts';
import { gitOptions, type Job, type RestoreOptions, type Route } from './job.ts';

/** Upkeep would go on in the background, in a folder that is about to move. */
const FETCH = ['fetch', '-q', '--no-tags', '--no-recurse-submodules', '--no-auto-gc', '--stdin'];

interface Target {
  readonly commit: string;
  readonly branch?: string | undefined;
}

export function checkChoice({ ref, commit }: RestoreOptions): void {
  if (ref !== undefined && (ref.startsWith('-') || !isRefName(`refs/${Buffer.from(ref).toString('latin1')}`))) {
    throw new CacheError('bad-ref', '--ref takes the name of a branch, a tag or a ref, as in "main"');
  }
  if (commit !== undefined && !/^[0-9a-f]{4,64}$/i.test(commit)) {
    throw new CacheError('bad-commit', '--commit takes a commit id in hex');
  }
}

/** `wanted` are ids or refs. No ref is changed. */
export async function fetchObjects(
  job: Job,
  route: Route,
  wanted: readonly string[],
  ...flags: string[]
): Promise<void> {
  const input = wanted.map((each) => `${each}\n`).join('');
  await gitOutput([...FETCH, ...flags, '--', route.url], { ...gitOptions(job, route.config), input });
}

async function commitOf(job: Job, revision: string): Promise<string | undefined> {
  const { code, stdout } = await runGit(['rev-parse', '-q', '--verify', `${revision}^{commit}`], gitOptions(job));
  return code === 0 ? stdout.trim() : undefined;
}

/** What no branch or tag reaches, such as a pull request. */
async function fetchCommit(job: Job, route: Route, wanted: string): Promise<string | undefined> {
  await fetchObjects(job, route, [wanted]).catch((error) => {
    job.signal.throwIfAborted();
    throw new CacheError('no-such-revision', `cannot get ${wanted} from the origin: ${error.message}`);
  });
  return commitOf(job, 'FETCH_HEAD');
}

/** A branch comes before a tag of the same name, as in `git clone --branch`. */
async function findRef(job: Job, route: Route, ref: string): Promise<Target> {
  const [, kind, name = ''] = /^(?:refs\/(heads|tags)\/)?(.*)$/s.exec(ref) ?? [];
  const tip = kind === 'tags' ? undefined : await commitOf(job, `refs/remotes/origin/${name}`);
  if (tip) return { commit: tip, branch: name };
  const tagged = kind === 'heads' ? undefined : await commitOf(job, `refs/tags/${name}`);
  const commit = tagged ?? (!kind && ref.startsWith('refs/') ? await fetchCommit(job, route, ref) : undefined);
  if (commit) return { commit };
  throw new CacheError('no-such-revision', `the origin has no branch or tag ${ref} that leads to a commit`);
}

async function findCommit(job: Job, route: Route, id: string): Promise<string> {
  const whole = id.length === 40 || id.length === 64;
  const commit = (await commitOf(job, id)) ?? (whole ? await fetchCommit(job, route, id) : undefined);
  // Git would also take a ref of that name, or a tag's id.
  if (commit?.startsWith(id)) return commit;
  throw new CacheError('no-such-revision', `${id} names no commit of the repository, or more than one`);
}

async function findTarget(job: Job, route: Route): Promise<Target | undefined> {
  const { ref, commit } = job.options;
  const named = ref === undefined || ref === 'HEAD' ? undefined : await findRef(job, route, ref);
  return commit === undefined ? named : { ...named, commit: await findCommit(job, route, commit.toLowerCase()) };
}

/** Leaves the one local branch that `git clone --branch` would, or none. */
async function moveHead(job: Job, { commit, branch }: Target): Promise<void> {
  const options = gitOptions(job);
  const old = (await runGit(['symbolic-ref', '-q', 'HEAD'], options)).stdout.trim();
  await gitOutput(['update-ref', '--no-deref', 'HEAD', commit], options);
  // There is none if the origin's HEAD is unborn or detached.
  if (old) await runGit(['branch', '-q', '-D', '--', old.slice('refs/heads/'.length)], options);
  if (branch === undefined) return;
  await gitOutput(['update-ref', `refs/heads/${branch}`, commit], options);
  await gitOutput(['symbolic-ref', 'HEAD', `refs/heads/${branch}`], options);
  await gitOutput(['config', `branch.${branch}.remote`, 'origin'], options);
  await gitOutput(['config', `branch.${branch}.merge`, `refs/heads/${branch}`], options);
}

/** After `cachew git setup --helper`, LFS needs what the helper would have told it during a clone. */
async function prepareLfs(job: Job): Promise<void> {
  const options = gitOptions(job);
  const url = await gitOutput(['remote', 'get-url', 'origin'], options);
  if (!url.startsWith(HELPER_PREFIX)) return;
  await pointLfsAt('origin', url.slice(HELPER_PREFIX.length), await GitSettings.read(options), options);
}

export async function checkOut(job: Job, route: Route): Promise<void> {
  const { settings } = job;
  const target = await findTarget(job, route);
  if (target) await moveHead(job, target);
  const config = [...route.config];
  if (settings.get('checkout', 'workers') === undefined) config.push(['checkout.workers', '0']);
  if (hasLfs(settings) && route.onCache) config.push(['remote.origin.lfsurl', lfsUrlOf(route.url)]);
  if (settings.entries.some(({ subsection }) => subsection?.startsWith(HELPER_PREFIX)) && hasLfs(settings)) {
    await prepareLfs(job);
  }
  try {
    await gitOutput(['checkout', '-q', '-f', '--no-recurse-submodules'], gitOptions(job, config));
  } catch (error) {
    // A repository with no commit on its HEAD has nothing to check out.
    if (await commitOf(job, 'HEAD')) throw error;
  }
}
