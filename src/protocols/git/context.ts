import type { GitConfig } from '../../config/blocks/git.ts';
import type { ProtocolContext } from '../protocol.ts';
import type { OutageRecords } from './access/outage-records.ts';
import type { Mirrors } from './mirror/mirrors.ts';
import type { RepositoryStates } from './refs/state.ts';

export interface GitContext extends ProtocolContext {
  readonly git: GitConfig;
  readonly mirrors: Mirrors;
  readonly states: RepositoryStates;
  readonly outages: OutageRecords;
}
