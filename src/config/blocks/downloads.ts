/** What the blocks of download strategies have in common. Each strategy's own block is in its folder. */
import { z } from 'zod';
import { normalizeHost } from '../../base/address.ts';
import { MINUTE_MS } from '../../base/units.ts';
import { block, duration, flag, httpUrl, LABEL, listOf, parsed } from '../fields.ts';
import type { StrategyDeclaration } from '../strategy-declaration.ts';

const HEADER_NAME = /^[\w!#$%&'*+.^`|~-]+$/;
const HEADER_VALUE = /^[\t -~]*$/;
/** The cache sets these for each request, so a fixed value would break it. */
const MANAGED_HEADER = /^(host|connection|keep-alive|te|transfer-encoding|upgrade|expect|range|if-.*|content-length)$/;

export const hostName = parsed(normalizeHost, 'a host name, such as "downloads.example.com"');

const headerName = parsed(
  (name) => (HEADER_NAME.test(name) ? name.toLowerCase() : undefined),
  'a list of header names, such as ["X-Download-Pass"]',
);

const headerMap = z
  .record(z.string(), z.string({ error: 'must be text in double quotes' }), {
    error: 'must be a map, such as { "Accept" = "*/*" }',
  })
  .transform((headers, context): Record<string, string> => {
    const refuse = (message: string): void => context.addIssue({ code: 'custom', message });
    const entries = Object.entries(headers).map(([name, value]) => [name.toLowerCase(), value] as const);
    for (const [name, value] of entries) {
      if (!HEADER_NAME.test(name)) refuse(`has ${JSON.stringify(name)}, which is no header name`);
      else if (MANAGED_HEADER.test(name)) refuse(`cannot set ${name}, which the cache sets itself`);
      else if (!HEADER_VALUE.test(value)) refuse(`has a value for ${name} that is not one line of ASCII text`);
    }
    return Object.fromEntries(entries);
  });

/** The keys that every download strategy takes. */
export const downloadFields = {
  defaultTtl: duration.default(0),
  grantTtl: duration.default(MINUTE_MS),
  credentialHeaders: listOf(headerName).default([]),
};

export const downloadSettings = block(downloadFields);

export type DownloadSettings = z.output<typeof downloadSettings>;

const urlOrHost = parsed(
  (value) => httpUrl.safeParse(value.includes('://') ? value : `https://${value}`).data,
  'labelled with a URL that has no login and no query, such as "https://downloads.example.com"',
);

/** The keys of a strategy that stands in front of the URL in its label. Its block ends with `withTarget`. */
export const mountFields = {
  [LABEL]: urlOrHost.optional(),
  ...downloadFields,
  target: httpUrl.optional(),
  hosts: listOf(hostName).default([]),
  headers: headerMap.default({}),
  harmlessHeaders: listOf(headerName).default([]),
  lend: flag.default(false),
};

/** `url` gives the prefix that clients use, and `target` is where their requests go. */
export function withTarget<Fields extends { [LABEL]?: string | undefined; target?: string | undefined }>(
  { [LABEL]: label, target, ...rest }: Fields,
  context: z.RefinementCtx,
) {
  const url = label ?? target ?? '';
  if (!url) context.addIssue({ code: 'custom', message: 'needs a label, such as "https://downloads.example.com"' });
  return { url, target: target ?? url, ...rest };
}

const mountSettings = block(mountFields).transform(withTarget);

export type MountSettings = z.output<typeof mountSettings>;

/** One block of a strategy that is declared in its own folder. */
export interface DownloadBlock {
  readonly strategy: string;
  /** Where it is in the file, for a message about it. */
  readonly path: readonly PropertyKey[];
  readonly settings: unknown;
  readonly urls: readonly string[];
  readonly lends: boolean;
}

export interface DownloadConfig {
  readonly downloads: readonly DownloadBlock[];
}

/** One for each of the strategy's blocks. */
export function settingsOf<Settings>(
  { downloads }: DownloadConfig,
  { name }: StrategyDeclaration<Settings>,
): Settings[] {
  return downloads.filter(({ strategy }) => strategy === name).map(({ settings }) => settings as Settings);
}

/** The URLs that the operator wrote into a strategy. What is under one may be reached, as if its origin were listed. */
export function strategyUrls({ downloads }: DownloadConfig): string[] {
  return downloads.flatMap(({ urls }) => urls);
}
