import { shellWord } from '../base/shell.ts';
import type { ProtocolContext } from '../protocols/protocol.ts';
import type { Example } from './status-report.ts';

/** `baseUrl` comes from a request's `Host`, so it is quoted like any other user's text. */
export function examplesFor({ config, origins }: ProtocolContext, baseUrl: string): Example[] {
  const line = (...words: string[]): string => words.map(shellWord).join(' ');
  // No block says whether its origin is a forge or a registry, but only git has a use for an alias.
  const aliased = origins.advertised.filter((origin) => origins.gitPrefixes(origin).length > 1);
  const clones = (aliased.length > 0 ? aliased : origins.advertised).map((origin) =>
    line('git', 'clone', `${baseUrl}${origins.gitPrefixes(origin)[0]}/OWNER/REPO.git`),
  );
  const git = [
    { title: 'Clone one repository through the cache', lines: clones },
    {
      title: "Or send all of a machine's fetches here. Pushes still go to the origin",
      lines: [line('cachew', 'git', 'setup', '--url', baseUrl)],
    },
  ];
  const image = {
    title: 'Pull an image',
    lines: [line('docker', 'pull', `${baseUrl.replace(/^\w+:\/\//, '')}/library/alpine`)],
  };
  const doctor = {
    title: 'Check the way from a CI job to the cache',
    lines: [line('cachew', 'doctor', '--url', baseUrl)],
  };
  return [...(config.git && clones.length > 0 ? git : []), ...(config.oci ? [image] : []), doctor];
}
