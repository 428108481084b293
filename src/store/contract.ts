import type { ByteRange, HeaderMap } from '../base/http.ts';

export interface EntryKey {
  /** What a purge erases together: a repository's folded name, say. Any text. */
  readonly scope: string;
  /** 64 hex digits. */
  readonly id: string;
}

/** What may change about an entry while its body stays the same. */
export interface EntryHead {
  readonly status: number;
  readonly headers: HeaderMap;
  /** A protocol's own facts about the entry. Like the headers, they hold no credential. */
  readonly notes: Readonly<Record<string, string>>;
  /** When the request that brought or last confirmed the body began. */
  readonly checkedAtMs: number;
}

export interface EntryRecord extends EntryHead {
  /** Random for each fill, so it tells two bodies under one key apart. */
  readonly bodyId: string;
  readonly sizeBytes: number;
  /** Named by its digest, so `max-ttl` does not apply. */
  readonly immutable: boolean;
  /** An earlier end than `max-ttl`. */
  readonly expiresAtMs?: number | undefined;
  /** A client's upload. No origin can tell that a copy of it is out of date, so the replicas agree on its `bodyId`. */
  readonly uploaded?: boolean | undefined;
  /** Read it with `ownerOf`, since older entries have none. */
  readonly owner?: { readonly version: number; readonly name: string } | undefined;
  /** Entries in other scopes that a purge of this one must erase too, such as the blob behind a link. */
  readonly purgesAlso?: readonly EntryKey[] | undefined;
}

/** Something whose bytes can be read, at any pace, until it is closed. */
export interface Readable {
  /** The whole body, when it is in memory anyway. */
  readonly bytes?: Buffer | undefined;
  /** Chunks are in a reused buffer, as in `BodyStream`. It yields exactly the range, or throws. */
  read(range?: ByteRange): AsyncIterable<Buffer>;
  /** May be called more than once. */
  close(): void;
}

/** An open entry keeps its body through eviction and replacement. */
export interface Entry extends Readable {
  readonly record: EntryRecord;
  /**
   * Present while the body is only in Redis or S3. Call it before sending a head that promises the whole body: it copies
   * the body to this replica, which may take seconds. False means that the entry is a miss after all.
   */
  copyToLocal?(): Promise<boolean>;
}

export interface ShareUsage {
  /** A protocol, `objects/NAMESPACE`, or the cache's own `records`. */
  readonly share: string;
  readonly entries: number;
  readonly sizeBytes: number;
  /** Up to this size, the others' entries do not evict its own. 0 when the tier has no limit. */
  readonly reservedBytes: number;
}

export interface TierUsage {
  /** Without the cache's own records, where the tier can tell them apart. */
  readonly entries: number;
  readonly sizeBytes: number;
  /** 0 when the tier has no limit of its own. */
  readonly capacityBytes: number;
  /** Absent for a tier that never evicts. */
  readonly shares?: readonly ShareUsage[];
}

/** One place to keep entries. `test/store/contract.ts` holds every tier to these words. */
export interface Tier {
  readonly name: string;
  readonly maxObjectBytes: number;
  readonly maxTtlMs: number;
  /** An entry that is absent, expired or visibly damaged is `undefined`. */
  open(key: EntryKey): Promise<Entry | undefined>;
  /** Shows the entry only once all of `record.sizeBytes` has come. If it throws, the older entry, if any, is intact. */
  put(key: EntryKey, record: EntryRecord, body: AsyncIterable<Buffer> | Iterable<Buffer>): Promise<void>;
  /** Replaces the record, but only while the entry still has the same `bodyId`. */
  renew(key: EntryKey, record: EntryRecord): Promise<void>;
  delete(key: EntryKey): Promise<void>;
  list(scope: string): AsyncIterable<{ readonly key: EntryKey; readonly record: EntryRecord }>;
  /** Every scope that holds an entry. */
  scopes(): AsyncIterable<string>;
  /** Removes the bytes of every entry in the scope, whole or not. */
  erase(scope: string): Promise<void>;
  usage(): Promise<TierUsage>;
  close(): Promise<void>;
}

export function expiryMs(record: EntryRecord, maxTtlMs: number): number {
  const byAge = record.immutable ? Number.POSITIVE_INFINITY : record.checkedAtMs + maxTtlMs;
  return Math.min(byAge, record.expiresAtMs ?? byAge);
}

/** Epochs and grants: the small facts that decide which entries count and who may read them. */
export interface MetadataStore {
  /** A random value that is part of the scope's keys. One that was never kept, or was lost, is made anew. */
  epoch(scope: string): Promise<string>;
  /** Makes the epoch last, since an entry now depends on it. False if it is no longer the scope's epoch. */
  keepEpoch(scope: string, epoch: string): Promise<boolean>;
  /**
   * Call before an upload or its deletion, which no origin could correct later. It makes the scope's epoch last and makes
   * sure that it is the one that every replica uses, or throws.
   */
  agreeOnEpoch(scope: string): Promise<void>;
  /** Puts every entry and grant under the old epoch out of reach, on every replica. */
  rotateEpoch(scope: string): Promise<void>;
  /** When the grant was made, unless it has been dropped or is past its keeping time. */
  grantedAtMs(key: string): Promise<number | undefined>;
  grant(key: string, grantedAtMs: number, keepMs: number): Promise<void>;
  dropGrant(key: string): Promise<void>;
  close(): Promise<void>;
}

export interface FleetAnswers<Answer> {
  readonly answers: readonly { readonly replica: string; readonly answer: Answer }[];
  /** Replicas that are known but gave no answer in time. */
  readonly silent: readonly string[];
}

/** The replicas that share a Redis, or this one alone. Questions and answers are JSON values. */
export interface Fleet {
  readonly replica: string;
  /** Sets what this replica answers on a topic. */
  answer<Question, Answer>(topic: string, handler: (question: Question) => Promise<Answer>): void;
  /** Asks every replica, this one too. */
  ask<Question, Answer>(topic: string, question: Question, timeoutMs: number): Promise<FleetAnswers<Answer>>;
  close(): Promise<void>;
}
