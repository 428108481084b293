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
  const states = shared.keep('git refs', shared, ({ cache }) => {
    const made = new RepositoryStates();
    cache.onPurge(async (name) => made.purge(name));
    return made;
  });
  const base = { ...shared, git, mirrors, states };
  const context = { ...base, outages: shared.keep('git outages', base, (latest) => new OutageRecords(latest)) };
  // Git itself comes last, since it passes on what it does not know.
  return [snapshotProtocol(context), readyPackProtocol(context), lfsProtocol(context), gitProtocol(context)];
}
