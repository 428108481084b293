/** Where a pack that is not held comes from: the repository's mirror if that can make it, and otherwise the origin. */

import { hashParts } from '../../../base/hash.ts';
import { closeBody, filterHeaders, type Reply } from '../../../base/http.ts';
import type { Source, Verifier } from '../../../engine/plan.ts';
import { declineReason, RESULT_TYPE, UPLOAD_PACK_ENDPOINT } from '../../../git/smart-http.ts';
import { storedHeaders } from '../remote.ts';
import type { GitTransport } from '../transport.ts';
import { type CacheableFetch, noteWantsGiven } from './fetch-access.ts';
import { packFromMirror } from './from-mirror.ts';
import { PackVerifier } from './pack-verifier.ts';
import { listTags } from './tags.ts';

/** A round of negotiation brings no pack and a refusal brings none, so neither counts. */
function whenPackBegins(verifier: Verifier, notify: () => void): Verifier {
  return {
    get shareable() {
      return verifier.shareable;
    },
    push(chunk) {
      const before = verifier.shareable;
      const kept = verifier.push(chunk);
      if (verifier.shareable && !before) notify();
      return kept;
    },
    end: () => verifier.end(),
  };
}

/** `undefined` if the caller must ask. The operator may see tags that the caller does not, and those must stay out. */
async function packAsOperator(
  { remote, body, fetch, tags }: CacheableFetch,
  operator: GitTransport,
  signal: AbortSignal,
): Promise<Reply | undefined> {
  if (tags && !tags.matches(await listTags(operator, fetch, signal))) return undefined;
  const described = filterHeaders(remote.forwarded, (name) =>
    /^(content-(type|encoding)|accept|git-protocol)$/.test(name),
  );
  const headers = operator.headersWith({ ...described, 'content-length': String(body.sizeBytes) });
  const reply = await operator.send(UPLOAD_PACK_ENDPOINT, {
    method: 'POST',
    headers,
    body: body.content(),
    signal,
    fill: true,
  });
  if (!declineReason(reply, RESULT_TYPE)) return reply;
  closeBody(reply.body);
  return undefined;
}

export function packSource(cacheable: CacheableFetch, how: 'any-way' | 'as-caller' = 'any-way'): Source {
  const { remote, body, fetch, tags } = cacheable;
  const { location, context } = remote;
  const { mirrors } = context;
  const [mirror, operator] = how === 'any-way' ? [mirrors.ready(location), remote.packTransport] : [];
  let maker: 'envoy' | 'caller' | 'operator' | 'mirror' = 'envoy';
  let askedAtMs = 0;

  function notePack(): void {
    // A recording is made by whichever replica's hook saw it, and the mirror belongs where the ring hash sends its fills.
    mirrors.notePack(location, hashParts(fetch.key), maker === 'envoy' ? undefined : remote);
    if (maker === 'caller') noteWantsGiven(remote, fetch, askedAtMs);
  }

  async function confirm(signal: AbortSignal): Promise<boolean> {
    // A file that was damaged while git read it has gone into a pack with a sound checksum.
    if (maker === 'mirror') return mirror?.isSound() ?? false;
    // A tag made between the listing and the pack would be stored under the wrong digest.
    return !tags || tags.matches(await listTags(maker === 'operator' && operator ? operator : remote, fetch, signal));
  }

  return {
    kind: 'source',
    checksAccess: !mirror && !operator,
    recordable: !mirror && !operator && !remote.borrows && !mirrors.wanted(location),
    async open({ signal }) {
      maker = 'mirror';
      const made = mirror && (await packFromMirror(cacheable, mirror, signal));
      if (made) return made;
      maker = 'operator';
      const fetched = operator && (await packAsOperator(cacheable, operator, signal).catch(() => undefined));
      if (fetched) return fetched;
      maker = 'caller';
      return remote.post(body, { headers: remote.headersForFill(), signal, fill: true });
    },
    admit(reply, sentAtMs) {
      askedAtMs = sentAtMs;
      const declined = declineReason(reply, RESULT_TYPE);
      if (declined) return { declined };
      const verifier = new PackVerifier(fetch);
      const headers = storedHeaders(RESULT_TYPE);
      return { status: 200, headers, verifier: maker === 'mirror' ? verifier : whenPackBegins(verifier, notePack) };
    },
    madeBy: () => (maker === 'mirror' ? 'mirror' : undefined),
    confirm: mirror || tags ? confirm : undefined,
  };
}
