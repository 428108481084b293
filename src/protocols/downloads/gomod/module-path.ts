/** The paths of the GOPROXY protocol (go.dev/ref/mod#goproxy-protocol). */
import type { RemoteFile } from '../../http-cache/download.ts';
import { downloadName, type Place, segmentsOf } from '../../http-cache/names.ts';

export interface ModulePath {
  /** As Go spells it in code, with its capitals. */
  readonly module: string;
  readonly kind: 'list' | 'latest' | 'info' | 'mod' | 'zip';
  /** Set when it is a full version, and no branch, commit or prefix that may come to mean another. */
  readonly version: string | undefined;
  /** In one spelling, whether the client sent `!` or `%21`. */
  readonly path: string;
}

export interface ChecksumPath {
  readonly database: string;
  readonly kind: 'supported' | 'latest' | 'lookup' | 'tile';
  /** The module that a lookup names. */
  readonly module: string | undefined;
  /** Below the database's own URL. */
  readonly path: string;
}

/** A capital is sent as `!` and its lower case, so none appears itself. */
const ESCAPED_ELEMENT = /^(?:[a-z0-9._~+-]|![a-z])+$/;
const FILE = /^([^/\\A-Z]+)\.(info|mod|zip)$/;
const FULL_VERSION = /^v(0|[1-9]\d*)\.(0|[1-9]\d*)\.(0|[1-9]\d*)(-[0-9A-Za-z.-]+)?(\+incompatible)?$/;
const TILE = /^tile\/\d+\/(\d+|data)(\/x\d{3})*\/\d{3}(\.p\/\d+)?$/;

function unescapeCapitals(text: string): string {
  return text.replace(/!([a-z])/g, (_, letter: string) => letter.toUpperCase());
}

function moduleOf(elements: readonly string[]): string | undefined {
  const valid = elements.length > 0 && elements.every((element) => ESCAPED_ELEMENT.test(element));
  return valid ? unescapeCapitals(elements.join('/')) : undefined;
}

function encodePath(segments: readonly string[]): string {
  return `/${segments.map((segment) => encodeURIComponent(segment).replace(/%40/g, '@').replace(/%2B/g, '+')).join('/')}`;
}

export function parseModulePath(segments: readonly string[]): ModulePath | undefined {
  const last = segments.at(-1) ?? '';
  const module = moduleOf(segments.slice(0, last === '@latest' ? -1 : -2));
  if (!module) return undefined;
  const path = encodePath(segments);
  if (last === '@latest') return { module, kind: 'latest', version: undefined, path };
  if (segments.at(-2) !== '@v') return undefined;
  if (last === 'list') return { module, kind: 'list', version: undefined, path };
  const [, escaped = '', kind] = FILE.exec(last) ?? [];
  if (kind !== 'info' && kind !== 'mod' && kind !== 'zip') return undefined;
  const version = unescapeCapitals(escaped);
  return { module, kind, version: FULL_VERSION.test(version) ? version : undefined, path };
}

/** `segments` are those after `sumdb`. */
export function parseChecksumPath([database = '', ...rest]: readonly string[]): ChecksumPath | undefined {
  const endpoint = rest.join('/');
  const found = { database, module: undefined, path: encodePath(rest) };
  if (endpoint === 'supported' || endpoint === 'latest') return { ...found, kind: endpoint };
  if (TILE.test(endpoint)) return { ...found, kind: 'tile' };
  const [, escaped = ''] = /^lookup\/([^@]+)@[^@/]+$/.exec(endpoint) ?? [];
  const module = moduleOf(escaped.split('/'));
  return module ? { ...found, kind: 'lookup', module } : undefined;
}

function elementPattern(glob: string): RegExp {
  const source = glob.replace(/\[(\^?)([\w-]+)\]|./gs, (token, negation?: string, members?: string) => {
    if (members) return `[${negation}${members}]`;
    return token === '*' ? '.*' : token === '?' ? '.' : token.replace(/\W/, '\\$&');
  });
  return new RegExp(`^${source}$`, 'is');
}

/** Patterns as in `GOPRIVATE`: globs that match a module's first elements. Case is ignored, as most hosts ignore it. */
export function privateMatcher(patterns: readonly string[]): (module: string) => boolean {
  const globs = patterns
    .flatMap((pattern) => pattern.split(','))
    .map((pattern) => pattern.trim().split('/').filter(Boolean).map(elementPattern))
    .filter((glob) => glob.length > 0);
  return (module) => {
    const elements = module.split('/');
    return globs.some(
      (glob) => glob.length <= elements.length && glob.every((each, index) => each.test(elements[index] ?? '')),
    );
  };
}

export function moduleName(proxy: Place, module: string): string {
  return downloadName(proxy.origin, [...proxy.segments, module]);
}

/** For a request about `module`, in which `path` stands for the proxy. */
export function moduleMount({ url }: Place, path: string, module: string): NonNullable<RemoteFile['mount']> {
  return { url, path, isOtherName: (rest) => (parseModulePath(segmentsOf(rest))?.module ?? module) !== module };
}
