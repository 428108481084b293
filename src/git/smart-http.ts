/** Git's smart HTTP protocol (gitprotocol-http), as both the cache and its mirrors speak it. */
import { isEncoded, mediaType, type ReplyHead } from '../base/http.ts';

export type ObjectFormat = 'sha1' | 'sha256';

export const ADVERTISEMENT_ENDPOINT = 'info/refs?service=git-upload-pack';
export const ADVERTISEMENT_TYPE = 'application/x-git-upload-pack-advertisement';
export const REQUEST_TYPE = 'application/x-git-upload-pack-request';
export const RESULT_TYPE = 'application/x-git-upload-pack-result';

/** Why an answer cannot be a cacheable one of this type, by its head alone. */
export function declineReason({ status, headers }: ReplyHead, contentType: string): string | undefined {
  if (status !== 200) return 'origin-status';
  return mediaType(headers) === contentType && !isEncoded(headers) ? undefined : 'unknown-answer';
}
