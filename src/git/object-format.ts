/** The hash function that names a repository's objects. */
export type ObjectFormat = 'sha1' | 'sha256';

export const HASH_BYTES: Readonly<Record<ObjectFormat, number>> = { sha1: 20, sha256: 32 };

const OBJECT_ID: Readonly<Record<ObjectFormat, RegExp>> = { sha1: /^[0-9a-f]{40}$/, sha256: /^[0-9a-f]{64}$/ };

export function objectFormatOf(id: string): ObjectFormat {
  return id.length === 2 * HASH_BYTES.sha256 ? 'sha256' : 'sha1';
}

/** A whole id in lower case, of the given format or else of either. */
export function isObjectId(text: string, format: ObjectFormat = objectFormatOf(text)): boolean {
  return OBJECT_ID[format].test(text);
}
