/** Where `lend = true` has the cache read with the operator's login, so that no origin checks the caller. */
import { matchesPattern } from '../base/pattern.ts';
import type { DownloadConfig } from './blocks/downloads.ts';
import type { OriginConfig } from './blocks/origin.ts';

export interface LendingSubject {
  readonly protocol: string;
  readonly repository: string | undefined;
  readonly action: 'read' | 'write';
  readonly segments: readonly string[];
  readonly query: string;
}

/** A fetch's URL with an odd method counts as a write, and yet an origin may answer it as a fetch. */
function mayRead({ action, segments, query }: LendingSubject): boolean {
  return action === 'read' || segments.at(-1) === 'git-upload-pack' || query === 'service=git-upload-pack';
}

export class Lending {
  /** The protocols of the strategies that lend a login of their own. */
  readonly #protocols: readonly string[];
  /** Patterns for `host/path`. */
  readonly #repositories: readonly string[];

  constructor(config: DownloadConfig & { readonly origins: readonly OriginConfig[] }) {
    this.#protocols = config.downloads.filter(({ lends }) => lends).map(({ strategy }) => strategy);
    this.#repositories = config.origins.flatMap(({ name, credentials, githubApp }) =>
      [...credentials, ...githubApp].flatMap(({ lend, repositories }) =>
        lend ? repositories.map((pattern) => `${name}/${pattern}`) : [],
      ),
    );
  }

  get inUse(): boolean {
    return this.#protocols.length + this.#repositories.length > 0;
  }

  /** Whatever login the caller brings, since only a protocol can tell whether that one would be used in its place. */
  covers(subject: LendingSubject): boolean {
    const { protocol, repository } = subject;
    if (repository === undefined || !mayRead(subject)) return false;
    // A checksum database goes by its own host's name, but is read with the login of the module proxy.
    if (protocol === 'gomod' && !repository.includes('/')) return this.#repositories.length > 0;
    return this.#protocols.includes(protocol) || this.#repositories.some((each) => matchesPattern(each, repository));
  }
}
