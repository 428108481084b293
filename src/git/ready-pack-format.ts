/**
 * The answer to `POST {repository}/cachew-ready-pack`, whose request is the body of an ordinary v2 `fetch`.
 *
 * It is one part, or a top-up part and then its base. A part is a header, a pack and the pack's index, and is also what
 * the store keeps. The remote helper loads this file, so it imports little.
 */
import { CacheError } from '../base/errors.ts';
import { sha256Hex } from '../base/hash.ts';
import { MIB } from '../base/units.ts';
import { HASH_BYTES, isObjectId, type ObjectFormat } from './object-format.ts';
import type { FetchRequest } from './upload-pack-request.ts';

export const READY_PACK_ENDPOINT = 'cachew-ready-pack';
export const READY_PACK_TYPE = 'application/x-cachew-ready-pack';
export const FORMAT_VERSION = 1;
/** About 150,000 wanted refs. */
export const MAX_FETCH_BYTES = 8 * MIB;

const DIGEST_CHARACTERS = 64;
const LENGTH_CHARACTERS = 8;
export const HEADER_START_BYTES = DIGEST_CHARACTERS + LENGTH_CHARACTERS;
const MAX_HEADER_BYTES = 16 * MIB;

export interface PartFile {
  readonly sizeBytes: number;
  /** Git's own: the file's last bytes, which are the hash of the rest. */
  readonly checksum: string;
  /** Only of a pack, and not in a part that release 0.1.0 stored. */
  readonly gmac?: string;
}

export interface PartHeader {
  readonly version: typeof FORMAT_VERSION;
  readonly pack: PartFile;
  readonly index: PartFile;
  /** The base follows. */
  readonly topUp: boolean;
  /** Objects from which everything reachable is proved to be in this pack. */
  readonly tips: readonly string[];
  /** The origin's `shallow-info` section, if it sent one. */
  readonly shallows: readonly string[] | null;
}

/** Whether a fetch asks for a pack that is of use alone: it has nothing, and leaves nothing to be fetched later. */
export function isFirstFetch({ version, haves, shallows, options }: FetchRequest): boolean {
  const later = options.has('filter') || options.has('deepen-relative');
  return version === 2 && haves.count + shallows.count === 0 && options.has('done') && !later;
}

export function isShallowFetch({ options }: FetchRequest): boolean {
  return options.has('deepen') || options.has('deepen-since');
}

export function damaged(problem: string): CacheError {
  return new CacheError('bad-ready-pack', `the ready pack ${problem}`, { status: 502 });
}

export function encodeHeader(header: PartHeader): Buffer {
  const json = JSON.stringify(header);
  return Buffer.from(sha256Hex(json) + json.length.toString(16).padStart(LENGTH_CHARACTERS, '0') + json);
}

/** How much of the header follows its first `HEADER_START_BYTES`. */
export function headerBytesAfter(start: Buffer): number {
  const text = start.toString('latin1');
  const sizeBytes = Number.parseInt(text.slice(DIGEST_CHARACTERS), 16);
  if (!/^[0-9a-f]+$/.test(text) || sizeBytes > MAX_HEADER_BYTES) throw damaged('has a damaged header');
  return sizeBytes;
}

export function parseHeader(start: Buffer, json: Buffer, format: ObjectFormat): PartHeader {
  if (sha256Hex(json) !== start.toString('latin1', 0, DIGEST_CHARACTERS)) throw damaged('has a damaged header');
  const header: Partial<PartHeader> | null = JSON.parse(json.toString());
  if (header?.version !== FORMAT_VERSION) throw damaged('is in a format that this version does not know');

  // Ids become file names and protocol lines.
  const areIds = (ids: unknown): boolean =>
    Array.isArray(ids) && ids.every((id) => typeof id === 'string' && isObjectId(id, format));
  const isFile = (file: PartFile | undefined): boolean =>
    !!file && Number.isSafeInteger(file.sizeBytes) && file.sizeBytes > HASH_BYTES[format] && areIds([file.checksum]);
  const { pack, index, tips, shallows } = header;
  if (!isFile(pack) || !isFile(index) || !areIds(tips) || !areIds(shallows === null ? [] : shallows)) {
    throw damaged('has a malformed header');
  }
  return header as PartHeader;
}
