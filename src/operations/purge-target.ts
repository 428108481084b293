/** Turns what an operator typed into the names that the cache keeps it under. */
import { CacheError } from '../base/errors.ts';
import { foldRepositoryPath } from '../base/pattern.ts';
import { purgeScopesOfDownload } from '../protocols/downloads/downloads.ts';
import { repositoryAt } from '../protocols/git/location.ts';
import { namespaceOfScope } from '../protocols/objects/names.ts';
import { purgeScopeOfImage } from '../protocols/oci/location.ts';
import type { ProtocolContext } from '../protocols/protocol.ts';
import { decodeSegment } from '../protocols/router.ts';

/** SSH's port says nothing of the port for HTTP. */
const SSH_HOST = /^(?:ssh|git|git\+ssh):\/\/([^/]*?)(?::\d+)?\//i;
/** `git@github.com:acme/app.git`, but not `alpine@sha256:…`. */
const SCP_LIKE = /^[^@/:]+@(?!sha\d+:)([^@/:]+):\/?(.*)$/;
/** Docker's rule: without a dot or a port, a name's first segment is no host. */
const STARTS_WITH_HOST = /^(localhost|[^/]*[.:][^/]*)\//;

/** The text is never quoted back, since a pasted remote may hold a token. */
function badUrl(problem: string): CacheError {
  return new CacheError('bad-url', `nothing was purged: ${problem}`, { status: 400 });
}

/** The same place as an http(s) URL, without any login. */
function webUrlOf(text: string): URL | undefined {
  const spelt = text.replace(SSH_HOST, 'https://$1/').replace(SCP_LIKE, 'https://$1/$2');
  const whole = !spelt.includes('://') && STARTS_WITH_HOST.test(spelt) ? `https://${spelt}` : spelt;
  if (!/^https?:\/\/[^/]/i.test(whole) || !URL.canParse(whole)) return undefined;
  return Object.assign(new URL(whole), { username: '', password: '' });
}

function repositoryOf({ origins }: ProtocolContext, url: URL): string | undefined {
  const name = repositoryAt(origins, url)?.name;
  return name?.includes('/') ? name : undefined;
}

function requireOneLine(text: string): void {
  if (/[\s\p{Cc}]/u.test(text)) throw badUrl('the URL has a space or a control character');
}

/** A URL as the cache's names are spelt: with no scheme, login or query, and folded. Objects' names keep their case. */
export function spelledAsName({ origins }: Pick<ProtocolContext, 'origins'>, text: string): string {
  if (text.startsWith('@')) return text;
  const spelt = text.replace(SSH_HOST, '$1/').replace(SCP_LIKE, '$1/$2');
  const [host = '', ...path] = spelt.replace(/^(\w+:\/\/)?([^/@]*@(?=[^/]*\/))?|[?#].*/g, '').split('/');
  const origin = path.length > 0 && !host.includes('*') ? origins.byHost(host) : undefined;
  return foldRepositoryPath([origin?.name ?? host, ...path.map(decodeSegment)].join('/'));
}

export function purgePatternOf(context: ProtocolContext, text: string): string {
  requireOneLine(text);
  const pattern = spelledAsName(context, text);
  if (/^[*/]*$/.test(pattern)) throw badUrl('a pattern must name a host or a path, as github.com/* does');
  return pattern;
}

/** A URL does not say whether it is a repository, an image or a file, so it is purged as each that it could be. */
export function purgeScopesOf(context: ProtocolContext, text: string, cacheUrl: string): string[] {
  requireOneLine(text);
  if (namespaceOfScope(text)) return [text];
  const url = webUrlOf(text);
  // Objects are the one thing with no URL but the cache's.
  const onCache = url && URL.canParse(cacheUrl) && url.host === new URL(cacheUrl).host;
  if (onCache && !url.pathname.startsWith('/api/v1/object/'))
    throw badUrl("that is the cache's own URL; give the origin's, such as https://github.com/acme/app");
  const repository = url && repositoryOf(context, url);
  const scopes = [
    repository,
    SCP_LIKE.test(text) ? undefined : purgeScopeOfImage(text, context),
    ...purgeScopesOfDownload({ text, url: repository ? url : undefined }, context),
  ].filter((scope) => scope !== undefined);
  // A script whose variable is empty must not purge a whole host, so that takes a star.
  if (scopes.length === 0)
    throw badUrl(
      'give the URL of a repository or a file, such as https://github.com/acme/app, the name of an image, or for a whole host a pattern such as github.com/*',
    );
  return [...new Set(scopes)];
}
