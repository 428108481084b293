/** URLs whose login cannot be given to the cache. Setup leaves them as they are, since they work. */
import { readdirSync, readFileSync } from 'node:fs';
import { homedir } from 'node:os';
import { join } from 'node:path';
import type { ConfigEntry, GitSettings } from '../transport/config.ts';
import { rewrittenByUser, spellingsOf, withoutLogin } from '../transport/rewrites.ts';

export interface DirectUrls {
  readonly start: string;
  readonly reason: string;
}

export function hasSshKey(): boolean {
  try {
    return readdirSync(join(homedir(), '.ssh')).some((name) => name.startsWith('id_'));
  } catch {
    return false;
  }
}

/** The file is in curl's format, whose first field is the domain. */
function hasCookieFor(file: string, hostname: string): boolean {
  try {
    const lines = readFileSync(file.replace(/^~\//, `${homedir()}/`), 'utf8');
    return [...lines.matchAll(/^(?:#HttpOnly_)?\.?([^\s#]+)\t/gm)].some(([, domain]) =>
      `.${hostname}`.endsWith(`.${domain}`),
    );
  } catch {
    return false;
  }
}

/** A credential helper can give only an `Authorization`. The remote helper can add any header. */
function obstacleIn({ name, value }: ConfigEntry, remoteHelper: boolean): string | undefined {
  if (name === 'sslcert' && value) return 'git logs in there with a certificate';
  const header = name === 'extraheader' && /^(?!authorization:)([^:\s]+):/i.exec(value)?.[1];
  return header && !remoteHelper ? `only --helper can send its ${header} header` : undefined;
}

export function keptDirect(settings: GitSettings, host: string, remoteHelper: boolean): DirectUrls[] {
  const spellings = spellingsOf(host);
  const url = new URL(spellings[0]);
  const sentElsewhere = spellings.flatMap((start) => {
    const target = withoutLogin(rewrittenByUser(settings, start) ?? start);
    return [start, url.href].includes(target) ? [] : { start, reason: `an insteadOf rule sends it to ${target}` };
  });
  const scoped = settings.entries.flatMap((entry) => {
    const scope = entry.section === 'http' && URL.canParse(entry.subsection ?? '') && new URL(entry.subsection ?? '');
    const reason = obstacleIn(entry, remoteHelper);
    return scope && scope.origin === url.origin && reason ? { start: scope.origin + scope.pathname, reason } : [];
  });
  const cookies = hasCookieFor(settings.http('cookiefile', url).at(-1) ?? '', url.hostname)
    ? [{ start: url.href, reason: 'git logs in there with a cookie' }]
    : [];
  return [...new Map([...sentElsewhere, ...scoped, ...cookies].map((each) => [each.start, each])).values()];
}
