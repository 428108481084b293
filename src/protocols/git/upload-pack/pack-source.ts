/** Where a pack that is not held comes from: the repository's mirror if that can make it, and otherwise the origin. */
import { hashParts } from '../../../base/hash.ts';
import type { Source, Verifier } from '../../../engine/plan.ts';
import type { RequestBody } from '../../../engine/request.ts';
import { declineReason, RESULT_TYPE } from '../../../git/smart-http.ts';
import type { FetchRequest } from '../../../git/upload-pack-request.ts';
import { type Remote, storedHeaders } from '../remote.ts';
import { packFromMirror } from './from-mirror.ts';
import { PackVerifier } from './pack-verifier.ts';

export interface Tags {
  readonly digest: string;
  readonly unchanged: (signal: AbortSignal) => Promise<boolean>;
}

/** A round of negotiation brings no pack and a refusal brings none, so neither counts toward a mirror. */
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

export function packSource(remote: Remote, body: RequestBody, fetch: FetchRequest, tags: Tags | undefined): Source {
  const { location, context } = remote;
  const { mirrors } = context;
  const mirror = mirrors.ready(location);
  let maker: 'envoy' | 'origin' | 'mirror' = 'envoy';
  // A recording is made by whichever replica's hook saw it, and the mirror belongs where the ring hash sends its fills.
  const notePack = (): void => mirrors.notePack(location, hashParts(fetch.key), maker === 'envoy' ? undefined : remote);
  const confirm = async (signal: AbortSignal): Promise<boolean> => {
    // A file that was damaged while git read it has gone into a pack with a sound checksum.
    if (maker === 'mirror' && !(await mirror?.isSound())) return false;
    return (await tags?.unchanged(signal)) ?? true;
  };
  return {
    kind: 'source',
    checksAccess: !mirror,
    recordable: !mirror && !remote.borrows && !mirrors.wanted(location),
    async open({ signal }) {
      const made = mirror && (await packFromMirror({ remote, mirror, body, fetch, tags: tags?.digest }, signal));
      maker = made ? 'mirror' : 'origin';
      return made ?? remote.post(body, { headers: remote.headersForFill(), signal, fill: true });
    },
    admit(reply) {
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
