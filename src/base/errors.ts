import type { ErrorCode } from './error-codes.ts';

export interface CacheErrorOptions {
  /** The HTTP status that a client gets. 4xx is the client's fault, 502 to 504 the origin's, any other ours. */
  readonly status?: number;
  readonly cause?: unknown;
}

/** The one error type. Its message is shown to users, so it names the cause and holds no credential. */
export class CacheError extends Error {
  override readonly name: string = 'CacheError';
  readonly code: ErrorCode;
  readonly status: number;

  constructor(code: ErrorCode, message: string, options: CacheErrorOptions = {}) {
    super(message, { cause: options.cause });
    this.code = code;
    this.status = options.status ?? 500;
  }
}

export function toCacheError(thrown: unknown): CacheError {
  return thrown instanceof CacheError ? thrown : new CacheError('internal-error', messageOf(thrown), { cause: thrown });
}

export function messageOf(thrown: unknown): string {
  return thrown instanceof Error ? thrown.message : String(thrown);
}

/** The `code` of a system or library error, such as `ENOENT`. */
export function codeOf(thrown: unknown): string | undefined {
  const code = (thrown as { code?: unknown } | undefined)?.code;
  return typeof code === 'string' ? code : undefined;
}

export function hasCode(thrown: unknown, ...codes: readonly ErrorCode[]): boolean {
  return thrown instanceof CacheError && codes.includes(thrown.code);
}

/** For `.catch()`: a file that is not there is `undefined`, and any other failure stays one. */
export function ignoreMissing(thrown: unknown): undefined {
  if (codeOf(thrown) !== 'ENOENT') throw thrown;
  return undefined;
}
