import type { ErrorCode } from '../../../base/error-codes.ts';
import { CacheError, codeOf, hasCode } from '../../../base/errors.ts';
import { isOutage, type ReplyHead } from '../../../base/http.ts';
import { badAnswer } from '../../../git/pkt-line.ts';

/** Fetching again would only bring the same result. */
const LASTING_FAULTS: readonly ErrorCode[] = ['mirror-too-large', 'mirror-bad-object', 'shallow-origin', 'no-git'];

export function isLasting(error: unknown): boolean {
  return hasCode(error, ...LASTING_FAULTS);
}

export function corrupt(problem: string): CacheError {
  return new CacheError('mirror-corrupt', `the mirror is corrupt and will be built again: ${problem}`, { status: 503 });
}

/** A file that is removed under running work is no bug, and no proof of damage: the next use checks the mirror's files. */
export function namingMissingFile(thrown: unknown): unknown {
  if (codeOf(thrown) !== 'ENOENT') return thrown;
  return new CacheError('mirror-file-missing', 'a file of the mirror was removed while it was in use; try again', {
    status: 503,
    cause: thrown,
  });
}

export function shallowOrigin(): CacheError {
  // Its history can be deepened with no change to any ref, so a mirror could not tell that it had fallen behind.
  return new CacheError('shallow-origin', 'the repository is shallow at its origin, so it gets no mirror', {
    status: 404,
  });
}

export function unwantedReply({ status }: ReplyHead): CacheError {
  if (status === 200) return badAnswer("is not git's smart protocol");
  const message = `the origin answered ${status} to the mirror's fetch`;
  if (status < 400)
    return new CacheError('repository-moved', `${message}: the repository may have moved`, { status: 404 });
  if (isOutage(status)) return new CacheError('mirror-failed', message, { status: 502 });
  return new CacheError('mirror-refused', message, { status: status === 401 ? 403 : status });
}
