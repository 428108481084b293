/** Asks for the pack as `git clone` does, and times each band of the answer. */

import { PackChecksum } from '../../../git/checksum.ts';
import { FLUSH, lineOf } from '../../../git/pkt-line.ts';
import type { GitHttp } from '../transport/http.ts';
import { commandBody, type Discovered, packets } from './discovery.ts';
import { exchange, probeFailure, type Timing } from './exchange.ts';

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

/** By the first byte of a packet, from 1. */
const BANDS = ['pack', 'progress', 'error'] as const;
const PACK_HEADER_BYTES = 12;

function requestBody({ discovery }: Discovered, wanted: readonly string[], { depth, filter }: Shape): string {
  const { protocol, capabilities } = discovery;
  const features =
    protocol === 2 ? capabilities.find((line) => line.startsWith('fetch='))?.split(/[= ]/) : capabilities;
  const needed = [depth && 'shallow', filter && 'filter'].filter((feature) => typeof feature === 'string');
  const missing = needed.find((feature) => !features?.includes(feature));
  if (missing) throw probeFailure(`the server does not offer the capability "${missing}"`);
  const limits = [...(depth ? [`deepen ${depth}`] : []), ...(filter ? [`filter ${filter}`] : [])];
  const wants = wanted.map((id) => `want ${id}`);
  // The cache keys a pack on these, so they are the ones that git sends.
  const options = ['thin-pack', 'ofs-delta', ...(depth ? ['include-tag'] : [])];
  if (protocol === 2) return commandBody('fetch', capabilities, [...options, ...limits, ...wants, 'done']);

  const sideBand = ['side-band-64k', 'side-band'].find((name) => capabilities.includes(name));
  if (!sideBand) throw probeFailure('the server does not offer the capability "side-band"');
  const liked = ['multi_ack_detailed', 'no-done', sideBand, ...options, 'deepen-since', 'deepen-not'];
  const chosen = [...liked, ...(filter ? ['filter'] : []), 'object-format=sha256'];
  wants[0] += ` ${chosen.filter((name) => capabilities.includes(name)).join(' ')}`;
  return packets([...wants, ...limits]) + FLUSH + packets(['done']);
}

/** `null` for an empty repository. */
export async function fetchPack(http: GitHttp, discovered: Discovered, shape: Shape): Promise<PackReport | null> {
  const { discovery, ids, head } = discovered;
  const wanted = shape.depth && head ? [head] : [...ids];
  if (wanted.length === 0) return null;
  const checksum = new PackChecksum(wanted[0]?.length === 64 ? 'sha256' : 'sha1');
  const noBand = (): Band => ({ firstPacketMs: null, packets: 0, bytes: 0 });
  const bands = { pack: noBand(), progress: noBand() };
  let negotiatedMs: number | null = null;
  let header = Buffer.alloc(0);

  const body = requestBody(discovered, wanted, shape);
  const timing = await exchange(http, discovery.protocol, body, ({ kind, payload }, atMs) => {
    if (kind !== 'data' || payload.length === 0) return;
    if (negotiatedMs === null) {
      if (lineOf(payload) === (discovery.protocol === 2 ? 'packfile' : 'NAK')) negotiatedMs = atMs;
      return;
    }
    const name = BANDS[(payload[0] as number) - 1];
    if (!name) throw probeFailure(`the server sent a packet on band ${payload[0]}, which git does not have`);
    const data = payload.subarray(1);
    if (name === 'error') throw probeFailure(`the server says: ${data.toString().trim()}`);
    // An empty packet only keeps the connection alive, and the wait for the first real one is what is of interest.
    if (data.length > 0) bands[name].firstPacketMs ??= atMs;
    bands[name].packets++;
    bands[name].bytes += data.length;
    if (name !== 'pack') return;
    checksum.update(data);
    if (header.length < PACK_HEADER_BYTES) header = Buffer.concat([header, data]);
  });
  checksum.assertWhole();
  return { ...timing, wants: wanted.length, negotiatedMs, objects: header.readUInt32BE(8), bands };
}
