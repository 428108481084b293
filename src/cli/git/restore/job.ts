import type { ClientOptions } from '../../client.ts';
import { type ConfigPairs, configEnvironment, type GitSettings } from '../transport/config.ts';
import type { UserGitOptions } from '../transport/run.ts';
import type { RestoreSource } from './source.ts';

export interface RestoreOptions extends ClientOptions {
  readonly ref?: string;
  readonly commit?: string;
  readonly wait?: boolean;
}

/** What every step of one restore needs. */
export interface Job {
  readonly source: RestoreSource;
  readonly options: RestoreOptions;
  readonly settings: GitSettings;
  /** The work tree. */
  readonly cwd: string;
  readonly signal: AbortSignal;
}

/** Where git fetches from: the cache, or else the origin. */
export interface Route {
  readonly url: string;
  readonly onCache: boolean;
  readonly config: ConfigPairs;
}

/** In a hook, these name another repository. */
export const NO_REPOSITORY: NodeJS.ProcessEnv = Object.fromEntries(
  [
    'DIR',
    'COMMON_DIR',
    'WORK_TREE',
    'INDEX_FILE',
    'OBJECT_DIRECTORY',
    'ALTERNATE_OBJECT_DIRECTORIES',
    'QUARANTINE_PATH',
    'SHALLOW_FILE',
    'GRAFT_FILE',
    'NAMESPACE',
    'PREFIX',
  ].map((name) => [`GIT_${name}`, undefined]),
);

export function gitOptions({ cwd, signal }: Job, config: ConfigPairs = []): UserGitOptions {
  return { cwd, signal, env: { ...NO_REPOSITORY, ...configEnvironment(config) } };
}
