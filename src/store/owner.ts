/** Whose room an entry takes: its protocol's, or that of the cache's own records. */
import { KIB } from '../base/units.ts';
import type { EntryKey, EntryRecord } from './contract.ts';

/** Small facts that the cache keeps for itself, such as a link, a tag's target or a listing. They count as no entry. */
export const RECORDS = 'records';
/** A download that was stored with no owner, or a file that cannot be read. */
export const UNKNOWN_OWNER = 'other';
export const OWNER_VERSION = 1;

const MAX_FACT_BYTES = 4 * KIB;

/** Entries with no owner are told apart by what release 0.1.0 put in them, so this must not follow later changes. */
function inferOwner({ scope }: EntryKey, { headers, notes, sizeBytes, immutable }: EntryRecord): string {
  const type = headers['content-type'] ?? '';
  if (scope.startsWith('@objects/')) return 'objects';
  if (immutable && sizeBytes > 0) return scope.endsWith('/_content') ? 'oci' : 'lfs';
  const isFact = sizeBytes === 0 || (Object.keys(headers).length === 0 && sizeBytes <= MAX_FACT_BYTES);
  if (isFact || 'snapshot' in notes || type.endsWith('-advertisement')) return RECORDS;
  return /^application\/x-(git|cachew)-/.test(type) || 'x-cachew-snapshot-commit' in headers ? 'git' : UNKNOWN_OWNER;
}

export function ownerOf(key: EntryKey, record: EntryRecord): string {
  return record.owner?.version === OWNER_VERSION ? record.owner.name : inferOwner(key, record);
}
