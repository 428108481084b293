/** The logins that git finds for a URL without its credential helpers: in the URL, in an `insteadOf` rule, in `.netrc`. */
import { unescape as percentDecoded } from 'node:querystring';
import type { GitSettings } from './config.ts';
import { readNetrc } from './netrc.ts';
import { type RewriteKind, rewrittenByUser, spellingsOf } from './rewrites.ts';

export interface UrlLogin {
  readonly username: string;
  /** Empty for `https://TOKEN@host/`, which git sends so before it asks for a password. */
  readonly password: string;
}

/** As in git, a `%` that starts no escape stands for itself. */
export function loginInUrl({ username, password }: URL): UrlLogin | undefined {
  return username || password ? { username: percentDecoded(username), password: percentDecoded(password) } : undefined;
}

/** Only from a rule that leads to `origin` itself, so that no login reaches another host. */
export function loginInRewrite(
  settings: GitSettings,
  typedUrl: string,
  origin: URL,
  kind: RewriteKind = 'insteadof',
): UrlLogin | undefined {
  const target = rewrittenByUser(settings, typedUrl, kind) ?? '';
  const url = URL.canParse(target) ? new URL(target) : undefined;
  return url?.origin === origin.origin ? loginInUrl(url) : undefined;
}

/** In the order to try them. A URL on the cache does not say how it was spelt, so each spelling's rule counts. */
export function standingLogins(settings: GitSettings, url: URL, env: NodeJS.ProcessEnv): UrlLogin[] {
  const typedUrls = spellingsOf(url.host).map((start) => start + url.pathname.slice(1));
  const inUrls = [loginInUrl(url), ...typedUrls.map((typed) => loginInRewrite(settings, typed, url))].filter(
    (login) => login !== undefined,
  );
  const named = usernameOnly(inUrls.slice(0, 1));
  const entry = readNetrc(env).find(
    ({ machine = url.hostname, login }) => machine === url.hostname && (!named || (login ?? named) === named),
  );
  const inNetrc = entry ? [{ username: entry.login ?? named ?? '', password: entry.password ?? '' }] : [];
  const logins = (named ? [...inNetrc, ...inUrls] : [...inUrls, ...inNetrc])
    // A line break would add a field to what git is told.
    .filter(({ username, password }) => (username || password) && !/[\n\r\0]/.test(username + password));
  return [...new Map(logins.map((login) => [JSON.stringify(login), login])).values()];
}

/** The user that helpers are asked about, when a URL names one and gives no password. */
export function usernameOnly(logins: readonly UrlLogin[]): string | undefined {
  return logins.find(({ password }) => password === '')?.username;
}
