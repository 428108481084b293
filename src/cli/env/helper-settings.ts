/** `cachew env --helper`: git-remote-cachew for the origins' own URLs, with no config file written. */
import { normalizeHost } from '../../base/address.ts';
import { CacheError } from '../../base/errors.ts';
import { findOnPath } from '../../tools/programs.ts';
import { askForJson } from '../admin/output.ts';
import type { EnvContext, EnvSection } from './section.ts';

export async function helperSections({ options, environment, inPlace }: EnvContext): Promise<EnvSection[]> {
  if (!options.helper || !inPlace) return [];
  if (!(await findOnPath('git-remote-cachew')))
    throw new CacheError('no-remote-helper', 'git-remote-cachew is not on PATH; install the package globally');
  const origins = await askForJson<{ host: string }[]>(options, '/api/v1/origins', Array.isArray);
  const wanted = [
    // Git uses a helper that it does not know only where the user typed the URL, so not for submodules.
    ['protocol.cachew.allow', 'always'],
    ...origins
      .filter(({ host }) => normalizeHost(host) === host)
      .flatMap(({ host }) => [
        [`url.cachew::https://${host}/.insteadOf`, `https://${host}/`],
        [`url.https://${host}/.pushInsteadOf`, `https://${host}/`],
      ]),
  ];
  const given = Array.from({ length: Number(environment.GIT_CONFIG_COUNT) || 0 }, (_, index) =>
    ['KEY', 'VALUE'].map((part) => environment[`GIT_CONFIG_${part}_${index}`]).join('='),
  );
  const added = wanted.filter((pair) => !given.includes(pair.join('=')));
  const pairs = added.flatMap(([key, value], index) => [
    [`GIT_CONFIG_KEY_${given.length + index}`, key],
    [`GIT_CONFIG_VALUE_${given.length + index}`, value],
  ]);
  const variables = { ...Object.fromEntries(pairs), GIT_CONFIG_COUNT: String(given.length + added.length) };
  return [{ comment: 'git clones with the remote helper', variables }];
}
