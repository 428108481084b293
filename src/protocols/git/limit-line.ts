/** GitHub limits anonymous clones with status 200 and git's own `ERR` line. */
import { closeBody, isEncoded, peekBody, type Reply, textReply } from '../../base/http.ts';

/** A packet's length, and then `ERR `. An advertisement may name its service first. */
const ERROR_START = /^(001e# service=git-upload-pack\n0000)?[0-9a-f]{4}ERR /;
/** From the start of the line, since a server's other errors may quote what the caller sent. */
const LIMIT_TEXT = /^(\S+ is )?temporarily limiting [ -~]*/;
/** No more may be waited for: an 8-byte `NAK` can be all that comes until the pack is made. */
const FIRST_PACKET_BYTES = 8;
const MAX_ERROR_BYTES = 512;

/** Gives the answer back unread, or a 429 with the origin's words if it is such a limit. */
export async function withLimitAs429(reply: Reply): Promise<Reply> {
  if (isEncoded(reply.headers)) return reply;
  const first = await peekBody(reply.body, FIRST_PACKET_BYTES);
  const opening = first.start.toString('latin1', 0, FIRST_PACKET_BYTES);
  if (opening !== '001e# se' && !ERROR_START.test(opening)) return { ...reply, body: first.body };
  const { start, body } = await peekBody(first.body, MAX_ERROR_BYTES);
  const text = start.toString('latin1', 0, MAX_ERROR_BYTES);
  const words = ERROR_START.test(text) ? LIMIT_TEXT.exec(text.replace(ERROR_START, ''))?.[0] : undefined;
  if (!words) return { ...reply, body };
  closeBody(body);
  const retryAfter = reply.headers['retry-after'];
  return textReply(429, words, retryAfter ? { 'retry-after': retryAfter } : {});
}
