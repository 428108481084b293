/** One repository, as the cache and its origin each name it, and the logins for both. */
import { CacheError } from '../../../base/errors.ts';
import { type ClientOptions, cacheUrl } from '../../client.ts';
import type { ConfigPairs } from '../transport/config.ts';
import { basicAuthorization } from '../transport/credentials.ts';
import { GitHttp, type GitHttpOptions } from '../transport/http.ts';
import { loginInUrl } from '../transport/logins.ts';
import { RepositoryHttp } from '../transport/repository.ts';

export interface RestoreSource {
  /** What the user typed, without a password. It becomes the clone's `origin`. */
  readonly remoteUrl: string;
  /** Whose logins apply. For an SSH URL it is the same repository over HTTPS. */
  readonly loginUrl: string;
  readonly urlOnCache: string;
  /** Has git send the origin the password that was in the URL, which must reach no argument and no file. */
  readonly originConfig: ConfigPairs;
}

const SCP_LIKE = /^(?:[^@/:\s]+@)?([^@/:\s-][^@/:\s]*):\/?([^/:].*)$/;

export function sourceOf(text: string, options: ClientOptions): RestoreSource {
  const [, host, path] = text.includes('://') ? [] : (SCP_LIKE.exec(text) ?? []);
  const spelt = host ? `ssh://${host}/${path}` : text;
  const url = URL.canParse(spelt) && !/^-|[\p{Cc}\s]/u.test(text) ? new URL(spelt) : undefined;
  const repository = url?.pathname.replace(/\/+$/, '');
  if (!url?.host || !/^(https?|ssh):$/.test(url.protocol) || !repository || url.search || url.hash) {
    throw new CacheError('bad-url', 'the URL must name a repository at its origin, as in https://github.com/acme/app');
  }
  // The port of an origin's SSH says nothing of its HTTPS.
  const login = url.protocol === 'ssh:' ? new URL(`https://${url.hostname}${repository}`) : url;
  const { username = '', password = '' } = loginInUrl(login) ?? {};
  const header = password && basicAuthorization(username, password);
  return {
    remoteUrl: password ? url.origin + url.pathname : text,
    loginUrl: login.href,
    urlOnCache: `${cacheUrl(options)}/git/${login.host}${repository}`,
    originConfig: header ? [[`http.${url.origin}/.extraHeader`, `Authorization: ${header}`]] : [],
  };
}

/** A repository that has moved to another host is read through the cache too, with that host's logins. */
export async function connect(
  source: RestoreSource,
  client: ClientOptions,
  options: GitHttpOptions,
): Promise<RepositoryHttp> {
  const open = ({ urlOnCache, loginUrl }: RestoreSource, authorization?: string): Promise<GitHttp> =>
    GitHttp.to(urlOnCache, { ...options, originUrl: loginUrl, authorization });
  return new RepositoryHttp(await open(source, client.authorization), (url) => open(sourceOf(url, client)));
}

/** Has git send to `url` just the headers that the cache has accepted, and follow no redirect with them. */
export function sendingHeaders(http: GitHttp, url: string): ConfigPairs {
  const lines = Object.entries(http.headers)
    .filter(([name]) => name !== 'user-agent')
    .map(([name, value]) => `${name}: ${Buffer.from(value, 'latin1')}`);
  // The empty value drops those that git already has.
  const headers = ['', ...lines].map((line) => [`http.${url}.extraHeader`, line] as const);
  return [...headers, [`http.${url}.followRedirects`, 'false']];
}
