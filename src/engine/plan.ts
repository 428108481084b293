/** What a protocol makes of a request. Making a plan does no I/O; the engine runs it, for either listener. */
import type { Body, ByteRange, HeaderMap, Reply, ReplyHead } from '../base/http.ts';
import type { EntryHead, EntryKey } from '../store/contract.ts';
import type { MissCause, Result } from '../telemetry/events.ts';
import type { RequestBody } from './request.ts';

export { RECORDS } from '../store/owner.ts';
export type { EntryHead, EntryKey };

export type Plan = ReplyPlan | PassPlan | CachePlan | BodyPlan | DeferredPlan;

export interface Outcome {
  readonly result: Result;
  /** A word from a fixed set. It appears in `Cache-Status`, the log and the metrics. */
  readonly reason: string;
  /** The body is on its way into the store. */
  readonly stored?: boolean;
  /** What the origin answered, when the client gets something else. */
  readonly originStatus?: number | undefined;
  readonly cause?: MissCause | undefined;
  /** Asked after the body: a word if that ended in the origin's own error, as a pack may under a status of 200. */
  readonly lateFailure?: (() => string | undefined) | undefined;
}

export interface Answer {
  readonly reply: Reply;
  readonly outcome: Outcome;
}

/** Send this. A body that is a stream may only come out of a `DeferredPlan`. */
export interface ReplyPlan extends Answer {
  readonly kind: 'reply';
}

export interface Call {
  /** Aborts when nobody wants the answer any more. */
  readonly signal: AbortSignal;
  /** The client's address, by which an origin's places for fills are shared out. */
  readonly client?: string;
  /** The client's body, if it has one and no `BodyPlan` has read it. */
  readonly body?: AsyncIterable<Buffer> | undefined;
  /** The origin has `mode = "observe"`, so the engine serves nothing from the store and puts no body there. */
  readonly observing?: boolean;
}

/** Get the origin's answer, and keep nothing of it. */
export interface PassPlan {
  readonly kind: 'pass';
  readonly reason: string;
  /** Envoy may send the request on by itself, since `source` would change neither it nor its answer. */
  readonly forwardable: boolean;
  readonly source: (call: Call) => Promise<Reply>;
  /** The grant that the answer makes or drops. */
  readonly access?: Access | undefined;
}

/** The body decides. Past `limitBytes` the client gets 413. */
export interface BodyPlan {
  readonly kind: 'read-body';
  readonly limitBytes: number;
  readonly next: (body: RequestBody) => Plan | Promise<Plan>;
}

/** Deciding needs the origin, the store or other slow work, so it happens at the stream port and never in the hook. */
export interface DeferredPlan {
  readonly kind: 'deferred';
  readonly next: (call: Call) => Promise<Plan>;
  /** The nearest plan that needs no consulting, for `mode = "observe"` to count by. It is never run. */
  readonly estimate?: (() => CachePlan) | undefined;
}

export interface EntryAddress {
  /** What a purge names. */
  readonly scope: string;
  /** Tells this entry from the others in its scope. No part may be a secret. */
  readonly key: readonly string[];
  /**
   * A `fixed` entry is good until a purge or `max-ttl`. A `mutable` one also ends with `Cache.endFreshness`.
   * One named by its `digest` has no epoch and no `max-ttl`. A `transient` one goes to the callers of its fill, and is
   * never stored.
   */
  readonly lifetime: 'fixed' | 'mutable' | 'digest' | 'transient';
  /** A secret that is part of the key, such as the one credential that the entry is for. */
  readonly privateTo?: string | undefined;
}

