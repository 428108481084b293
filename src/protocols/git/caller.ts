import type { RepositorySettings } from '../../config/blocks/git.ts';
import type { Access } from '../../engine/plan.ts';
import type { OriginRequest } from '../../origin/client.ts';
import type { RepositoryLocation } from './location.ts';
import type { CallerView, RepositoryState } from './refs/state.ts';

/** One caller of one repository. */
export interface GitCaller {
  readonly location: RepositoryLocation;
  /** The repository's exact URL at the origin. */
  readonly url: string;
  readonly settings: RepositorySettings;
  readonly subject: OriginRequest['subject'];
  /** The grant on the repository's name. */
  readonly access: Access;
  readonly state: RepositoryState;
  readonly view: CallerView;
  /** The origin takes the caller for nobody, so what it gives them is public. */
  readonly anonymous: boolean;
  /** The policy answers for the caller in an outage, and `stale-if-error` is set. */
  readonly allowedInOutage: boolean;
}
