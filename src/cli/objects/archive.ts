/** A `.tar.zst`, made and read by the system's own `tar` and `zstd`, joined by a pipe that this process never reads. */
import { pipeline } from 'node:stream/promises';
import { CacheError } from '../../base/errors.ts';
import { startPipeline } from '../../base/pipeline.ts';

export interface ArchiveOptions {
  readonly directory: string;
  readonly paths: readonly string[];
  readonly exclude: readonly string[];
  readonly threads: number;
}

/** Throws at its end, instead of ending, if either program failed. So an archive that lacks a file is never stored. */
export async function* pack({ directory, paths, exclude, threads }: ArchiveOptions): AsyncGenerator<Buffer> {
  // Read from a list, a name is never taken for an option.
  const tar = ['tar', '-cf', '-', ...exclude.map((pattern) => `--exclude=${pattern}`), '--null', '-T', '-'];
  const programs = startPipeline([tar, ['zstd', '-qc', `-T${threads}`]], directory);
  try {
    programs.input.end(paths.map((path) => `${path}\0`).join(''));
    yield* programs.output;
    await programs.finish();
  } finally {
    await programs.stop();
  }
}

/** `directory` must be empty, so that no link that is already there can lead a file elsewhere. */
export async function unpack(content: AsyncIterable<Buffer>, directory: string): Promise<void> {
  const tar = ['tar', '-xpf', '-', '--no-same-owner'];
  const programs = startPipeline([['zstd', '-qd'], tar], directory);
  programs.output.resume();
  try {
    const failure = await pipeline(content, programs.input).catch((error: unknown) => error);
    // Any other error is only the echo of a program that has given up, and that has the better words.
    if (failure instanceof CacheError) throw failure;
    await programs.finish();
    if (failure) throw failure;
  } finally {
    await programs.stop();
  }
}
