/** The git config that sends fetches to the cache. */
import { normalizeHost } from '../../../base/address.ts';
import { CacheError } from '../../../base/errors.ts';

export type Rule = readonly [key: string, value: string];

export interface RuleOptions {
  /** With no slash at its end. */
  readonly cacheUrl: string;
  /** The value of `credential.helper`. */
  readonly credentialHelper: string;
  readonly remoteHelper: boolean;
  readonly ssh: boolean;
  readonly caFile: string | undefined;
}

export interface CachedOrigin {
  readonly host: string;
  /** Its path on the cache, with no slash at the end. */
  readonly prefix: string;
}

const PREFIX = /^(\/[\w[][\w.:[\]-]*)+$/;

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

/** An origin's port is that of its HTTPS, and says nothing of its SSH. */
function sshSpellings(host: string): string[] {
  const name = host.replace(/:\d+$/, '');
  return [`git@${name}:`, `ssh://git@${name}/`];
}

export function rulesFor(origins: readonly CachedOrigin[], options: RuleOptions): Rule[] {
  const { cacheUrl, credentialHelper, remoteHelper, ssh, caFile } = options;
  const claimed = new Set<string>();
  // Git uses a helper that it does not know only where the user typed the URL, so not for submodules.
  const rules: Rule[] = remoteHelper ? [['protocol.cachew.allow', 'always']] : [];
  if (caFile) rules.push([`http.${cacheUrl}/.sslcainfo`, caFile]);
  for (const { host, prefix } of origins) {
    const base = cacheUrl + prefix;
    rules.push([`cachew.${base}/.origin`, `https://${host}/`]);
    // Git matches a credential's path with its `:` and brackets escaped, and Git LFS without.
    for (const scope of new Set([base, cacheUrl + prefix.replace(/[:[\]]/g, encodeURIComponent)])) {
      rules.push(
        // The empty value keeps other helpers from storing a job's token under the cache's name.
        [`credential.${scope}.helper`, ''],
        [`credential.${scope}.helper`, credentialHelper],
        [`credential.${scope}.usehttppath`, 'true'],
      );
    }
    const spellings = [`https://${host}/`, ...(ssh ? sshSpellings(host) : [])].filter((each) => !claimed.has(each));
    for (const spelling of spellings) claimed.add(spelling);
    // actions/checkout adds an `insteadOf` for SSH to the origin's own section, and the first of two equal rules wins.
    rules.push(
      ...spellings.map((spelling): Rule => [`url.${remoteHelper ? 'cachew::' : ''}${base}/.insteadof`, spelling]),
      ...spellings.map((spelling): Rule => [`url.${spelling}.pushinsteadof`, spelling]),
    );
  }
  return rules;
}
