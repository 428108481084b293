/** Git LFS follows `insteadOf` too, and cannot use the `cachew::` URL that it arrives at. So it is told the real one. */
import type { GitSettings } from '../transport/config.ts';
import { runGit, type UserGitOptions } from '../transport/run.ts';

/** As LFS's own server discovery has it. For an SSH remote it asks the server. */
export function lfsUrlOf(remoteUrl: string): string {
  const url = remoteUrl.replace(/^cachew::/, '');
  return /^https?:/.test(url) ? `${url.replace(/(\.git)?\/*$/, '')}.git/info/lfs` : url;
}

export function hasLfs({ entries }: GitSettings): boolean {
  return entries.some(({ section, subsection }) => section === 'filter' && subsection === 'lfs');
}

/** A failure, as in a read-only repository, is left for LFS to report if it turns out to matter. */
export async function pointLfsAt(
  remote: string,
  url: string,
  settings: GitSettings,
  options: UserGitOptions = {},
): Promise<void> {
  if (!hasLfs(settings) || settings.get('remote', 'url', remote) === undefined) return;
  // `cachew.<remote>.*` tells the values that were written here from the user's own.
  const isOurs = (name: string): boolean =>
    settings.get('remote', name, remote) === settings.get('cachew', name, remote);
  const write = async (name: string, value: string): Promise<void> => {
    for (const section of ['cachew', 'remote'])
      await runGit(['config', '--local', `${section}.${remote}.${name}`, value], options);
  };
  const lfsUrl = lfsUrlOf(url);
  if (!isOurs('lfsurl') || settings.get('remote', 'lfsurl', remote) === lfsUrl) return;
  const pushUrl = (await runGit(['remote', 'get-url', '--push', '--', remote], options)).stdout.trim();
  if (pushUrl && isOurs('lfspushurl')) await write('lfspushurl', lfsUrlOf(pushUrl));
  await write('lfsurl', lfsUrl);
}
