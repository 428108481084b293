import type { z } from 'zod';
import { downloadFields, hostName } from '../../../config/blocks/downloads.ts';
import { block, flag, httpUrl, listOf, text } from '../../../config/fields.ts';

export const githubReleasesBlock = block({
  ...downloadFields,
  hosts: listOf(hostName).default(['github.com']),
  apiUrl: httpUrl.optional(),
  token: text.regex(/^[!-~]*$/, 'must be one word of ASCII text').optional(),
  privateOrgs: listOf(text.transform((name) => name.toLowerCase())).default([]),
  lend: flag.default(false),
}).superRefine((releases, context) => {
  const refuse = (key: string, message: string): void => context.addIssue({ code: 'custom', path: [key], message });
  if (releases.lend && !(releases.token && releases.privateOrgs.length)) refuse('lend', 'needs token and private-orgs');
  for (const key of releases.hosts.length > 1 ? (['apiUrl', 'token'] as const) : []) {
    if (releases[key]) refuse(key, 'is for one host, and hosts names several; use their origin blocks');
  }
});

export type GithubReleasesConfig = z.output<typeof githubReleasesBlock>;
