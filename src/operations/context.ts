import type { Engine } from '../engine/engine.ts';
import type { Activity } from '../listener/activity.ts';
import type { Mirrors } from '../protocols/git/mirror/mirrors.ts';
import type { ProtocolContext } from '../protocols/protocol.ts';
import type { Storage } from '../store/open.ts';

/** What the service's own routes need beyond what any protocol gets. */
export interface OperationsContext extends ProtocolContext {
  readonly engine: Engine;
  readonly storage: Storage;
  readonly activity: Activity;
  /** `undefined` with git turned off. */
  readonly mirrors: Mirrors | undefined;
}
