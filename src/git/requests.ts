/** Writes the bodies of `git-upload-pack` requests (gitprotocol-pack and gitprotocol-v2). */
import type { ObjectFormat } from './object-format.ts';
import { DELIMITER, FLUSH, pktLines } from './pkt-line.ts';
import type { ProtocolVersion } from './smart-http.ts';

export interface LsRefsOptions {
  readonly objectFormat: ObjectFormat;
  /** With none, every ref is listed. */
  readonly prefixes: readonly string[];
  /** Only for a server that offers it. */
  readonly unborn?: boolean;
}

export interface FetchOptions {
  readonly version: ProtocolVersion;
  readonly objectFormat: ObjectFormat;
  /** Such as `ofs-delta`. Version 0 sends them as capabilities, and version 2 as arguments. */
  readonly flags: readonly string[];
  readonly wants: readonly string[];
  readonly haves?: readonly string[];
  /** Lines such as `deepen 1` and `filter blob:none`. */
  readonly limits?: readonly string[];
}

/** What `git clone` lists. */
export const CLONE_PREFIXES: readonly string[] = ['HEAD', 'refs/heads/', 'refs/tags/'];

/** A server that did not offer `object-format` would refuse it, so the default goes unsaid. */
function command(name: string, objectFormat: ObjectFormat, lines: readonly string[]): Buffer {
  const format = objectFormat === 'sha1' ? [] : [`object-format=${objectFormat}`];
  return Buffer.from(pktLines([`command=${name}`, ...format]) + DELIMITER + pktLines(lines) + FLUSH);
}

export function encodeLsRefs({ objectFormat, prefixes, unborn }: LsRefsOptions): Buffer {
  const flags = ['peel', 'symrefs', ...(unborn ? ['unborn'] : [])];
  return command('ls-refs', objectFormat, [...flags, ...prefixes.map((prefix) => `ref-prefix ${prefix}`)]);
}

function v0Wants({ flags, wants, limits = [] }: Pick<FetchOptions, 'flags' | 'wants' | 'limits'>): string {
  const lines = wants.map((id, index) => ['want', id, ...(index === 0 ? flags : [])].join(' '));
  return pktLines([...lines, ...limits]) + FLUSH;
}

/** A fetch in one round, which ends with `done`. */
export function encodeFetch(options: FetchOptions): Buffer {
  const { version, objectFormat, flags, wants, haves = [], limits = [] } = options;
  const ending = [...haves.map((id) => `have ${id}`), 'done'];
  if (version === 0) return Buffer.from(v0Wants(options) + pktLines(ending));
  return command('fetch', objectFormat, [...flags, ...limits, ...wants.map((id) => `want ${id}`), ...ending]);
}

/** The first round of a shallow fetch in version 0, whose answer is the shallow commits and no pack. */
export function encodeShallowRound(wants: readonly string[], depth: number, flags: readonly string[]): Buffer {
  return Buffer.from(v0Wants({ flags, wants, limits: [`deepen ${depth}`] }));
}

/** The widest side-band that a version 0 server offers. */
export function sidebandAmong(capabilities: readonly string[]): string | undefined {
  return ['side-band-64k', 'side-band'].find((name) => capabilities.includes(name));
}
