/** Patterns for repositories. One that could match nothing is refused, since its settings would be lost in silence. */
import { unescape as percentDecoded } from 'node:querystring';
import { normalizeHost } from '../base/address.ts';
import { foldRepositoryPath } from '../base/pattern.ts';
import { text } from './fields.ts';

interface NamedOrigin {
  readonly name: string;
  readonly alias?: string | undefined;
  readonly url: string;
}

/** Globs, regular expressions and lists of other tools. */
const FOREIGN_SYNTAX = /[?{}^$|\\,]|^!|\/.*[[\]]|\/\.\*$|\*\s/;
const URL_START = /^(?:https?:\/\/(?:[^/]*@)?([^/]+)|ssh:\/\/(?:[^/]*@)?([^/:]+)(?::\d+)?|[\w.-]+@([^/:]+):)/i;
/** Each repository there has an owner and a name. */
const FORGES = ['github.com', 'gitlab.com', 'bitbucket.org'];

const patternText = text
  .trim()
  .refine((pattern) => !FOREIGN_SYNTAX.test(pattern), 'must be one pattern, with * as its only wildcard');

/** `path` at an origin. */
export const pathPattern = patternText
  .refine((pattern) => !URL_START.test(pattern), 'must be paths at this origin with no host, such as "acme/*"')
  .transform((pattern) => foldRepositoryPath(percentDecoded(pattern)));

/** `host/path`, which may be written as a URL to clone. */
export const hostAndPathPattern = patternText.transform((pattern) => {
  const [host = '', ...path] = foldRepositoryPath(percentDecoded(pattern.replace(URL_START, '$1$2$3/'))).split('/');
  return [normalizeHost(host) ?? host, ...path].join('/');
});

function ownerOnly(host: string, path: string, pattern: string): string | undefined {
  const tooShort = !pattern.includes('*') && (path === '' || (FORGES.includes(host) && !path.includes('/')));
  return tooShort
    ? `"${pattern}" names no repository; write "${pattern && `${pattern}/`}*" for all that are under it`
    : undefined;
}

export function mistakeInPath(pattern: string, { name }: NamedOrigin): string | undefined {
  if (!pattern.startsWith(`${name}/`)) return ownerOnly(name, pattern, pattern);
  return `"${pattern}" must leave out the host; write "${pattern.slice(name.length + 1)}"`;
}

export function mistakeInHostAndPath(pattern: string, origins: readonly NamedOrigin[]): string | undefined {
  const [host = '', ...rest] = pattern.split('/');
  const path = rest.join('/');
  if (origins.some(({ name }) => name === host)) return ownerOnly(host, path, pattern);
  const meant = origins.find(
    ({ alias, url }) => alias === host || normalizeHost(URL.canParse(url) ? new URL(url).host : '') === host,
  );
  const name = meant?.name ?? (host === 'github' ? 'github.com' : undefined);
  if (name) return `"${pattern}" must start with its origin's name; write "${name}/${path || '*'}"`;
  if (/[.:*]|^localhost$/.test(host)) return ownerOnly(host, path, pattern);
  return `"${pattern}" must start with a host, as in "${origins[0]?.name ?? 'github.com'}/${pattern}"`;
}
