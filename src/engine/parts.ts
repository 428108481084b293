import type { Store } from '../store/store.ts';
import type { Events } from '../telemetry/events.ts';
import type { Logger } from '../telemetry/log.ts';
import type { Fills } from './fills.ts';
import type { Grants } from './grants.ts';
import type { Keys } from './keys.ts';
import type { MissCauses } from './miss-causes.ts';
import type { Silences } from './silence.ts';

/** What the engine's pieces share. */
export interface EngineParts {
  readonly store: Store;
  readonly keys: Keys;
  readonly grants: Grants;
  readonly fills: Fills;
  readonly silences: Silences;
  readonly causes: MissCauses;
  readonly events: Events;
  readonly log: Logger;
  /** No client waits for these fills, and their requests go last at the origin. */
  readonly background: boolean;
}
