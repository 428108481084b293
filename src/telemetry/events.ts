import { EventEmitter } from 'node:events';
import type { HeaderMap } from '../base/http.ts';
import type { TimeSplit } from './waits.ts';

export const PROBLEM_TOPICS = ['config', 'restart', 'history'] as const;

/** What became of a request. `reply` is an answer that the cache made itself, such as a denial or an error. */
export type Result = 'hit' | 'miss' | 'collapsed' | 'revalidated' | 'stale' | 'pass' | 'reply';

export type MissCause = 'first-seen' | 'new-commit' | 'other-options' | 'expired' | 'evicted' | 'purged';

/**
 * Hit rates are of bodies alone. A listing says what a name stands for now, as git's refs and an image's tag do.
 * `other` is a refusal, a round of negotiation, a write, or an answer in the cache's own words.
 */
export type RequestKind = 'body' | 'listing' | 'other';

/** Only the stream port splits a request's time. */
export interface RequestEvent extends Partial<TimeSplit> {
  readonly requestId: string | undefined;
  readonly method: string;
  readonly host: string;
  /** Without the query, which may hold a signature. */
  readonly path: string;
  readonly client: string;
  readonly protocol: string;
  readonly repository: string | undefined;
  /** A listed origin's name, or `unlisted`. */
  readonly origin: string | undefined;
  /** What the policy calls the caller's team. */
  readonly team?: string | undefined;
  readonly kind: RequestKind;
  readonly via: 'answer' | 'stream' | 'forward' | 'record';
  readonly result: Result;
  /** The word in `Cache-Status`. It comes from a fixed set, so it can be a metric label. */
  readonly reason: string;
  readonly cause?: MissCause | undefined;
  /** Why the client did not get what it asked for, whatever `Cache-Status` promised at the start. A word, as `reason`. */
  readonly failure?: string | undefined;
  readonly status: number;
  /** Body bytes sent to the client. A forwarded body is never seen, so this is its declared length, or 0. */
  readonly bytes: number;
  readonly durationMs: number;
  readonly error?: string;
}

export interface OriginSubject {
  readonly protocol: string;
  /** A listed origin's name, or `unlisted`, so that it can be a metric label. */
  readonly origin: string;
  readonly repository: string | undefined;
}

export interface OriginRequestEvent extends OriginSubject {
  /** 0 when no answer came, and 429 for a rate limit that came as a 403. */
  readonly status: number;
  readonly headers: HeaderMap;
  /** Why none came. */
  readonly error?: string | undefined;
}

export interface FillEvent {
  readonly protocol: string;
  /** A record is a small fact that the cache keeps for its own use. */
  readonly kind: 'body' | 'listing' | 'record';
  readonly ending: 'stored' | 'unstored' | 'failed';
}

/** An entry was dropped for room. */
export interface EvictionEvent {
  readonly tier: string;
  /** A protocol, a namespace that the config names, or `records`. */
  readonly share: string;
  readonly sizeBytes: number;
  /** Since it was last used. */
  readonly idleMs: number;
}

/** How the warming of one repository, image or download stands. A renewal shows only once it has ended. */
export interface WarmState {
  readonly kind: 'repository' | 'image' | 'download';
  readonly name: string;
  /** It is in the config. Otherwise an operator has just asked for it. */
  readonly listed: boolean;
  readonly state: 'warming' | 'warm' | 'failed';
  readonly atMs: number;
  readonly error?: string;
  readonly protocol?: string;
  readonly sizeBytes?: number;
  /** The part of its size that the origin sent this time. */
  readonly fetchedBytes?: number;
}

export interface GitFetchEvent {
  readonly version: 0 | 2;
  readonly wants: number;
  readonly haves: number;
  readonly shallows: number;
  readonly deepen: boolean;
  readonly filter: boolean;
}

interface EventMap {
  request: [RequestEvent];
  originRequest: [OriginRequestEvent];
  /** A rate limit in any form, with the status that it came with. Nothing that it covers is sent before `untilMs`. */
  originLimited: [OriginSubject, { readonly untilMs: number; readonly status: number }];
  /** A request begins or ends a wait for a rate limit, a budget or a place for a fill. */
  originWait: [OriginSubject, change: 1 | -1];
  originBytes: [OriginSubject, bytes: number];
  /** An origin's body is over, with `bytes` in all. There is an `error` only if the origin cut it short. */
  originBodyEnded: [OriginSubject, bytes: number, error?: string];
  fillEnded: [FillEvent];
  tierLookup: [tier: string, found: boolean];
  tierFault: [tier: string, error: unknown];
  eviction: [EvictionEvent];
  policyDecision: [decision: 'allow' | 'deny' | 'error'];
  configApplied: [];
  policyReload: [succeeded: boolean];
  /** Puts a line at the top of the status page until the same `topic` comes with no text. A topic is a metric label. */
  problem: [topic: (typeof PROBLEM_TOPICS)[number], text: string | undefined];
  /** Shown on the status page until the same `id` comes with no state. */
  warming: [id: string, state: WarmState | undefined];
  gitFetch: [GitFetchEvent];
  /** Under `mode = "observe"`, a request that could have been cached. */
  observed: [Pick<OriginSubject, 'protocol' | 'repository'> & { readonly wouldHit: boolean; readonly bytes: number }];
}

/** How every layer reports what happened without knowing who counts it. */
export class Events extends EventEmitter<EventMap> {}
