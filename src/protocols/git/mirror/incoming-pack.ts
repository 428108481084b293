/**
 * Fetches one pack into a mirror. It is indexed apart, and moves in only once git has found that every object it names
 * is there. So a mirror that has an object has all its history, and one look-up shows whether a want can be served.
 */
import { mkdir, readdir, rename, rm, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { CacheError } from '../../../base/errors.ts';
import { formatBytes } from '../../../base/units.ts';
import type { RepositorySettings } from '../../../config/blocks/git.ts';
import { FLUSH, lineOf, type Packet, pktLine } from '../../../git/pkt-line.ts';
import { commandLines, type Listing } from '../../../git/refs.ts';
import { GitFailure } from '../git-runner.ts';
import { ask, type OriginLink } from '../transport.ts';
import { type BareRepository, PACK_FOLDER } from './bare-repository.ts';
import { badAnswer, shallowOrigin } from './faults.ts';

export const STAGING = 'incoming';
const QUARANTINE = join(STAGING, 'objects');
const SKIP_LIST = join(STAGING, 'skip-list');
const PACK_OPTIONS = ['thin-pack', 'ofs-delta', 'no-progress'];
const BAND = { data: 1, progress: 2, error: 3 } as const;

export interface PackOrder {
  readonly link: OriginLink;
  readonly listing: Listing;
  readonly wants: readonly string[];
  readonly haves: readonly string[];
  readonly settings: RepositorySettings;
  /** How much larger the mirror may grow. */
  readonly roomBytes: number;
}

function requestLines({ listing, wants, haves }: PackOrder): string[] {
  const asLines = (texts: string[]): string[] => texts.map((text) => pktLine(`${text}\n`));
  const wanted = wants.map((id) => `want ${id}`);
  const ending = asLines([...haves.map((id) => `have ${id}`), 'done']);
  if (listing.version === 2) {
    return [...commandLines('fetch', listing), ...asLines([...PACK_OPTIONS, ...wanted]), ...ending, FLUSH];
  }
  const offered = (name: string): boolean => listing.capabilities.includes(name);
  const sideband = ['side-band-64k', 'side-band'].find(offered);
  if (!sideband) throw badAnswer('offers no side-band');
  wanted[0] = [wanted[0], sideband, ...['multi_ack_detailed', ...PACK_OPTIONS].filter(offered)].join(' ');
  return [...asLines(wanted), FLUSH, ...ending];
}

function packData({ kind, payload }: Packet): Buffer[] {
  if (kind !== 'data' || payload[0] === BAND.progress) return [];
  if (payload[0] === BAND.data) return [payload.subarray(1)];
  const line = lineOf(payload);
  if (line.startsWith('shallow ')) throw shallowOrigin();
  if (payload[0] === BAND.error || line.startsWith('ERR ')) throw badAnswer('is an error');
  return [];
}

async function* packFrom(order: PackOrder, signal: AbortSignal): AsyncGenerator<Buffer> {
  let sizeBytes = 0;
  for await (const packets of ask(order.link, { version: order.listing.version, lines: requestLines(order), signal })) {
    const data = Buffer.concat(packets.flatMap(packData));
    sizeBytes += data.length;
    if (sizeBytes > order.roomBytes) throw tooLarge(sizeBytes);
    yield data;
  }
}

export function tooLarge(sizeBytes: number): CacheError {
  const message = `the repository (${formatBytes(sizeBytes)} or more) does not fit in mirror-limit-mb`;
  return new CacheError('mirror-too-large', message, { status: 507 });
}

/** Old tools wrote these into many well-known histories, redis's among them, and every git reads them safely. */
const HARMLESS_FAULTS = ['zeroPaddedFilemode', 'zeroPaddedDate', 'badTimezone', 'missingSpaceBeforeDate']
  .map((fault) => `${fault}=ignore`)
  .join();

function badObject({ complaint }: GitFailure): CacheError {
  const advice = 'add its id to fsck-skip-list, or set fsck-objects = false for this repository';
  return new CacheError('mirror-bad-object', `an object at the origin is malformed; ${advice}\n${complaint}`, {
    status: 502,
  });
}

export async function fetchPack(repository: BareRepository, order: PackOrder): Promise<void> {
  const { fsckObjects, fsckSkipList } = order.settings;
  const packs = repository.path(QUARANTINE, 'pack');
  await rm(packs, { recursive: true, force: true });
  await mkdir(packs, { recursive: true });
  const skipped = fsckSkipList.filter((id) => id.length === order.wants[0]?.length);
  await writeFile(repository.path(SKIP_LIST), skipped.map((id) => `${id}\n`).join(''));

  // Both make git follow every link. The second exits with 1 when some lead to objects that the mirror had already.
  const check = fsckObjects
    ? `--strict=${HARMLESS_FAULTS},skiplist=${SKIP_LIST}`
    : '--check-self-contained-and-connected';
  const ended = new AbortController();
  const cancel = (): void => ended.abort(repository.signal.reason);
  repository.signal.addEventListener('abort', cancel);
  try {
    await repository.run(['index-pack', '--stdin', '--fix-thin', '--rev-index', check], {
      env: { GIT_OBJECT_DIRECTORY: QUARANTINE, GIT_ALTERNATE_OBJECT_DIRECTORIES: 'objects' },
      input: packFrom(order, ended.signal),
      alsoSuccess: fsckObjects ? [] : [1],
    });
  } catch (error) {
    throw error instanceof GitFailure && error.complaint.includes('fsck error') ? badObject(error) : error;
  } finally {
    repository.signal.removeEventListener('abort', cancel);
    cancel();
  }

  // Git finds a pack by its index, so that comes last.
  const names = await readdir(packs);
  for (const extension of ['.pack', '.rev', '.idx']) {
    for (const name of names.filter((each) => each.endsWith(extension))) {
      await rename(join(packs, name), repository.path(PACK_FOLDER, name));
    }
  }
}
