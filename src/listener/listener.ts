import { formatAddress, type ListenAddress } from '../base/address.ts';
import { CacheError, messageOf } from '../base/errors.ts';

export interface Listener {
  /** With the port that it was given. */
  readonly address: ListenAddress;
  /** Lets the requests that are under way finish. */
  stopAccepting(): void;
  destroy(): void;
}

export function cannotListen(key: string, address: ListenAddress, cause: unknown): CacheError {
  const reason = messageOf(cause).includes('EADDRINUSE') ? 'another program is using it' : messageOf(cause);
  return new CacheError('cannot-listen', `cannot listen on ${formatAddress(address)} (${key}): ${reason}`, { cause });
}
