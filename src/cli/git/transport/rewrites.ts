/** Where the user's own `insteadOf` rules send a URL. The rules of `cachew git setup` can hide them from git. */
import type { ConfigEntry, GitSettings } from './config.ts';

export const HELPER_PREFIX = 'cachew::';
/** Setup notes each line that it adds under `cachew.added`. */
export const NOTE_NAME = 'added';

export type RewriteKind = 'insteadof' | 'pushinsteadof';

export interface SshAddress {
  /** `[user@]host` */
  readonly target: string;
  readonly port: string;
  readonly path: string;
}

const SCP_LIKE = /^((?:[^@/:\s]+@)?[^@/:\s]+):(?!:|\/\/)(.+)$/;
const SSH_URL = /^(?:git\+)?ssh:\/\/((?:[^@/:\s]+@)?[^@/:\s]+)(?::(\d*))?(?:\/(?=~)|(?=\/))(.+)$/;

export function sshAddressOf(url: string): SshAddress | undefined {
  const [, target, port = '', path = ''] = SSH_URL.exec(url) ?? [];
  const [, scpTarget, scpPath = ''] = SCP_LIKE.exec(url) ?? [];
  const address = target ? { target, port, path } : scpTarget && { target: scpTarget, port, path: scpPath };
  // Ssh and the command that it runs would take these for options.
  return address && !/^-|@-/.test(address.target) && !address.path.startsWith('-') ? address : undefined;
}

/** How a URL at that host may start. An origin's port is that of its HTTPS, and says nothing of its SSH. */
export function spellingsOf(host: string): [https: string, ...ssh: string[]] {
  const name = host.replace(/:\d+$/, '');
  return [`https://${host}/`, `git@${name}:`, `ssh://git@${name}/`];
}

export function withoutLogin(url: string): string {
  return url.replace(/^(https?:\/\/)[^/]*@/, '$1');
}

/** In git's order. The URL that a rule leads to is its `subsection`. */
export function usersRewrites({ entries }: GitSettings, kind: RewriteKind): ConfigEntry[] {
  const notes = entries.filter(({ section, name }) => section === 'cachew' && name === NOTE_NAME);
  return entries.filter(
    ({ section, subsection, name, value }) =>
      section === 'url' &&
      name === kind &&
      !notes.some((note) => note.value.endsWith(` url.${subsection}.${name} ${value}`)),
  );
}

/** Git takes the longest rule that fits, and the first of equals. `undefined` if none fits. */
export function rewrittenByUser(
  settings: GitSettings,
  url: string,
  kind: RewriteKind = 'insteadof',
): string | undefined {
  const [rule] = usersRewrites(settings, kind)
    .filter(({ value }) => url.startsWith(value))
    .toSorted((left, right) => right.value.length - left.value.length);
  return rule && rule.subsection + url.slice(rule.value.length);
}
