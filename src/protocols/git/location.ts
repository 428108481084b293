import { CacheError } from '../../base/errors.ts';
import { foldRepositoryPath } from '../../base/pattern.ts';
import type { CacheRequest } from '../../engine/request.ts';
import type { Origin, Origins } from '../../origin/origins.ts';
import { decodeSegment } from '../router.ts';

/** The repository that a request is about, however its URL was spelt. */
export interface RepositoryLocation {
  readonly origin: Origin;
  /** What stands for the origin in the client's URL: `/github`, `/git/github.com`, or nothing in place. */
  readonly prefix: string;
  /** At the origin, exactly as sent: `/acme/App.git`. */
  readonly path: string;
  /** Folded: `github.com/acme/app`. */
  readonly name: string;
  /** The rest of the path as sent, without its first slash: `info/refs`. */
  readonly endpoint: string;
}

/** The origin that a request's first segments name, and how many segments that took. */
function locateOrigin({ segments, inPlace }: CacheRequest, origins: Origins): [Origin, number] | undefined {
  if (inPlace) return [inPlace, 0];
  const [first = '', host = ''] = segments;
  if (first !== 'git') {
    const aliased = origins.byAlias(first);
    return aliased && [aliased, 1];
  }
  const origin = origins.byHost(host);
  if (!origin) throw new CacheError('bad-host', 'a git URL must look like /git/{host}/{repo}', { status: 400 });
  return [origin, 2];
}

/**
 * `endpoint` finds where the repository's path ends, and must match from a slash. It is tried on the decoded path with
 * slashes merged, so that no odd spelling hides a repository from the policy; the router then refuses those spellings.
 */
export function locateRepository(
  request: CacheRequest,
  origins: Origins,
  endpoint: RegExp,
): RepositoryLocation | undefined {
  const [origin, used = 0] = locateOrigin(request, origins) ?? [];
  if (!origin) return undefined;
  const decoded = `/${request.segments.slice(used).join('/')}`.replace(/;[^/]*/g, '').replace(/[/\\]+/g, '/');
  const found = endpoint.exec(decoded);
  if (!found) return undefined;
  const repositoryPath = decoded.slice(0, found.index);
  const raw = request.path.split('/');
  const end = used + repositoryPath.split('/').length;
  return {
    origin,
    prefix: raw.slice(0, used + 1).join('/'),
    path: ['', ...raw.slice(used + 1, end)].join('/'),
    name: foldRepositoryPath(`${origin.name}${repositoryPath}`),
    endpoint: raw.slice(end).join('/'),
  };
}

/** The repository that a URL at its origin names, as an operator would write it. */
export function repositoryAt(
  origins: Origins,
  url: URL,
): Pick<RepositoryLocation, 'origin' | 'path' | 'name'> | undefined {
  const found = origins.locate(url);
  const decoded = found?.path.split('/').map(decodeSegment).join('/');
  return found && { ...found, name: foldRepositoryPath(`${found.origin.name}${decoded}`) };
}
