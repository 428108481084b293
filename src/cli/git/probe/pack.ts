/** Asks for the pack as `git clone` does, and times each band of the answer. */

import { PackChecksum } from '../../../git/checksum.ts';
import { readFetchAnswer } from '../../../git/fetch-answer.ts';
import { lineOf } from '../../../git/pkt-line.ts';
import { encodeFetch, sidebandAmong } from '../../../git/requests.ts';
import type { RepositoryHttp } from '../transport/repository.ts';
import type { Discovered } from './discovery.ts';
import { newTiming, probeFailure, type Timing, timedAnswer } from './exchange.ts';

export interface Shape {
  readonly depth?: number | undefined;
  readonly filter?: string | undefined;
}

export interface Band {
  firstPacketMs: number | null;
  packets: number;
  bytes: number;
}

export interface PackReport extends Timing {
  readonly wants: number;
  /** When the negotiation ended: `NAK` in version 0, and `packfile` in version 2. */
  readonly negotiatedMs: number | null;
  readonly objects: number;
  readonly bands: Readonly<Record<'pack' | 'progress', Band>>;
}

function requestBody(
  { discovery, objectFormat }: Discovered,
  wants: readonly string[],
  { depth, filter }: Shape,
): Buffer {
  const { protocol, capabilities } = discovery;
  const features =
    protocol === 2 ? capabilities.find((line) => line.startsWith('fetch='))?.split(/[= ]/) : capabilities;
  const needed = [depth && 'shallow', filter && 'filter'].filter((feature) => typeof feature === 'string');
  const missing = needed.find((feature) => !features?.includes(feature));
  if (missing) throw probeFailure(`the server does not offer the capability "${missing}"`);
  const limits = [...(depth ? [`deepen ${depth}`] : []), ...(filter ? [`filter ${filter}`] : [])];
  // The cache keys a pack on these, so they are the ones that git sends.
  const flags = ['thin-pack', 'ofs-delta', ...(depth ? ['include-tag'] : [])];
  const fetch = { version: protocol, objectFormat, wants, limits };
  if (protocol === 2) return encodeFetch({ ...fetch, flags });

  const sideband = sidebandAmong(capabilities);
  if (!sideband) throw probeFailure('the server does not offer the capability "side-band"');
  const liked = ['multi_ack_detailed', 'no-done', sideband, ...flags, 'deepen-since', 'deepen-not'];
  const chosen = [...liked, ...(filter ? ['filter'] : []), 'object-format=sha256'];
  return encodeFetch({ ...fetch, flags: chosen.filter((name) => capabilities.includes(name)) });
}

/** `null` for an empty repository. */
export async function probePack(
  http: RepositoryHttp,
  discovered: Discovered,
  shape: Shape,
): Promise<PackReport | null> {
  const { discovery, ids, head } = discovered;
  const wanted = shape.depth && head ? [head] : [...ids];
  if (wanted.length === 0) return null;
  const checksum = new PackChecksum(discovered.objectFormat);
  const noBand = (): Band => ({ firstPacketMs: null, packets: 0, bytes: 0 });
  const bands = { pack: noBand(), progress: noBand() };
  let negotiatedMs: number | null = null;

  const version = discovery.protocol;
  const timing = newTiming();
  const answer = timedAnswer(http, { version, body: requestBody(discovered, wanted, shape) }, timing);
  for await (const parts of readFetchAnswer(answer, { version, sideband: 'pack' })) {
    for (const { kind, data } of parts) {
      if (kind === 'line' && /^(packfile|NAK)$/.test(lineOf(data))) negotiatedMs = timing.totalMs;
      if (kind !== 'pack' && kind !== 'progress') continue;
      // An empty packet only keeps the connection alive, and the wait for the first real one is what is of interest.
      if (data.length > 0) bands[kind].firstPacketMs ??= timing.totalMs;
      bands[kind].packets++;
      bands[kind].bytes += data.length;
      if (kind === 'pack') checksum.update(data);
    }
  }
  checksum.assertWhole();
  return { ...timing, wants: wanted.length, negotiatedMs, objects: checksum.objects, bands };
}
