/** Everything that is served under a repository's URL. */

import type { GitConfig } from '../../config/blocks/git.ts';
import type { Protocol, ProtocolContext } from '../protocol.ts';
import { OutageRecords } from './access/outage-records.ts';
import { lfsProtocol } from './lfs/lfs.ts';
import type { Mirrors } from './mirror/mirrors.ts';
import { readyPackProtocol } from './ready-pack/ready-pack.ts';
import { RepositoryStates } from './refs/state.ts';
import { snapshotProtocol } from './snapshots/snapshots.ts';
import { gitProtocol } from './upload-pack/upload-pack.ts';

/** `mirrors` must be started before these, and closed after them. */
export function gitProtocols(shared: ProtocolContext, git: GitConfig, mirrors: Mirrors): Protocol[] {
  const base = { ...shared, git, mirrors, states: new RepositoryStates() };
  const context = { ...base, outages: new OutageRecords(base) };
  shared.cache.onPurge(async (name) => context.states.purge(name));
  // Git itself comes last, since it passes on what it does not know.
  return [snapshotProtocol(context), readyPackProtocol(context), lfsProtocol(context), gitProtocol(context)];
}
