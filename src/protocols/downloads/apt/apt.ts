/** A Debian repository, with `dists/` or flat. Nothing in it is rewritten, since its lists are signed. */
import { segmentsOf } from '../../http-cache/names.ts';
import { type IndexRoute, OTHER_ROUTE, type Registry, strongestDigest } from '../../http-cache/packages/registry.ts';
import { registryStrategy } from '../../http-cache/packages/registry-strategy.ts';
import { keyOfUrl } from '../../http-cache/packages/site.ts';
import { packagesFormat, releaseFormat } from './lists.ts';

const PACKAGE = /^[a-z0-9][a-z0-9+.-]+$/;
const DEB = /^([^_]+)(_.*)?\.[ud]?deb$/;
const PACKAGES = /^(.*)\/Packages(\.(?:gz|xz))?$/;
const BY_HASH = /^(.*)\/by-hash\/(SHA512|SHA256|SHA1|MD5)(?:Sum)?\/([0-9a-f]+)$/;

function packagesList(path: string, folder: string): IndexRoute {
  return {
    kind: 'index',
    name: undefined,
    path,
    format: packagesFormat,
    listing: `${folder}/`,
    noted: true,
    lifetime: 'paired',
  };
}

const apt: Registry = {
  name: 'apt',
  packageNamed: (text) => (PACKAGE.test(text) ? text : undefined),
  route(path) {
    const file = segmentsOf(path).at(-1) ?? '';
    const [, name] = DEB.exec(file) ?? [];
    if (name)
      return { kind: 'file', name, index: undefined, find: (listings, url) => listings.inAnyIndex(keyOfUrl(url)) };
    if (/^(InRelease|Release)$/.test(file))
      return { kind: 'index', name: undefined, path, format: releaseFormat, lifetime: 'paired' };
    const [, folder, packed] = PACKAGES.exec(path) ?? [];
    if (folder !== undefined) return { ...packagesList(path, folder), packed: packed !== undefined };
    const [, parent = '', algorithm = '', hex] = BY_HASH.exec(path) ?? [];
    const digest = strongestDigest({ [algorithm.toLowerCase()]: hex });
    if (!digest) return OTHER_ROUTE;
    if (/\/binary-[^/]+$/.test(parent) || !parent.includes('/dists/'))
      return { ...packagesList(path, parent), packed: true, digest, lifetime: 'released' };
    return { kind: 'file', name: undefined, index: undefined, find: async () => ({ url: '', digest }) };
  },
};

export const aptStrategy = registryStrategy(apt);
