/** `get`, `put`, `stat`, `delete` and `namespaces`. */
import { randomBytes } from 'node:crypto';
import { createWriteStream } from 'node:fs';
import { chmod, open, realpath, rename, rm, stat as statFile } from 'node:fs/promises';
import { basename, dirname, join } from 'node:path';
import { pipeline } from 'node:stream/promises';
import { CacheError, codeOf, ignoreMissing } from '../../base/errors.ts';
import { type HeaderMap, toHeaderMap } from '../../base/http.ts';
import { uploadHeaders } from '../../protocols/objects/names.ts';
import { askCache, type ClientOptions, unexpectedAnswer } from '../client.ts';
import { interruptibly } from '../interrupt.ts';
import { type ObjectName, objectName, type PrefixOptions } from './keys.ts';
import { attachment, download, isMiss, type UploadOptions, upload } from './transfer.ts';

type Options = ClientOptions & PrefixOptions;

/** What the way from the cache adds, which says nothing of the object. */
const TRANSPORT_HEADER =
  /^(server|date|connection|accept-ranges|cache-(control|status)|content-security-policy|x-content-type-options|x-envoy-.*)$/;

function missing({ shown }: ObjectName): CacheError {
  return new CacheError('not-held', `the cache has no object ${shown}`);
}

/** A file that is there stays as it is until all of the new one has come. A device or a pipe is written directly. */
async function writeWhole(path: string, content: AsyncIterable<Buffer>): Promise<void> {
  const existing = await statFile(path).catch(ignoreMissing);
  if (existing && !existing.isFile()) return pipeline(content, createWriteStream(path));
  const target = existing ? await realpath(path) : path;
  const partial = join(dirname(target), `.cachew-${randomBytes(6).toString('hex')}`);
  const file = await open(partial, 'wx').catch((error) => {
    throw new CacheError('cannot-write', `cannot write a file in ${dirname(target)} (${codeOf(error)})`);
  });
  try {
    if (existing) await chmod(partial, existing.mode);
    await pipeline(content, file.createWriteStream());
    await rename(partial, target);
  } finally {
    await rm(partial, { force: true });
  }
}

export function get(namespace: string, key: string, options: Options & { readonly output: string }): Promise<void> {
  const name = objectName(namespace, key, options);
  return interruptibly(async (signal) => {
    const content = await download(name, options, signal);
    if (!content) throw missing(name);
    if (options.output === '-') await pipeline(content, process.stdout, { end: false });
    else await writeWhole(options.output, content);
  });
}

function parseHeader(pair: string): [string, string] {
  const [, written = '', value = ''] = /^([\w!#$%&'*+.^`|~-]+)=(\P{Cc}*)$/u.exec(pair) ?? [];
  if (!written) throw new CacheError('bad-header', '-H takes name=value, on one line');
  const name = written.toLowerCase();
  if (!Object.hasOwn(uploadHeaders({ [name]: value }), name)) {
    throw new CacheError(
      'bad-header',
      `the cache would not keep ${written}: it sets that itself, or takes it for a secret`,
    );
  }
  return [name, Buffer.from(value).toString('latin1')];
}

export async function put(
  namespace: string,
  key: string,
  path: string,
  options: UploadOptions & PrefixOptions & { readonly headers?: string[] },
): Promise<void> {
  const name = objectName(namespace, key, options);
  const given = Object.fromEntries((options.headers ?? []).map(parseHeader));
  const file = path === '-' ? undefined : await open(path);
  const stats = await file?.stat();
  if (stats?.isDirectory()) throw new CacheError('bad-file', `${path} is a directory; upload one with "cachew save"`);
  const described: HeaderMap = stats?.isFile() ? { 'content-disposition': attachment(basename(path)) } : {};
  // The files under /proc say that they are empty.
  if (stats?.isFile() && stats.size > 0) described['content-length'] = String(stats.size);
  const content = file?.createReadStream() ?? process.stdin;
  try {
    console.error(`Stored ${name.shown} until ${await upload(name, { ...described, ...given }, content, options)}`);
  } finally {
    content.destroy();
  }
}

export async function stat(namespace: string, key: string, options: Options): Promise<void> {
  const name = objectName(namespace, key, options);
  const response = await askCache(options, name.path, { method: 'HEAD' });
  if (await isMiss(response)) throw missing(name);
  await response.body.dump();
  for (const [header, value] of Object.entries(toHeaderMap(response.headers)).sort()) {
    const title = header.replace(/\b[a-z]/g, (letter) => letter.toUpperCase());
    const text = Buffer.from(value, 'latin1')
      .toString()
      .replace(/\p{Cc}/gu, ' ');
    if (!TRANSPORT_HEADER.test(header)) console.log(`${title}: ${text}`);
  }
}

export async function remove(namespace: string, key: string, options: Options): Promise<void> {
  const name = objectName(namespace, key, options);
  const response = await askCache(options, name.path, { method: 'DELETE' });
  if (await isMiss(response)) throw missing(name);
  await response.body.dump();
}

export async function listNamespaces(options: ClientOptions): Promise<void> {
  const response = await askCache(options, '/api/v1/namespaces');
  if (response.statusCode !== 200) throw await unexpectedAnswer(response);
  const namespaces = await response.body.json().catch(() => undefined);
  if (!Array.isArray(namespaces))
    throw new CacheError('not-a-cache', 'the answer is no list; check --url or CACHEW_URL');
  if (namespaces.length === 0) console.error('No namespaces');
  for (const namespace of namespaces) console.log(namespace);
}
