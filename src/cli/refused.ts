import { CacheError } from '../base/errors.ts';

/** The error for an answer that a command cannot use, in the words of whoever gave it. */
export function refusedBy(who: string, status: number, words: string): CacheError {
  const detail = words.replace(/^cachew: /, '');
  return new CacheError('cache-refused', `${who} answered ${status}${detail && `: ${detail}`}`, { status });
}
