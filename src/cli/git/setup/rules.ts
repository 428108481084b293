/** The git config that sends fetches to the cache. */
import { normalizeHost } from '../../../base/address.ts';
import { CacheError } from '../../../base/errors.ts';
import type { GitSettings } from '../transport/config.ts';
import { HELPER_PREFIX, rewrittenByUser, spellingsOf, usersRewrites, withoutLogin } from '../transport/rewrites.ts';

export type Rule = readonly [key: string, value: string];

export interface RuleOptions {
  /** With no slash at its end. */
  readonly cacheUrl: string;
  /** The value of `credential.helper`. */
  readonly credentialHelper: string;
  readonly remoteHelper: boolean;
  readonly ssh: boolean;
  readonly caFile: string | undefined;
  readonly settings: GitSettings;
  /** The starts of URLs that must not go to the cache. */
  readonly keptDirect: readonly string[];
}

export interface CachedOrigin {
  readonly host: string;
  /** Its path on the cache, with no slash at the end. */
  readonly prefix: string;
}

const PREFIX = /^(\/[\w[][\w.:[\]-]*)+$/;
const ALL_CORES = '0';

/** Reads the answer to `GET /api/v1/origins`. What is in it goes into git's config, so it is checked. */
export function parseOrigins(text: string): CachedOrigin[] {
  try {
    return (JSON.parse(text) as { host: string; prefixes: string[] }[]).map(({ host, prefixes }) => {
      // The last is the one that no change of alias can take away.
      const prefix = prefixes.at(-1) ?? '';
      if (normalizeHost(host) !== host || !PREFIX.test(prefix)) throw new Error('malformed');
      return { host, prefix };
    });
  } catch {
    throw new CacheError(
      'bad-answer',
      "the answer to GET /api/v1/origins is not a list of origins; is --url the cache's?",
    );
  }
}

/** Keeps pushes where they went: to the URL itself, or where a rule of the user's sends it. */
function pushRules(spelling: string, settings: GitSettings): Rule[] {
  const narrower = usersRewrites(settings, 'insteadof').filter(({ value }) => value.startsWith(spelling));
  return [...new Set([spelling, ...narrower.map(({ value }) => value)])]
    .filter((start) => rewrittenByUser(settings, start, 'pushinsteadof') === undefined)
    .map((start) => [`url.${withoutLogin(rewrittenByUser(settings, start) ?? start)}.pushinsteadof`, start]);
}

function credentialRules({ host, prefix }: CachedOrigin, { cacheUrl, credentialHelper }: RuleOptions): Rule[] {
  // Git matches a credential's path with its `:` and brackets escaped, and Git LFS without.
  const scopes = new Set([cacheUrl + prefix, cacheUrl + prefix.replace(/[:[\]]/g, encodeURIComponent)]);
  return [
    ...[...scopes].flatMap((scope): Rule[] => [
      // The empty value keeps other helpers from storing a job's token under the cache's name.
      [`credential.${scope}.helper`, ''],
      [`credential.${scope}.helper`, credentialHelper],
      [`credential.${scope}.usehttppath`, 'true'],
    ]),
    // For pushes. Nobody else spells the host so, and `git config` would overwrite or refuse a key that a job shared.
    [`credential.https://${/:\d+$/.test(host) ? host : `${host}:443`}/.helper`, credentialHelper],
  ];
}

/** With a ready pack the checkout is the longest step of a clone, and git gives it one core unless it is told. */
function choosesCheckoutWorkers({ entries }: GitSettings): boolean {
  return entries.some(
    ({ section, name, value }) => section === 'checkout' && name === 'workers' && value !== ALL_CORES,
  );
}

export function rulesFor(origins: readonly CachedOrigin[], options: RuleOptions): Rule[] {
  const { cacheUrl, remoteHelper, ssh, caFile, settings, keptDirect } = options;
  const claimed = new Set(keptDirect);
  // Git uses a helper that it does not know only where the user typed the URL, so not for submodules.
  const rules: Rule[] = remoteHelper ? [['protocol.cachew.allow', 'always']] : [];
  if (remoteHelper && !choosesCheckoutWorkers(settings)) rules.push(['checkout.workers', ALL_CORES]);
  if (caFile) rules.push([`http.${cacheUrl}/.sslcainfo`, caFile]);
  for (const origin of origins) {
    const base = cacheUrl + origin.prefix;
    const [https, ...overSsh] = spellingsOf(origin.host);
    rules.push([`cachew.${base}/.origin`, https], ...credentialRules(origin, options));
    const spellings = [https, ...(ssh ? overSsh : [])].filter((each) => !claimed.has(each));
    for (const spelling of spellings) claimed.add(spelling);
    const exceptions = spellings.includes(https) ? keptDirect.filter((start) => start.startsWith(https)) : [];
    // actions/checkout adds an `insteadOf` for SSH to the origin's own section, and the first of two equal rules wins.
    rules.push(
      ...spellings.map((spelling): Rule => [`url.${remoteHelper ? HELPER_PREFIX : ''}${base}/.insteadof`, spelling]),
      ...exceptions.map((start): Rule => [`url.${start}.insteadof`, start]),
      ...spellings.flatMap((spelling) => pushRules(spelling, settings)),
    );
  }
  return rules;
}
