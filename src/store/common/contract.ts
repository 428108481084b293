import type { EntryKey, EntryRecord, Tier } from '../contract.ts';

/** A tier that every replica reaches over the network. Its `open` has a short deadline. */
export interface SharedTier extends Tier {
  /** `signal` ends a wait that comes after the whole body has been read. */
  put(key: EntryKey, record: EntryRecord, body: Parameters<Tier['put']>[2], signal?: AbortSignal): Promise<void>;
  /** Like `delete`, but the bytes go at once, and not after open readers have had time to finish. */
  eraseEntries(keys: readonly EntryKey[]): Promise<void>;
}

/** Which body of each upload is the current one. A copy of any other, in any tier, is a miss. */
export interface Versions {
  /** False while this replica could miss a purge, and so must write nothing where others would find it. */
  readonly inTouch: boolean;
  isCurrent(key: EntryKey, record: EntryRecord): Promise<boolean>;
  /** Like `withdraw`, it returns once no replica would serve another body, and throws if it cannot make sure of that. */
  announce(key: EntryKey, record: EntryRecord, keepMs: number): Promise<void>;
  withdraw(key: EntryKey): Promise<void>;
  /** Asks the other replicas to delete their own copies of an entry that has no version. Never throws. */
  dropCopies(key: EntryKey): Promise<void>;
}
