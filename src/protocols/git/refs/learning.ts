/** What any answer to a request for refs or a pack shows about the repository, and about the caller who drew it. */
import {
  type Body,
  filterHeaders,
  isEncoded,
  isOutage,
  NO_BYTES,
  peekBody,
  type Reply,
  type ReplyHead,
} from '../../../base/http.ts';
import { KIB } from '../../../base/units.ts';
import { isRefusal } from '../../../engine/grants.ts';
import { RefParser, type ServerTraits } from '../../../git/refs.ts';
import { ADVERTISEMENT_TYPE, declineReason } from '../../../git/smart-http.ts';
import type { GitCaller } from '../caller.ts';
import type { GitContext } from '../context.ts';

/** Real ones are a few hundred bytes. */
const MAX_REMEMBERED_BYTES = 4 * KIB;
const MAX_V2_ADVERTISEMENT_BYTES = 16 * KIB;
/** Any other scheme has a nonce, or signs in the connection. */
const REUSABLE_CHALLENGE = /^(basic|bearer)\b/i;

function serverOf(advertisement: Buffer): ServerTraits | undefined {
  const parser = new RefParser();
  try {
    parser.push(advertisement);
  } catch {
    return undefined;
  }
  const { version, capabilities, objectFormat } = parser;
  return parser.whole && version === 2 ? { version, capabilities, objectFormat } : undefined;
}

function challengeIn({ status, headers }: Reply, body: Body): Reply | undefined {
  const reusable = headers['www-authenticate']?.split('\n').every((line) => REUSABLE_CHALLENGE.test(line));
  if (status !== 401 || !reusable) return undefined;
  const whole = Buffer.isBuffer(body) && body.length <= MAX_REMEMBERED_BYTES && !isEncoded(headers);
  const kept = filterHeaders(headers, (name) => name === 'www-authenticate' || (whole && name === 'content-type'));
  return { status, headers: kept, body: whole ? body : NO_BYTES };
}

export async function learnFromRefusal(context: GitContext, caller: GitCaller, { status }: ReplyHead): Promise<void> {
  // The caller's next advertisement must come from the origin, to tell of the move.
  if (status >= 300 && status < 400) await context.cache.dropGrant(caller.access);
  if (!isRefusal(status)) return;
  caller.view.forget();
  await Promise.all([context.cache.dropGrant(caller.access), context.outages.noteRefusal(caller, status)]);
}

/** Gives the answer back unread. A short one then has a Buffer for its body. */
export async function learnFromAdvertisement(caller: GitCaller, reply: Reply, askedForV2: boolean): Promise<Reply> {
  if (isOutage(reply.status)) return reply;
  const { state } = caller;
  const { body } = await peekBody(reply.body, MAX_V2_ADVERTISEMENT_BYTES);
  const atMs = Date.now();
  if (caller.anonymous) {
    const challenge = challengeIn(reply, body);
    state.challenge = challenge && { reply: challenge, atMs, unansweredSinceMs: atMs };
  }
  if (askedForV2 && !declineReason(reply, ADVERTISEMENT_TYPE)) {
    const short = Buffer.isBuffer(body) && body.length <= MAX_REMEMBERED_BYTES;
    const server = short ? serverOf(body) : undefined;
    state.advertisement = short && server ? { body, server, atMs } : undefined;
  }
  return { ...reply, body };
}
