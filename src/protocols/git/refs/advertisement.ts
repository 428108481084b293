/**
 * `GET info/refs`. In version 0 it is a listing. In version 2 it holds no refs, so a caller with a grant gets it from
 * memory, and the origin checks that caller at `ls-refs`.
 */
import { filterHeaders, type Reply } from '../../../base/http.ts';
import { MINUTE_MS, SECOND_MS } from '../../../base/units.ts';
import type { Answer, Outcome, Plan } from '../../../engine/plan.ts';
import { lineOf, PktLineDecoder, pktLine } from '../../../git/pkt-line.ts';
import { ADVERTISEMENT_ENDPOINT, ADVERTISEMENT_TYPE, declineReason, protocolVersion } from '../../../git/smart-http.ts';
import { type Remote, storedHeaders } from '../remote.ts';
import { ADVERTISEMENT_QUERY, type ListingRequest } from './listing.ts';
import { FRESH_REFS, loadListing } from './listing-plan.ts';

/** A server's capabilities change only when it is upgraded. */
const MAX_ADVERTISEMENT_AGE_MS = 10 * MINUTE_MS;
/** Git answers a 401 at once, if it has a login. */
const LOGIN_FOLLOWS_MS = SECOND_MS;

const REMEMBERED: Outcome = { result: 'reply', reason: 'remembered' };
const IN_OUTAGE: Outcome = { result: 'stale', reason: 'origin-outage' };

/**
 * With `ref-in-want` git asks for refs by name, which no key can hold; without it, git asks for the same ids.
 * A session id belongs to one exchange, and an advertisement may be shared.
 */
function editCapability(line: string): string | undefined {
  if (line.startsWith('session-id')) return undefined;
  if (!line.startsWith('fetch=')) return line;
  const features = line
    .slice('fetch='.length)
    .split(' ')
    .filter((feature) => feature !== 'ref-in-want');
  return features.length > 0 ? `fetch=${features.join(' ')}` : 'fetch';
}

function editV2Advertisement({ context, location }: Remote, original: Buffer): Buffer {
  const decoder = new PktLineDecoder();
  const edited: Buffer[] = [];
  let inV2 = false;
  let addObjectInfo = context.mirrors.ready(location) !== undefined;
  try {
    for (const { kind, payload, raw } of decoder.decode(original)) {
      const line = lineOf(payload);
      inV2 ||= line === 'version 2';
      addObjectInfo &&= !/^object-info\b/.test(line);
      if (inV2 && addObjectInfo && kind === 'flush') edited.push(Buffer.from(pktLine('object-info\n')));
      const kept = inV2 ? editCapability(line) : line;
      if (kept !== undefined) edited.push(kept === line ? raw : Buffer.from(pktLine(`${kept}\n`)));
    }
  } catch {
    return original;
  }
  return Buffer.concat([...edited, decoder.pending]);
}

function clientsRequest(remote: Remote): ListingRequest {
  const headers = remote.headersForFill();
  return {
    key: ['advertisement', headers['git-protocol'] ?? ''],
    contentType: ADVERTISEMENT_TYPE,
    query: ADVERTISEMENT_QUERY,
    forClient: true,
    async ask(signal) {
      const reply = await remote.send(ADVERTISEMENT_ENDPOINT, { method: 'GET', headers, signal, compressible: true });
      if (declineReason(reply, ADVERTISEMENT_TYPE) || !Buffer.isBuffer(reply.body)) return reply;
      const withoutLength = filterHeaders(reply.headers, (name) => name !== 'content-length');
      return { ...reply, headers: withoutLength, body: editV2Advertisement(remote, reply.body) };
    },
  };
}

/**
 * The 401 that the origin has just given another caller with no login. It says no more than the origin tells anyone.
 * When the last one drew no login, its caller has none, and may be here again because the repository is public now.
 */
function rememberedChallenge({ state, settings, anonymous }: Remote): Reply | undefined {
  const { challenge } = state;
  const nowMs = Date.now();
  if (!challenge) return undefined;
  challenge.unansweredSinceMs = anonymous ? (challenge.unansweredSinceMs ?? nowMs) : undefined;
  const unansweredMs = nowMs - (challenge.unansweredSinceMs ?? nowMs);
  return anonymous && nowMs - challenge.atMs < settings.grantTtl && unansweredMs < LOGIN_FOLLOWS_MS
    ? challenge.reply
    : undefined;
}

/** Without it, git would never send the login whose grant can ride out the outage. */
function challengeForOutage({ state: { challenge }, settings, context, anonymous }: Remote): Reply | undefined {
  const { staleIfError } = context.config;
  const usable =
    anonymous && staleIfError > 0 && Date.now() - (challenge?.atMs ?? 0) < settings.grantTtl + staleIfError;
  return usable ? challenge?.reply : undefined;
}

function fromMemory(remote: Remote, body: Buffer, outcome: Outcome): Answer {
  remote.view.advertisedAtMs = Date.now();
  const reply = { status: 200, headers: storedHeaders(ADVERTISEMENT_TYPE), body: editV2Advertisement(remote, body) };
  return { reply, outcome };
}

/** `undefined` if the origin must get the client's own request. */
async function answerWithoutRefs(remote: Remote): Promise<Answer | undefined> {
  const { state, context } = remote;
  const v2 = protocolVersion(remote.request.headers) === 2;
  const recent = (): Buffer | undefined =>
    v2 && Date.now() - (state.advertisement?.atMs ?? 0) < MAX_ADVERTISEMENT_AGE_MS
      ? state.advertisement?.body
      : undefined;
  const known = recent();
  if (known && (await context.cache.holdsGrant(remote.access))) return fromMemory(remote, known, REMEMBERED);

  const challenge = challengeForOutage(remote);
  const old = v2 ? (state.advertisement?.body ?? (await context.outages.advertisementFor(remote))) : undefined;
  if (!challenge && !old) return undefined;
  // The probe is this very request, and the engine knows how long to wait for it when something can stand in.
  const { ttlMs, outageGraceMs, openInOutage } = remote.access;
  const check = await context.cache.checkAccess({
    ...remote.access,
    // A grant that is held must not spare the probe, and must still count if the origin is out.
    claim: { id: () => 'advertisement', holds: (graceMs) => graceMs > 0, prove: () => {} },
    outageGraceMs: outageGraceMs || Math.min(ttlMs, 1),
    openInOutage: challenge ? async () => true : openInOutage,
  });
  // A 403 may stand for an answer that proved nothing, such as a login page, which the client should see as it is.
  if (check.kind === 'unproven')
    return check.reply.status === 403 ? undefined : { reply: check.reply, outcome: FRESH_REFS };
  if (check.kind === 'outage' && challenge) return { reply: challenge, outcome: IN_OUTAGE };
  const body = check.kind === 'outage' ? old : recent();
  return body && fromMemory(remote, body, check.kind === 'outage' ? IN_OUTAGE : FRESH_REFS);
}

export function advertisementPlan(remote: Remote): Plan {
  return {
    kind: 'deferred',
    async next(call) {
      const challenge = call.observing ? undefined : rememberedChallenge(remote);
      if (challenge) return { kind: 'reply', reply: challenge, outcome: REMEMBERED };
      const answer = call.observing ? undefined : await answerWithoutRefs(remote);
      return { kind: 'reply', ...(answer ?? (await loadListing(remote, clientsRequest(remote), call))) };
    },
  };
}
