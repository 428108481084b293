import type { EntryHead, EntryKey } from '../store/contract.ts';
import type { EntryWriter } from './entry-writer.ts';
import type { CachedBody } from './fills.ts';
import { plainKey } from './keys.ts';
import type { EngineParts } from './parts.ts';

/** `wanted` says whether anyone is still behind this reader. */
export function bodyInFill(
  { store }: EngineParts,
  key: EntryKey,
  writer: EntryWriter,
  wanted?: () => boolean,
): CachedBody {
  return {
    head: writer.head,
    bodyId: writer.bodyId,
    sizeBytes: writer.sizeBytes,
    growing: !writer.spool.ended,
    content: writer.spool.follow(wanted),
    lateFailure: () => (writer.declined === 'origin-error' ? writer.declined : undefined),
    async renew(head: EntryHead): Promise<void> {
      writer.head = head;
      if (writer.spool.ended) await store.renew(plainKey(key), writer.record());
    },
  };
}

/** Its fill may not have stored it yet, and then never does. */
export function forgetBody({ store, fills }: EngineParts, key: EntryKey, { bodyId }: CachedBody): Promise<void> {
  if (fills.streaming.get(key.id)?.bodyId === bodyId) fills.streaming.delete(key.id);
  return store.delete(plainKey(key));
}

/** The newest body under a key. When it gives `undefined`, no fill has a body for the key at that very moment. */
export async function findCachedBody(
  parts: EngineParts,
  key: EntryKey,
  wanted?: () => boolean,
): Promise<CachedBody | undefined> {
  const { store, fills } = parts;
  const streaming = (): EntryWriter | undefined => {
    const writer = fills.streaming.get(key.id);
    return writer?.spool.overflowed ? undefined : writer;
  };
  for (;;) {
    const writer = streaming();
    if (writer) return bodyInFill(parts, key, writer, wanted);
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
