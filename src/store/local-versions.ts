import type { Versions } from './common/contract.ts';
import type { Journal } from './common/journal.ts';
import { entryName } from './common/sealed.ts';

const DELETED = 'deleted';

/** With one replica and no shared tier, a commit or a deletion reaches every copy by itself. */
export const SOLE_REPLICA: Versions = {
  inTouch: true,
  isCurrent: async () => true,
  announce: async () => {},
  withdraw: async () => {},
  dropCopies: async () => {},
};

/** For S3 with no Redis. A write that S3 missed leaves the older body there, and the journal keeps it from being served. */
export function journalledVersions(journal: Journal): Versions {
  return {
    ...SOLE_REPLICA,
    isCurrent: async (key, { bodyId }) => (journal.get(entryName(key)) ?? bodyId) === bodyId,
    announce: (key, { bodyId }) => journal.set(entryName(key), bodyId),
    withdraw: (key) => journal.set(entryName(key), DELETED),
  };
}