/** Serve from the store, joining or starting a fill when nothing fresh is held. */
export interface CachePlan {
  readonly kind: 'cache';
  readonly address: EntryAddress;
  /** For the figures: the entry is no body that a client downloads. */
  readonly holds?: 'listing' | 'record' | undefined;
  /** For the figures: the commits in a pack and what else shapes it, which tell a push from another `--depth`. */
  readonly wants?: (() => { ids: readonly string[] | undefined; digest: string; options: string }) | undefined;
  /** Whose fill this is. A purge of the repository stops it, also when the entry's scope is another. */
  readonly subject: { readonly protocol: string; readonly repository: string | undefined };
  /** `undefined` means that anyone whom the policy allows may have the entry. */
  readonly access: Access | undefined;
  /** With none, whatever is held is fresh. */
  readonly freshness?: Freshness | undefined;
  /** With a plan here, nothing is filled: that plan runs when nothing fresh is held or on its way. */
  readonly source: Source | Plan;
  /** Runs instead for a caller whom the probe did not admit, where `source` does not ask the origin as the caller. */
  readonly unproven?: Plan | undefined;
  /** Gives the plan that runs instead if the origin is out, for a caller who has no stale entry to be served. */
  readonly inOutage?: (() => Promise<Plan | undefined>) | undefined;
  /** Runs instead when what is held is a `mismatch`, so that one variant does not replace another. */
  readonly variant?: ((held: EntryHead) => Plan) | undefined;
  /** The address came from a look-up that was served stale in an outage, so a hit is labelled stale too. */
  readonly foundStale?: boolean | undefined;
  /** Changes the headers of each answer from the entry, before ranges and conditions are applied. */
  readonly present?: (head: EntryHead, bodyId: string) => HeaderMap;
}

export interface Source {
  readonly kind: 'source';
  /** Asks for the whole body. It outlives the caller, so it must not depend on the caller's connection. */
  readonly open: (call: { readonly signal: AbortSignal; readonly validators: HeaderMap }) => Promise<Reply>;
  /** `open` asks the origin as the caller, so it needs no grant first, and its success makes one. */
  readonly checksAccess: boolean;
  /** The caller's own request, sent on by Envoy, would bring the same answer. */
  readonly recordable: boolean;
  /** What to keep of an answer, or the reason why it goes to its caller alone. The origin was asked at `askedAtMs` or later. */
  readonly admit: (reply: ReplyHead, askedAtMs: number) => Admission | { readonly declined: string };
  /** The reason that a miss is labelled with, if the origin did not make the body. Asked after `open`. */
  readonly madeBy?: (() => string | undefined) | undefined;
  /** A last check, after the body is whole and its readers have it. False keeps it out of the store. */
  readonly confirm?: ((signal: AbortSignal) => Promise<boolean>) | undefined;
}

export interface Admission {
  readonly status: number;
  /** Never a credential or a cookie. `content-length` is the engine's to set. */
  readonly headers: HeaderMap;
  readonly notes?: Readonly<Record<string, string>>;
  /** The size of what the verifier will give, if known. It is checked, and lets ranges be served during the fill. */
  readonly sizeBytes?: number | undefined;
  readonly verifier?: Verifier | undefined;
  readonly expiresAtMs?: number | undefined;
  /** A client's upload, which no origin can confirm, so every replica must drop the body that it replaces. */
  readonly uploaded?: boolean | undefined;
  /** The protocol whose share it takes, if no plan says so. What is put with none is one of the cache's `RECORDS`. */
  readonly owner?: string | undefined;
  readonly purgesAlso?: readonly EntryKey[] | undefined;
}

/** Proves a body whole as it streams. A throw breaks every reader's stream. */
export interface Verifier {
  /** The body has shown itself to be the thing asked for, and no refusal that is meant for one caller. */
  readonly shareable: boolean;
  /** Gives the bytes to keep, which may be parts of the chunk, whose buffer is reused. */
  push(chunk: Buffer): Buffer[];
  /** With `declined`, the body is the origin's own answer and ends cleanly, but is not stored. */
  end(): { readonly tail: Buffer[]; readonly declined?: string | undefined };
}

export interface Freshness {
  /** How long after a fill began a caller may still wait for its answer. Negative: each caller asks the origin. */
  readonly joinWindowMs: number;
  /**
   * Callers with one credential also share an answer that was asked for after they arrived, which is never stale. Those
   * who come while one request runs wait for it to be answered, and then all share the next.
   */
  readonly batched?: boolean;
  /** Until a fill is this old, a caller who holds nothing and may not join it waits, and then judges what it brought. */
  readonly awaitWindowMs?: number;
  /** A `mismatch` is no answer to this request at all, as when `Vary` differs. A `growing` body is still coming. */
  judge(head: EntryHead, nowMs: number, growing?: boolean): 'fresh' | 'stale' | 'mismatch';
  /** Whether a stale entry may be served while the origin is down, throttling or silent. */
  survivesOutage(head: EntryHead, nowMs: number): boolean;
  /** How long the origin may take before that counts as silence, if longer than `OUTAGE_PATIENCE_MS`. */
  readonly patienceMs?: number;
  /** With this, a stale entry is checked by a conditional request, and a 304 renews it. */
  readonly revalidation?: {
    validators(head: EntryHead): HeaderMap;
    renew(head: EntryHead, notModified: ReplyHead): Pick<EntryHead, 'headers' | 'notes'>;
  };
}

