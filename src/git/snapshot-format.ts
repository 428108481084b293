/**
 * What the service and `cachew git restore` agree on. The client loads this, so it imports nothing.
 *
 * A snapshot is an ordinary `.tar.zst` in two zstd frames. The first holds the pack, its index and the refs, which are
 * all that it takes to make the clone again. A pack is compressed already, so that frame has only raw blocks of one size
 * (RFC 8878, 3.1.1.2), and the place of every byte follows from three lengths. A client can thus write any range straight
 * into its file, with no zstd or tar, and never take a path from the archive.
 */

export const SNAPSHOT_ENDPOINT = 'snapshot.tar.zst';
export const WARM_ENDPOINT = 'cachew-warm';
/** From a client that catches up by itself, so that the service need not ask the origin whether the snapshot is behind. */
export const NO_BUNDLE_QUERY = 'bundle=no';

export const COMMIT_HEADER = 'x-cachew-snapshot-commit';
export const LAYOUT_HEADER = 'x-cachew-snapshot-layout';
export const GMAC_HEADER = 'x-cachew-snapshot-pack-gmac';

const FRAME_HEADER_BYTES = 6;
export const BLOCK_HEADER_BYTES = 3;
export const BLOCK_BYTES = 128 * 1024;
export const TAR_RECORD_BYTES = 512;

export interface Layout {
  /** The pack's checksum, and so its name. */
  readonly packId: string;
  /** Of the pack, the index and the refs, in that order. */
  readonly sizes: readonly number[];
  /** The pack and the index end in checksums of their own. */
  readonly refsSha256: string;
  /** It has a header of its own, which a snapshot of release 0.1.0 lacks. */
  readonly packGmac?: string | undefined;
}

export interface WarmAnswer {
  readonly commit: string;
  readonly size: number;
  /** False if the snapshot that was there is still current. */
  readonly built: boolean;
}

/** Bytes from `start` up to `end`. */
export interface Span {
  readonly start: number;
  readonly end: number;
}

/** Under `.git`, in the order in which the archive holds them. */
export function leadingMembers(packId: string): readonly [pack: string, index: string, refs: string] {
  return [`objects/pack/pack-${packId}.pack`, `objects/pack/pack-${packId}.idx`, 'packed-refs'];
}

export function tarPadding(sizeBytes: number): number {
  return (TAR_RECORD_BYTES - (sizeBytes % TAR_RECORD_BYTES)) % TAR_RECORD_BYTES;
}

/** Where the content of each leading member is in the tar. */
export function memberSpans({ sizes }: Layout): Span[] {
  let end = 0;
  return sizes.map((sizeBytes) => {
    const start = end + tarPadding(end) + TAR_RECORD_BYTES;
    end = start + sizeBytes;
    return { start, end };
  });
}

/** Where a byte of the tar's first frame is in the archive. */
export function archiveOffset(tarOffset: number): number {
  return FRAME_HEADER_BYTES + (Math.floor(tarOffset / BLOCK_BYTES) + 1) * BLOCK_HEADER_BYTES + tarOffset;
}

/** The tar's bytes in a chunk that starts at `offset` of the archive, each piece with its offset in the tar. */
export function* unframed(chunk: Buffer, offset: number): Generator<[tarOffset: number, piece: Buffer]> {
  const first = Math.max(0, Math.floor((offset - FRAME_HEADER_BYTES) / (BLOCK_HEADER_BYTES + BLOCK_BYTES)));
  for (let block = first * BLOCK_BYTES; archiveOffset(block) < offset + chunk.length; block += BLOCK_BYTES) {
    const start = archiveOffset(block) - offset;
    yield [block + Math.max(0, -start), chunk.subarray(Math.max(0, start), start + BLOCK_BYTES)];
  }
}

export function formatLayout({ packId, sizes, refsSha256 }: Layout): string {
  return `v1 ${packId} ${refsSha256} ${sizes.join(' ')}`;
}

export function parseLayout(text: string): Layout | undefined {
  const [, packId, refsSha256, ...sizes] =
    /^v1 ([0-9a-f]{40}|[0-9a-f]{64}) ([0-9a-f]{64}) (\d{1,15}) (\d{1,15}) (\d{1,15})$/.exec(text) ?? [];
  return packId && refsSha256 ? { packId, sizes: sizes.map(Number), refsSha256 } : undefined;
}

/** The refs in whole lines of the third leading member, by the names that they have at the origin. */
export function snapshotRefsIn(packedRefs: Buffer): { readonly id: string; readonly name: string }[] {
  return [...packedRefs.toString('latin1').matchAll(/^([0-9a-f]{40,64}) (.*)$/gm)].map(([, id = '', name = '']) => ({
    id,
    name: name.replace(/^refs\/remotes\/origin\//, 'refs/heads/'),
  }));
}
