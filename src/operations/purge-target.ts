/** Turns what an operator typed into the names that the cache keeps it under. */
import { CacheError } from '../base/errors.ts';
import { purgeScopesOfDownload } from '../protocols/downloads/downloads.ts';
import { repositoryAt } from '../protocols/git/location.ts';
import { purgeScopeOfImage } from '../protocols/oci/location.ts';
import type { ProtocolContext } from '../protocols/protocol.ts';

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

/** A URL does not say whether it is a repository, an image or a file, so it is purged as each that it could be. */
export function purgeScopesOf(context: ProtocolContext, text: string, cacheUrl: string): string[] {
  if (/[\s\p{Cc}]/u.test(text)) throw badUrl('the URL has a space or a control character');
  if (text.includes('*')) throw badUrl('a purge takes one URL, and no pattern');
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
  if (scopes.length === 0)
    throw badUrl(
      'give the URL of a repository or a file, such as https://github.com/acme/app, or the name of an image',
    );
  return [...new Set(scopes)];
}
