import { createRequire } from 'node:module';
import { Readable } from 'node:stream';
import { buffer } from 'node:stream/consumers';
import { CacheError } from '../../../base/errors.ts';
import { plainBytes } from '../../http-cache/packages/index-bytes.ts';
import { addFile, eachLine, indexSlices, malformedIndex } from '../../http-cache/packages/index-text.ts';
import {
  absoluteLink,
  type IndexFormat,
  type IndexSource,
  type ListedFile,
  strongestDigest,
} from '../../http-cache/packages/registry.ts';

const FIELD = /^([!-9;-~]+):\s*(.*)$/s;
const WANTED_FIELD = /^(filename|sha512|sha256|sha1|md5sum):/i;
/** bzip2, zstd, lz4 and lzma. */
const UNREAD_COMPRESSION = /^(425a68|28b52ffd|04224d18|5d0000)/;

async function* unpackedXz(packed: Buffer): AsyncGenerator<Buffer> {
  const { XzReadableStream } = createRequire(import.meta.url)('xz-decompress') as typeof import('xz-decompress');
  try {
    yield* indexSlices(
      new XzReadableStream(Readable.toWeb(Readable.from([packed])) as ReadableStream) as AsyncIterable<Uint8Array>,
    );
  } catch (error) {
    throw error instanceof CacheError ? error : malformedIndex('whole xz');
  }
}

/** A list that is named by its hash shows its compression only by its first bytes. */
async function unpacked({ bytes, url }: IndexSource): Promise<AsyncIterable<Buffer> | undefined> {
  if (url.endsWith('/Packages')) return bytes;
  const packed = await buffer(bytes);
  const magic = packed.toString('hex', 0, 6);
  if (magic === 'fd377a585a00') return unpackedXz(packed);
  return UNREAD_COMPRESSION.test(magic)
    ? undefined
    : plainBytes(packed, magic.startsWith('1f8b') ? { 'content-encoding': 'gzip' } : {});
}

/** A file's name starts from the URL in `sources.list`, which for a flat repository may be above the list's own folder. */
function rootOf({ url, registryUrl }: IndexSource, fileName: string): string {
  const dists = url.lastIndexOf('/dists/');
  if (dists >= 0) return url.slice(0, dists + 1);
  const folder = url.replace(/(by-hash\/\w+\/)?[^/]*$/, '');
  for (let end = registryUrl.length + 1; end > 0 && end < folder.length; end = folder.indexOf('/', end) + 1) {
    if (fileName.replace(/^\.\//, '').startsWith(folder.slice(end))) return folder.slice(0, end);
  }
  return folder;
}

export const packagesFormat: IndexFormat = {
  async read(source) {
    const bytes = await unpacked(source);
    if (!bytes) return { files: undefined };
    const files: ListedFile[] = [];
    let fields: Record<string, string> = {};
    let empty = true;
    const endParagraph = (): void => {
      const { filename, md5sum: md5 } = fields;
      const url =
        filename && absoluteLink(`./${filename.replace(/[%#?]/g, encodeURIComponent)}`, rootOf(source, filename));
      if (url) addFile(files, { url, digest: strongestDigest({ ...fields, md5 }) });
      fields = {};
    };
    await eachLine(bytes, (line) => {
      if (line === '') return endParagraph();
      if (empty && !FIELD.test(line)) throw malformedIndex('a list of packages');
      empty = false;
      const [, name, value = ''] = (WANTED_FIELD.test(line) && FIELD.exec(line)) || [];
      if (name) fields[name.toLowerCase()] = value;
    });
    endParagraph();
    // What is beside a list under `by-hash`, such as a `Release`, must not pass for an empty one.
    return { files: files.length > 0 || empty ? files : undefined };
  },
};

export const releaseFormat: IndexFormat = {
  async read({ bytes }) {
    let known = false;
    await eachLine(bytes, (line) => {
      known ||= /^(Date|Origin|Suite|Codename|Archive|Architectures?|SHA256|MD5Sum):/i.test(line);
    });
    if (!known) throw malformedIndex('a Release file');
    return { files: undefined };
  },
};
