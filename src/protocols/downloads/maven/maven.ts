/** Maven's repository layout: `{group…}/{artifact}/{version}/{artifact}-{version}….{ext}`, with a `.sha1` beside each file. */
import { segmentsOf } from '../../http-cache/names.ts';
import { malformedIndex, wholeText } from '../../http-cache/packages/index-text.ts';
import {
  type IndexFormat,
  type IndexRoute,
  OTHER_ROUTE,
  type Registry,
  strongestDigest,
} from '../../http-cache/packages/registry.ts';
import { registryStrategy } from '../../http-cache/packages/registry-strategy.ts';

const METADATA = /^maven-metadata\.xml(\.\w+)?$/;
const SIDECAR = /\.(md5|sha1|sha256|sha512|asc)$/;
const COORDINATES = /^([\w-]+(?:\.[\w-]+)*):([\w.-]+)$/;

/** The index of one file. Some are as `sha1sum` prints them, with the file's name. */
const sha1Format: IndexFormat = {
  async read({ bytes, url }) {
    const digest = strongestDigest({
      sha1: /^\s*(?:.*= ?)?([0-9a-f]{40})(\s|$)/i.exec((await wholeText(bytes)).slice(0, 1000))?.[1],
    });
    if (!digest) throw malformedIndex('a SHA-1');
    return { files: [{ url: url.slice(0, -'.sha1'.length), digest }] };
  },
};

const metadataFormat: IndexFormat = {
  async read({ bytes }) {
    const text = await wholeText(bytes);
    if (!text.includes('<metadata') || !/<\/metadata\s*>|<metadata[^<>]{0,1000}\/>/.test(text))
      throw malformedIndex("Maven's metadata");
    return { files: undefined };
  },
};

function sha1Route(name: string, path: string): IndexRoute {
  return { kind: 'index', name, path, format: sha1Format, lifetime: 'released' };
}

const maven: Registry = {
  name: 'maven',
  packageNamed(text) {
    const [, group, artifact] = COORDINATES.exec(text) ?? [];
    return group && `${group.replaceAll('.', '/')}/${artifact}`;
  },
  route(path) {
    const folders = segmentsOf(path);
    const file = folders.pop() ?? '';
    const snapshot = folders.at(-1)?.endsWith('-SNAPSHOT');
    if (METADATA.test(file)) {
      const name = folders.slice(0, snapshot ? -1 : undefined).join('/');
      return { kind: 'index', name, path, lifetime: 'paired', ...(!SIDECAR.test(file) && { format: metadataFormat }) };
    }
    const name = folders.slice(0, -1).join('/');
    if (folders.length < 3 || path.endsWith('/') || !file.startsWith(`${folders.at(-2)}-`)) return OTHER_ROUTE;
    // A snapshot's files with a time in their name never change, and the one without does.
    if (snapshot && file.includes('-SNAPSHOT')) return { kind: 'other', name };
    if (file.endsWith('.sha1')) return sha1Route(name, path);
    if (SIDECAR.test(file)) return { kind: 'index', name, path, lifetime: 'released' };
    return { kind: 'file', name, index: sha1Route(name, `${path}.sha1`) };
  },
};

export const mavenStrategy = registryStrategy(maven);