/** The grant that a caller needs: "this origin let this credential read this resource". */
export interface Access {
  /** A purge of this scope drops the grant. */
  readonly scope: string;
  /** The origin and exact path. */
  readonly resource: string;
  readonly credential: string;
  readonly ttlMs: number;
  /** How long past `ttlMs` the grant still counts while the origin is out. */
  readonly outageGraceMs: number;
  /** Whether the caller needs no grant while the origin is out: this was last seen public, or the policy vouches. */
  readonly openInOutage?: (() => Promise<boolean>) | undefined;
  /** How long a caller who could be served without the probe waits for it, if longer than `OUTAGE_PATIENCE_MS`. */
  readonly patienceMs?: number | undefined;
  /** A part of the resource that the origin must have allowed too. The probe then asks for that part. */
  readonly claim?: Claim | undefined;
  /** Whatever else the probe's answer depends on. Callers share a probe only if they agree on it. */
  readonly probeKey?: string | undefined;
  /** A cheap request as the caller. */
  readonly probe: (signal: AbortSignal) => Promise<Reply>;
  /** Whether an answer is a real success. `start` is the first kilobytes of its body. */
  readonly provenBy: (reply: ReplyHead, start: Buffer) => boolean;
}

/** Its protocol keeps the proofs, since it alone knows what else shows or ends one. */
export interface Claim {
  id(): string;
  /** `graceMs` is above 0 only in an outage. */
  holds(graceMs: number): boolean;
  prove(askedAtMs: number): void;
}

export type AccessCheck =
  /** `outage`: the origin is out, and an old grant stands in. */
  | { readonly kind: 'granted' | 'outage' }
  /** The probe's answer, whole, which made no grant. */
  | { readonly kind: 'unproven'; readonly reply: Reply };

export interface EntrySummary {
  readonly head: EntryHead;
  readonly bodyId: string;
  readonly sizeBytes: number;
}

/** What a protocol may ask of the engine, inside a `DeferredPlan` or a source. */
export interface Cache {
  /** The longest that an entry is kept, and the largest. */
  readonly limits: { readonly maxTtlMs: number; readonly maxObjectBytes: number };
  /** Runs a plan for the protocol's own use: the whole body, unless a `range` is given. Close the answer's body. */
  load(plan: Plan, call: Call, range?: ByteRange): Promise<Answer>;
  /** Asks no origin. */
  holdsGrant(access: Access): Promise<boolean>;
  /** Makes sure of a grant, by a probe if need be. */
  checkAccess(access: Access): Promise<AccessCheck>;
  /** Like `checkAccess`. Gives the origin's answer if it made no grant. */
  refusalOf(access: Access): Promise<Reply | undefined>;
  /** Makes a grant, after a real success that the origin gave this credential outside a probe or a fill. */
  grant(access: Access, askedAtMs: number): Promise<void>;
  dropGrant(access: Access): Promise<void>;
  /** What the store holds at an address, with no access check. */
  peek(address: EntryAddress): Promise<EntrySummary | undefined>;
  /** Stores a body, or throws and stores nothing. */
  put(address: EntryAddress, admission: Admission, body: Body | AsyncIterable<Buffer>): Promise<EntrySummary>;
  delete(address: EntryAddress): Promise<void>;
  /** Throws unless it can make sure that no replica serves the body any more. */
  deleteUpload(address: EntryAddress): Promise<void>;
  keyOf(address: EntryAddress): Promise<EntryKey>;
  /** Ends every `mutable` entry of a scope, on every replica. */
  endFreshness(scope: string): Promise<void>;
  /** Puts every entry and grant of a scope out of reach, on every replica, and erases nothing. */
  invalidate(scope: string): Promise<void>;
  /** The listener runs on every replica, once the scope's entries are out of reach. */
  onPurge(listener: (scope: string) => Promise<void>): void;
}

export function replyPlan(reason: string, reply: Reply): ReplyPlan {
  return { kind: 'reply', reply, outcome: { result: 'reply', reason } };
}
