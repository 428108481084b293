/** `save` and `restore`. */
import { chmod, lstat, mkdir, mkdtemp, stat } from 'node:fs/promises';
import { basename, join, relative, resolve } from 'node:path';
import { CacheError, ignoreMissing } from '../../base/errors.ts';
import { interruptibly } from '../interrupt.ts';
import { pack, unpack } from './archive.ts';
import { hashFiles, type ObjectName, objectName, type PrefixOptions } from './keys.ts';
import { mergeTree, removeTree } from './merge.ts';
import { attachment, download, type UploadOptions, upload } from './transfer.ts';

interface DirectoryOptions extends UploadOptions, PrefixOptions {
  readonly key?: string;
  readonly hashFiles?: string[];
  readonly exclude?: string[];
  readonly zstdThreads: string;
}

const MISS_EXIT_CODE = 2;
const STAGING_PREFIX = '.cachew-restore-';
const OWNER_WRITE = 0o200;

async function nameOf(namespace: string, options: DirectoryOptions): Promise<ObjectName> {
  const key = options.hashFiles ? await hashFiles(options.hashFiles) : options.key;
  if (key === undefined)
    throw new CacheError('no-key', 'give the key with --key, or the files to make it from with -H');
  return objectName(namespace, key, options);
}

function absolute(directory: string): string {
  if (directory === '') throw new CacheError('bad-directory', 'the name of the directory is empty');
  return resolve(directory);
}

async function memberOf(directory: string, path: string): Promise<string> {
  const member = relative(directory, resolve(directory, path)) || '.';
  if (member === '..' || member.startsWith('../'))
    throw new CacheError('bad-path', `${path} is not inside ${directory}`);
  if (await lstat(join(directory, member)).catch(ignoreMissing)) return member;
  throw new CacheError('bad-path', `${directory} has no ${path}`);
}

export async function save(
  namespace: string,
  given: string,
  paths: string[],
  options: DirectoryOptions,
): Promise<void> {
  const name = await nameOf(namespace, options);
  const directory = absolute(given);
  if (!/^\d{1,3}$/.test(options.zstdThreads))
    throw new CacheError('bad-option', '--zstd-threads must be a whole number');
  if (!(await stat(directory).catch(ignoreMissing))?.isDirectory()) {
    throw new CacheError('bad-directory', `${given} is not a directory`);
  }
  const archive = pack({
    directory,
    paths: paths.length > 0 ? await Promise.all(paths.map((path) => memberOf(directory, path))) : ['.'],
    // A restore that was killed leaves its folder behind.
    exclude: [...(options.exclude ?? []), `${STAGING_PREFIX}*`],
    threads: Number(options.zstdThreads),
  });
  const headers = {
    'content-type': 'application/zstd',
    'content-disposition': attachment(`${basename(directory)}.tar.zst`),
  };
  console.error(`Saved ${name.shown} until ${await upload(name, headers, archive, options)}`);
}

/** Unpacks beside what is there and then moves in, so an archive that is cut or damaged changes nothing. */
async function unpackInto(directory: string, content: AsyncIterable<Buffer>): Promise<void> {
  const created = await mkdir(directory, { recursive: true });
  let { mode } = await stat(directory);
  let changesMode = (mode & OWNER_WRITE) === 0;
  if (changesMode) await chmod(directory, mode | OWNER_WRITE);
  const staging = await mkdtemp(join(directory, STAGING_PREFIX));
  try {
    const tree = join(staging, 'tree');
    await mkdir(tree);
    await unpack(content, tree);
    if (created) ({ mode } = await stat(tree));
    changesMode ||= created !== undefined;
    mergeTree(tree, directory);
  } catch (error) {
    // A later step must not take an empty directory for a restored one.
    if (created) removeTree(Buffer.from(directory));
    changesMode &&= !created;
    throw error;
  } finally {
    removeTree(Buffer.from(staging));
    if (changesMode) await chmod(directory, mode);
  }
}

export async function restoreDirectories(namespace: string, given: string, options: DirectoryOptions): Promise<void> {
  const name = await nameOf(namespace, options);
  const directory = absolute(given);
  if ((await stat(directory).catch(ignoreMissing))?.isDirectory() === false) {
    throw new CacheError('bad-directory', `${given} is not a directory`);
  }
  await interruptibly(async (signal) => {
    const content = await download(name, options, signal);
    if (content) await unpackInto(directory, content);
    else process.exitCode = MISS_EXIT_CODE;
    console.error(content ? `Restored ${name.shown}` : `Cache miss: ${name.shown}`);
  });
}
