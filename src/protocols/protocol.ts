import type { CacheError } from '../base/errors.ts';
import type { Reply } from '../base/http.ts';
import type { Keep } from '../base/kept.ts';
import type { Config } from '../config/schema.ts';
import type { Cache, Plan } from '../engine/plan.ts';
import type { CacheRequest } from '../engine/request.ts';
import type { OriginClient } from '../origin/client.ts';
import type { Connections } from '../origin/connections.ts';
import type { OperatorCredentials } from '../origin/credentials.ts';
import type { Origin, Origins } from '../origin/origins.ts';
import type { Events } from '../telemetry/events.ts';
import type { Logger } from '../telemetry/log.ts';

/** What a protocol has to work with. */
export interface ProtocolContext {
  readonly config: Config;
  readonly origins: Origins;
  readonly client: OriginClient;
  readonly connections: Connections;
  readonly credentials: OperatorCredentials;
  readonly cache: Cache;
  /** The ticket secrets, which every replica shares. Sign with the first, and accept any. */
  readonly secrets: readonly [string, ...string[]];
  /** A reload makes every protocol anew. This holds what one has learnt, and what must exist only once. */
  readonly keep: Keep;
  readonly events: Events;
  readonly log: Logger;
}

/** What a protocol understood from a request's line and headers. The policy sees it before `plan` is called. */
export interface Match {
  readonly protocol: string;
  readonly origin: Origin | undefined;
  /** `host/path`, folded. Requests with the same one reach the same replica. */
  readonly repository: string | undefined;
  readonly action: 'read' | 'write';
  /** The protocol itself copes with `%2F`, `//`, `;` and `\` in the path. Otherwise they get 400. */
  readonly takesOddPaths?: boolean;
  /** Added to the text of a denial. */
  readonly denialHint?: string | undefined;
  /** Puts an error in the client's dialect. The default is a line of plain text. */
  readonly explain?: (error: CacheError) => Reply;
  /** Runs in the hook, and again at the stream port. It may throw a `CacheError`. */
  plan(): Plan;
  /** It asks what a name stands for now, as for git's refs, and so is in no hit rate. Asked when the request ends. */
  isListing?(): boolean;
  /** Runs once for each request, in the listener that ended it, so it is the place to count things. */
  finished?(): void;
}

export interface Protocol {
  /** Runs for every request, so it is quick and does no I/O. The first protocol that matches has the request. */
  match(request: CacheRequest): Match | undefined;
  /** Begins work that has no caller. Never called by `cachew check`. A reload closes the older protocol first. */
  start?(): Promise<void>;
  close?(): Promise<void>;
}
