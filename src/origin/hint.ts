import { codeOf } from '../base/errors.ts';
import { closeBody, type Reply } from '../base/http.ts';

/** These are about the server's load, whatever the method. */
const BUSY = [429, 503, 504];

/**
 * The answer to a HEAD that the cache made in place of a client's GET, or `undefined` if only a GET can tell. Servers
 * that serve a file refuse its HEAD in every way, and some drop the connection. `believed` are more statuses to accept.
 */
export async function hintedBy<Answer extends Reply>(
  head: Promise<Answer>,
  believed: readonly number[] = [],
): Promise<Answer | undefined> {
  const reply = await head.catch(ignoreDropped);
  if (!reply || reply.status < 400 || [...BUSY, ...believed].includes(reply.status)) return reply;
  closeBody(reply.body);
  return undefined;
}

/** For the failure of such a HEAD. */
export function ignoreDropped(error: unknown): undefined {
  if (codeOf(error) !== 'origin-unreachable') throw error;
  return undefined;
}
