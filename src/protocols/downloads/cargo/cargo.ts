/** A sparse index. Its `config.json` has the template of every crate's URL, and each crate's file has the hashes. */
import { z } from 'zod';
import { parseJson } from '../../../base/json.ts';
import { withTarget } from '../../../config/blocks/downloads.ts';
import { block, LABEL } from '../../../config/fields.ts';
import { segmentsOf } from '../../http-cache/names.ts';
import { addFile, eachLine, malformedIndex, wholeText } from '../../http-cache/packages/index-text.ts';
import { fieldsOf } from '../../http-cache/packages/json-pieces.ts';
import {
  absoluteLink,
  type FileRoute,
  type IndexFormat,
  type IndexRoute,
  type ListedFile,
  OTHER_ROUTE,
  type Registry,
  strongestDigest,
} from '../../http-cache/packages/registry.ts';
import { registryFields, registryStrategy } from '../../http-cache/packages/registry-strategy.ts';
import { keyOfUrl } from '../../http-cache/packages/site.ts';

const CRATE = /^\w[\w-]{0,99}$/;
/** Where the rewritten `config.json` sends cargo. */
const CRATES_PATH = '/-/crates';
const DOWNLOAD = /\/(\w[\w-]{0,99})\/(\d[\w.+-]{0,199})\/download$/;
const CRATE_FILE = /\/(\w[\w-]{0,99}?)-(\d+\.\d+\.\d[\w.+-]{0,199})\.crate$/;
const MARKER = /\{(crate|version|prefix|lowerprefix|sha256-checksum)\}/g;

function folderOf(crate: string): string {
  if (crate.length < 4) return crate.length === 3 ? `3/${crate[0]}` : String(crate.length);
  return `${crate.slice(0, 2)}/${crate.slice(2, 4)}`;
}

const configFormat: IndexFormat = {
  async read({ bytes }) {
    const { dl } = fieldsOf(parseJson(await wholeText(bytes)));
    if (typeof dl !== 'string' || !/^https?:\/\/\S+$/.test(dl)) throw malformedIndex('a config.json with a dl');
    return { files: [{ key: 'dl', url: dl, digest: undefined }] };
  },
  async *rewrite({ bytes }, _files, { prefix }) {
    yield JSON.stringify({ ...fieldsOf(parseJson(await wholeText(bytes))), dl: prefix + CRATES_PATH });
  },
};

const versionsFormat: IndexFormat = {
  async read({ bytes }) {
    const files: ListedFile[] = [];
    await eachLine(bytes, (line) => {
      if (line === '') return;
      const { vers, cksum } = fieldsOf(parseJson(line));
      if (typeof vers !== 'string') throw malformedIndex('one version to a line');
      addFile(files, { key: vers, url: '', digest: strongestDigest({ sha256: cksum }) });
    });
    return { files };
  },
};

const CONFIG: IndexRoute = { kind: 'index', name: undefined, path: '/config.json', format: configFormat };

function versionsOf(crate: string): IndexRoute {
  const name = crate.toLowerCase();
  return { kind: 'index', name, path: `/${folderOf(name)}/${name}`, format: versionsFormat };
}

function crateUrl(template: string, crate: string, version: string, checksum: string): string | undefined {
  const prefix = folderOf(crate);
  const values: Record<string, string> = {
    crate,
    version,
    prefix,
    lowerprefix: prefix.toLowerCase(),
    'sha256-checksum': checksum,
  };
  const whole = template.match(MARKER) ? template : `${template}/{crate}/{version}/download`;
  return absoluteLink(
    whole.replace(MARKER, (_, marker: string) => values[marker] ?? ''),
    template,
  );
}

function crateRoute(crate: string, version: string, linked: boolean): FileRoute {
  const index = versionsOf(crate);
  return {
    kind: 'file',
    name: index.name,
    index,
    linked,
    async find(listings, asked) {
      const [config, listed] = await Promise.all([listings.inIndex(CONFIG, 'dl'), listings.inIndex(index, version)]);
      const link = config && listed && crateUrl(config.url, crate, version, listed.digest?.hex ?? '');
      const url = link && listings.realUrlOf(link);
      return url && (linked || keyOfUrl(url) === keyOfUrl(asked)) ? { url, digest: listed.digest } : undefined;
    },
  };
}

const cargo: Registry = {
  name: 'cargo',
  filesBeside: true,
  packageNamed: (text) => (CRATE.test(text) ? text.toLowerCase() : undefined),
  route(path) {
    if (path === CONFIG.path) return CONFIG;
    const segments = segmentsOf(path);
    const last = segments.at(-1) ?? '';
    if (CRATE.test(last) && versionsOf(last).path === path) return versionsOf(last);
    const decoded = `/${segments.join('/')}`;
    const [, crate, version] = DOWNLOAD.exec(decoded) ?? CRATE_FILE.exec(decoded) ?? [];
    return crate && version ? crateRoute(crate, version, path.startsWith(`${CRATES_PATH}/`)) : OTHER_ROUTE;
  },
};

/** As it is written in cargo's own config. */
const sparseUrl = z.preprocess(
  (url) => (typeof url === 'string' ? url.replace(/^sparse\+/, '') : url),
  registryFields[LABEL],
);

export const cargoStrategy = registryStrategy(
  cargo,
  block({ ...registryFields, [LABEL]: sparseUrl.optional() }).transform(withTarget),
);
