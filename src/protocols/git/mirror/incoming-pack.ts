/**
 * Fetches one pack into a mirror. It is indexed apart, and moves in only once git has found that every object it names
 * is there. So a mirror that has an object has all its history, and one look-up shows whether a want can be served.
 */
import { mkdir, readdir, rename, rm, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { CacheError } from '../../../base/errors.ts';
import { bodyStream, peekBody } from '../../../base/http.ts';
import { formatBytes } from '../../../base/units.ts';
import type { RepositorySettings } from '../../../config/blocks/git.ts';
import { linesAmong, packBytesOf, readFetchAnswer } from '../../../git/fetch-answer.ts';
import { badAnswer } from '../../../git/pkt-line.ts';
import type { ServerTraits } from '../../../git/refs.ts';
import { encodeFetch, sidebandAmong } from '../../../git/requests.ts';
import { GitFailure } from '../git-runner.ts';
import { askThrough, type GitTransport } from '../transport.ts';
import { type BareRepository, PACK_FOLDER } from './bare-repository.ts';
import { shallowOrigin } from './faults.ts';

export const STAGING = 'incoming';
const QUARANTINE = join(STAGING, 'objects');
const SKIP_LIST = join(STAGING, 'skip-list');
const PACK_OPTIONS = ['thin-pack', 'ofs-delta', 'no-progress'];

export interface IncomingPack {
  readonly transport: GitTransport;
  readonly server: ServerTraits;
  readonly wants: readonly string[];
  readonly haves: readonly string[];
  readonly settings: RepositorySettings;
  /** How much larger the mirror may grow. */
  readonly roomBytes: number;
}

function flagsFor({ version, capabilities }: ServerTraits): string[] {
  if (version === 2) return PACK_OPTIONS;
  const sideband = sidebandAmong(capabilities);
  if (!sideband) throw badAnswer('offers no side-band');
  return [sideband, ...['multi_ack_detailed', ...PACK_OPTIONS].filter((name) => capabilities.includes(name))];
}

async function* packFrom(
  { transport, server, wants, haves, roomBytes }: IncomingPack,
  signal: AbortSignal,
): AsyncGenerator<Buffer> {
  const { version, objectFormat } = server;
  const body = encodeFetch({ version, objectFormat, flags: flagsFor(server), wants, haves });
  let sizeBytes = 0;
  for await (const parts of readFetchAnswer(askThrough(transport, signal)({ version, body }), {
    version,
    sideband: 'pack',
  })) {
    if (linesAmong(parts).some((line) => line.startsWith('shallow '))) throw shallowOrigin();
    const data = packBytesOf(parts);
    sizeBytes += data.length;
    if (sizeBytes > roomBytes) throw tooLarge(sizeBytes);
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

export async function fetchPack(repository: BareRepository, incoming: IncomingPack): Promise<void> {
  const { fsckObjects, fsckSkipList } = incoming.settings;
  const packs = repository.path(QUARANTINE, 'pack');
  await rm(packs, { recursive: true, force: true });
  await mkdir(packs, { recursive: true });
  const skipped = fsckSkipList.filter((id) => id.length === incoming.wants[0]?.length);
  await writeFile(repository.path(SKIP_LIST), skipped.map((id) => `${id}\n`).join(''));

  // Both make git follow every link. The second exits with 1 when some lead to objects that the mirror had already.
  const check = fsckObjects
    ? `--strict=${HARMLESS_FAULTS},skiplist=${SKIP_LIST}`
    : '--check-self-contained-and-connected';
  const ended = new AbortController();
  const cancel = (): void => ended.abort(repository.signal.reason);
  repository.signal.throwIfAborted();
  repository.signal.addEventListener('abort', cancel);
  try {
    // Git is started only once the pack begins, so that a wait for the origin holds none of the places for its processes.
    const { body: input } = await peekBody(bodyStream(packFrom(incoming, ended.signal), cancel), 1);
    await repository.run(['index-pack', '--stdin', '--fix-thin', '--rev-index', check], {
      env: { GIT_OBJECT_DIRECTORY: QUARANTINE, GIT_ALTERNATE_OBJECT_DIRECTORIES: 'objects' },
      input,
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
