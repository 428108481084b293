import { pipeline } from 'node:stream/promises';
import { CacheError, messageOf } from '../../../base/errors.ts';
import { startPipeline } from '../../../base/pipeline.ts';

/** A client that is root keeps the archive's owners, and git refuses a repository that is another user's. */
const TAR = ['tar', '-cf', '-', '--numeric-owner', '--owner=0', '--group=0'];
const ZSTD = ['zstd', '-qc', '-1', '--check'];
const CHECKSUM_BYTES = 4;

function archiveFailed(error: unknown, cwd: string): CacheError {
  return new CacheError('archive-failed', `the cache cannot make an archive: ${messageOf(error).replaceAll(cwd, '.')}`);
}

/** What ends any zstd frame of this content, however it is compressed. Node has no XXH64, so zstd works it out. */
export async function zstdChecksumOf(content: AsyncIterable<Buffer>, cwd: string): Promise<Buffer> {
  const zstd = startPipeline([['zstd', '-qc', '--fast=100', '--check']], cwd);
  let tail = Buffer.alloc(0);
  const readTail = async (): Promise<void> => {
    for await (const chunk of zstd.output) {
      tail = Buffer.concat([tail, chunk.subarray(-CHECKSUM_BYTES)]).subarray(-CHECKSUM_BYTES);
    }
  };
  const results = await Promise.allSettled([
    zstd.finish().catch((error) => Promise.reject(archiveFailed(error, cwd))),
    pipeline(content, zstd.input),
    readTail(),
  ]);
  for (const result of results) if (result.status === 'rejected') throw result.reason;
  return tail;
}

/** A `.tar.zst` of `members`, which are tar's arguments. It throws at its end unless the archive is whole. */
export async function* archiveOf(cwd: string, members: readonly string[], signal: AbortSignal): AsyncGenerator<Buffer> {
  signal.throwIfAborted();
  const programs = startPipeline([[...TAR, ...members], ZSTD], cwd);
  const stop = (): void => void programs.stop();
  signal.addEventListener('abort', stop);
  try {
    programs.input.end();
    yield* programs.output;
    await programs.finish();
    signal.throwIfAborted();
  } catch (error) {
    signal.throwIfAborted();
    throw archiveFailed(error, cwd);
  } finally {
    signal.removeEventListener('abort', stop);
    await programs.stop();
  }
}
