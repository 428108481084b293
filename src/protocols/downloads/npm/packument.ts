/** npm's document of all versions of a package, and that of one version. */
import { CacheError } from '../../../base/errors.ts';
import { parseJson } from '../../../base/json.ts';
import { addFile, malformedIndex, wholeText } from '../../http-cache/packages/index-text.ts';
import { changedJson, fieldsOf, jsonPieces } from '../../http-cache/packages/json-pieces.ts';
import {
  absoluteLink,
  type IndexFormat,
  type IndexView,
  type ListedFile,
  publishedMsOf,
  strongestDigest,
} from '../../http-cache/packages/registry.ts';

interface Tarball extends ListedFile {
  readonly version: string;
}

const STABLE_VERSION = /^\d+\.\d+\.\d+(\+.*)?$/;
const byNumbers = new Intl.Collator('en', { numeric: true }).compare;

function tarballOf(version: string, manifest: unknown, base: string): Tarball | undefined {
  const { tarball, integrity, shasum } = fieldsOf(fieldsOf(manifest).dist);
  const url = absoluteLink(tarball, base);
  const stated = [...(typeof integrity === 'string' ? integrity : '').matchAll(/(sha\d+)-([\w+/=]+)/g)];
  const hashes = stated.map(([, algorithm, base64 = '']) => [algorithm, Buffer.from(base64, 'base64').toString('hex')]);
  return url === undefined
    ? undefined
    : { version, url, digest: strongestDigest({ sha1: shasum, ...Object.fromEntries(hashes) }) };
}

function relinked(manifest: unknown, base: string, view: IndexView): unknown {
  const dist = fieldsOf(fieldsOf(manifest).dist);
  const url = absoluteLink(dist.tarball, base);
  if (url) dist.tarball = view.linkTo(url) ?? dist.tarball;
  return manifest;
}

/** `latest` falls back to the highest release below it. Any other tag of a hidden version goes with it. */
function visibleTags(tags: unknown, files: readonly Tarball[], hidden: ReadonlySet<string>): unknown {
  const { latest } = fieldsOf(tags);
  const kept = Object.fromEntries(
    Object.entries(fieldsOf(tags)).filter(([, version]) => !hidden.has(version as string)),
  );
  if (typeof latest !== 'string' || !hidden.has(latest)) return kept;
  const earlier = files
    .map(({ version }) => version)
    .filter((version) => !hidden.has(version) && byNumbers(version, latest) < 0);
  const stable = earlier.filter((version) => STABLE_VERSION.test(version));
  return { ...kept, latest: (stable.length > 0 ? stable : earlier).sort(byNumbers).at(-1) };
}

export const packumentFormat: IndexFormat<Tarball> = {
  async read({ bytes, url }) {
    const files: Tarball[] = [];
    let times: Record<string, unknown> = {};
    let named = false;
    for await (const piece of jsonPieces(bytes, 'versions')) {
      named ||= piece.kind === 'open' || piece.key === 'name';
      if (piece.kind === 'member' && piece.key === 'time') times = fieldsOf(piece.value);
      const file = piece.kind === 'item' && tarballOf(piece.key ?? '', piece.value, url);
      if (file) addFile(files, file);
    }
    if (!named) throw malformedIndex("a package's document");
    return { files: files.map((file) => ({ ...file, publishedMs: publishedMsOf(times[file.version]) })) };
  },

  rewrite({ bytes, url }, files, view) {
    const hidden = new Set(files.filter((file) => view.hidden.has(file.url)).map(({ version }) => version));
    return changedJson(jsonPieces(bytes, 'versions'), ({ kind, key = '', value }) => {
      if (kind === 'item') return hidden.has(key) ? undefined : relinked(value, url, view);
      if (hidden.size === 0) return value;
      if (key === 'dist-tags') return visibleTags(value, files, hidden);
      return key === 'time'
        ? Object.fromEntries(Object.entries(fieldsOf(value)).filter(([version]) => !hidden.has(version)))
        : value;
    });
  },
};

async function manifestIn(bytes: AsyncIterable<Buffer>): Promise<unknown> {
  const manifest = parseJson(await wholeText(bytes));
  if (manifest === undefined) throw malformedIndex('JSON');
  return manifest;
}

export const versionFormat: IndexFormat<Tarball> = {
  async read({ bytes, url }) {
    const file = tarballOf('', await manifestIn(bytes), url);
    return { files: file ? [file] : [] };
  },

  async *rewrite({ bytes, url }, _files, view) {
    if (view.hidden.size > 0)
      throw new CacheError('too-young', 'this version is younger than minimum-age', { status: 404 });
    yield JSON.stringify(relinked(await manifestIn(bytes), url, view));
  },
};
