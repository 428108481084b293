import type { Protocol, ProtocolContext } from '../protocol.ts';
import { lfsProtocol } from './lfs/lfs.ts';
import { type MirrorsContext, mirrorsOf } from './mirror/mirrors.ts';
import { readyPackProtocols } from './ready-pack/ready-pack.ts';
import { snapshotProtocols } from './snapshots/snapshots.ts';
import { gitProtocol } from './upload-pack/upload-pack.ts';

/** Everything that is served under a repository's URL. Git itself comes last, since it passes on what it does not know. */
export function gitProtocols(service: ProtocolContext & MirrorsContext): Protocol[] {
  const { git } = service.config;
  const mirrors = mirrorsOf(service);
  if (!git || !mirrors) return [];
  const context = { ...service, git, mirrors };
  // First in the list, so that it starts before the protocols that use it, and closes after them.
  const mirrorUpkeep = { match: () => undefined, start: () => mirrors.start(), close: () => mirrors.close() };
  return [
    mirrorUpkeep,
    ...snapshotProtocols(context),
    ...readyPackProtocols(context),
    lfsProtocol(context),
    gitProtocol(context),
  ];
}
