import type { Entry, EntryHead, EntryKey } from '../store/contract.ts';
import type { Intake } from './entry-writer.ts';
import { plainKey } from './keys.ts';
import type { EngineParts } from './parts.ts';

/** A body that can be read now, from the store or from a fill. Whoever has one closes its `content`. */
export interface Held {
  readonly head: EntryHead;
  readonly bodyId: string;
  /** Unknown while a body of no stated length is still coming. */
  readonly sizeBytes: number | undefined;
  readonly growing: boolean;
  readonly content: Omit<Entry, 'record'>;
  /** Notes that the origin has confirmed this body. */
  renew(head: EntryHead): Promise<void>;
}

/** `wanted` says whether anyone is still behind this reader. */
export function heldInFill({ store }: EngineParts, key: EntryKey, intake: Intake, wanted?: () => boolean): Held {
  return {
    head: intake.head,
    bodyId: intake.bodyId,
    sizeBytes: intake.sizeBytes,
    growing: !intake.spool.ended,
    content: intake.spool.follow(wanted),
    async renew(head: EntryHead): Promise<void> {
      intake.head = head;
      if (intake.spool.ended) await store.renew(plainKey(key), intake.record());
    },
  };
}

/** The newest body under a key. When it gives `undefined`, no fill has a body for the key at that very moment. */
export async function findHeld(parts: EngineParts, key: EntryKey, wanted?: () => boolean): Promise<Held | undefined> {
  const { store, fills } = parts;
  const streaming = (): Intake | undefined => {
    const intake = fills.streaming.get(key.id);
    return intake?.spool.overflowed ? undefined : intake;
  };
  for (;;) {
    const intake = streaming();
    if (intake) return heldInFill(parts, key, intake, wanted);
    const mark = fills.mark();
    const entry = await store.open(plainKey(key));
    if (entry) {
      const { record } = entry;
      const renew = (head: EntryHead): Promise<void> => store.renew(plainKey(key), { ...record, ...head });
      return {
        head: record,
        bodyId: record.bodyId,
        sizeBytes: record.sizeBytes,
        growing: false,
        content: entry,
        renew,
      };
    }
    if (!streaming() && !fills.endedSince(key.id, mark)) return undefined;
  }
}
