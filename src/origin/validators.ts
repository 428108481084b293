/** What shows that two answers are of the same bytes. */
import { hashParts } from '../base/hash.ts';
import { type HeaderMap, isEncoded } from '../base/http.ts';

export function strongEtag(headers: HeaderMap): string | undefined {
  return headers.etag?.startsWith('"') ? headers.etag : undefined;
}

/** Whether two answers are of different versions of a file. An encoding changes the ETag, and so shows nothing. */
export function isOtherVersion(one: HeaderMap, other: HeaderMap): boolean {
  if (isEncoded(one) || isEncoded(other)) return false;
  const validator = ['etag', 'last-modified'].find((name) => one[name] && other[name]);
  return validator !== undefined && one[validator] !== other[validator];
}

/**
 * Stands for the URL that redirects led to, which may be signed. Validators hold for one URL only. A signature is
 * usually in the query, so that is left out where an ETag will tell two files apart.
 */
export function redirectTarget(redirects: readonly string[] | undefined, headers: HeaderMap): string {
  const last = redirects?.at(-1);
  return last === undefined ? '' : hashParts([headers.etag ? last.replace(/\?.*/, '') : last]);
}
