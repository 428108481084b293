/** What a GitHub or GitLab event means for the cache. */
import { CacheError } from '../../base/errors.ts';

/** Paths are at the origin, as in `acme/App`. */
export type Change =
  /** Refs have moved. With `pushed`, there are new objects that jobs are about to ask for. */
  | { readonly kind: 'refs'; readonly path: string; readonly pushed: boolean }
  /** These names no longer stand for what they did, or no longer for everyone. */
  | { readonly kind: 'names'; readonly paths: readonly string[] }
  | { readonly kind: 'none' };

const MAX_PATH_CHARACTERS = 4096;
const REPOSITORY_PATH = /^[^\s\p{Cc}/]+(\/[^\s\p{Cc}/]+)+$/u;
const DOT_SEGMENT = /(^|\/)\.\.?(\/|$)/;

function fieldOf(payload: unknown, name: string): string | undefined {
  const value = name.split('.').reduce((parent, key) => (parent as Record<string, unknown> | null)?.[key], payload);
  return typeof value === 'string' ? value : undefined;
}

function checked(path: string | undefined, name: string): string {
  if (path && path.length <= MAX_PATH_CHARACTERS && REPOSITORY_PATH.test(path) && !DOT_SEGMENT.test(path)) return path;
  throw new CacheError('bad-webhook', `the payload names no repository in ${name}`, { status: 400 });
}

function pathIn(payload: unknown, name: string): string {
  return checked(fieldOf(payload, name), name);
}

function githubRepositoryChange(payload: unknown): Change {
  const path = pathIn(payload, 'repository.full_name');
  const [owner, name] = path.split('/');
  switch (fieldOf(payload, 'action')) {
    case 'deleted':
    case 'privatized':
      return { kind: 'names', paths: [path] };
    case 'renamed': {
      const from = fieldOf(payload, 'changes.repository.name.from');
      return { kind: 'names', paths: [checked(from && `${owner}/${from}`, 'changes.repository.name.from'), path] };
    }
    case 'transferred': {
      const from =
        fieldOf(payload, 'changes.owner.from.organization.login') ?? fieldOf(payload, 'changes.owner.from.user.login');
      return { kind: 'names', paths: [checked(from && `${from}/${name}`, 'changes.owner.from'), path] };
    }
    // The default branch is the ref HEAD.
    case 'edited':
      return { kind: 'refs', path, pushed: false };
    default:
      return { kind: 'none' };
  }
}

export function githubChange(event: string, payload: unknown): Change {
  if (event === 'repository') return githubRepositoryChange(payload);
  // A wiki is a repository of its own, with no push event.
  if (event === 'gollum')
    return { kind: 'refs', path: `${pathIn(payload, 'repository.full_name')}.wiki`, pushed: true };
  // A pull request from a fork moves refs/pull/* with no push event.
  if (!['push', 'create', 'delete', 'pull_request', 'merge_group'].includes(event)) return { kind: 'none' };
  return { kind: 'refs', path: pathIn(payload, 'repository.full_name'), pushed: event === 'push' };
}

/** Project, group and system hooks differ in their header, and agree in these fields. */
export function gitlabChange(payload: unknown): Change {
  const event = fieldOf(payload, 'event_name') ?? fieldOf(payload, 'object_kind');
  switch (event) {
    case 'push':
    case 'tag_push':
    case 'repository_update':
    case 'merge_request':
      return { kind: 'refs', path: pathIn(payload, 'project.path_with_namespace'), pushed: event !== 'merge_request' };
    case 'wiki_page':
      return { kind: 'refs', path: pathIn(payload, 'wiki.path_with_namespace'), pushed: true };
    // It may be a new default branch.
    case 'project_update':
      return { kind: 'refs', path: pathIn(payload, 'path_with_namespace'), pushed: false };
    case 'project_destroy':
      return { kind: 'names', paths: [pathIn(payload, 'path_with_namespace')] };
    case 'project_rename':
    case 'project_transfer':
      return {
        kind: 'names',
        paths: [pathIn(payload, 'old_path_with_namespace'), pathIn(payload, 'path_with_namespace')],
      };
    default:
      return { kind: 'none' };
  }
}
