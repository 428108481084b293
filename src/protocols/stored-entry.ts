/** Entries that a protocol keeps for its own use. */

import { collectBody, type HeaderMap, textReply } from '../base/http.ts';
import type { EntryHead } from '../engine/plan.ts';
import { type Cache, type CachePlan, type EntryAddress, replyPlan } from '../engine/plan.ts';

/** Serves an entry if it is held or on its way, and otherwise answers 404. It checks no access. */
export function heldOnlyPlan(address: EntryAddress, subject: CachePlan['subject']): CachePlan {
  return {
    kind: 'cache',
    address,
    subject,
    access: undefined,
    source: replyPlan('not-held', textReply(404, 'not held')),
  };
}

export async function readEntry(
  cache: Cache,
  address: EntryAddress,
  subject: CachePlan['subject'],
  limitBytes: number,
): Promise<{ readonly head: EntryHead; readonly body: Buffer } | undefined> {
  let head: EntryHead | undefined;
  const present = (found: EntryHead): HeaderMap => {
    head = found;
    return found.headers;
  };
  const { reply } = await cache.load(
    { ...heldOnlyPlan(address, subject), present },
    { signal: new AbortController().signal },
  );
  const body = await collectBody(reply.body, limitBytes);
  return head && { head, body };
}
