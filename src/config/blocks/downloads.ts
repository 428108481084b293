import { z } from 'zod';
import { normalizeHost } from '../../base/address.ts';
import { MINUTE_MS } from '../../base/units.ts';
import { block, duration, type FileContext, flag, httpUrl, LABEL, listOf, many, one, parsed, text } from '../fields.ts';

const HEADER_NAME = /^[\w!#$%&'*+.^`|~-]+$/;
const HEADER_VALUE = /^[\t -~]*$/;
/** The cache sets these for each request, so a fixed value would break it. */
const MANAGED_HEADER = /^(host|connection|keep-alive|te|transfer-encoding|upgrade|expect|range|if-.*|content-length)$/;

const hostName = parsed(normalizeHost, 'a host name, such as "downloads.example.com"');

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
const downloadFields = {
  defaultTtl: duration.default(0),
  grantTtl: duration.default(MINUTE_MS),
  credentialHeaders: listOf(headerName).default([]),
};

const hermitBlock = block(downloadFields);

export type DownloadSettings = z.output<typeof hermitBlock>;

const githubReleasesBlock = block({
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

/** A pattern that matched nothing by mistake would send a private path to the public proxy. */
const modulePattern = text.refine((pattern) => {
  const ranges = [...pattern.matchAll(/\[[^\]]*\]/g)].flatMap(([members]) => [...members.matchAll(/(\w)-(\w)/g)]);
  const ascending = ranges.every(([, first = '', last = '']) => first <= last);
  return ascending && /^([\w.~+*?/, -]|\[\^?(\w(-\w)?)+\])+$/.test(pattern);
}, 'must be patterns as in GOPRIVATE, such as "*.corp.example.com" or "github.com/acme"');

const gomodBlock = block({
  ...downloadFields,
  proxy: httpUrl.optional(),
  privatePaths: listOf(modulePattern).default([]),
  privateProxy: httpUrl.optional(),
}).refine(
  ({ privateProxy, privatePaths }) => !privateProxy || privatePaths.length > 0,
  'needs private-paths with private-proxy',
);

const urlOrHost = parsed(
  (value) => httpUrl.safeParse(value.includes('://') ? value : `https://${value}`).data,
  'labelled with a URL that has no login and no query, such as "https://downloads.example.com"',
);

const hostBlock = block({
  [LABEL]: urlOrHost.optional(),
  ...downloadFields,
  target: httpUrl.optional(),
  hosts: listOf(hostName).default([]),
  headers: headerMap.default({}),
  harmlessHeaders: listOf(headerName).default([]),
  lend: flag.default(false),
}).transform(({ [LABEL]: label, target, ...rest }, context) => {
  const url = label ?? target ?? '';
  if (!url) context.addIssue({ code: 'custom', message: 'needs a label, such as "https://downloads.example.com"' });
  return { url, target: target ?? url, ...rest };
});

export type GithubReleasesConfig = z.output<typeof githubReleasesBlock>;
export type GomodConfig = z.output<typeof gomodBlock>;
/** `url` gives the prefix that clients use, and `target` is where their requests go. */
export type HostConfig = z.output<typeof hostBlock>;

export function downloadBlocks(_file: FileContext) {
  return {
    hermit: one(hermitBlock),
    githubReleases: one(githubReleasesBlock),
    gomod: one(gomodBlock),
    host: many(hostBlock),
    artifactory: many(hostBlock),
  };
}

export interface DownloadConfig {
  readonly githubReleases?: GithubReleasesConfig | undefined;
  readonly gomod?: GomodConfig | undefined;
  readonly host: readonly HostConfig[];
  readonly artifactory: readonly HostConfig[];
}

/** `proxy`, or else the first entry of the service's own `GOPROXY`. A later one may be public where the first is not. */
export function goProxyUrl(gomod: GomodConfig, goproxy: string | undefined): string | undefined {
  return gomod.proxy ?? httpUrl.safeParse(goproxy?.split(/[,|]/, 1)[0]?.trim()).data;
}

/** The URLs that the operator wrote into a strategy. What is under one may be reached, as if its origin were listed. */
export function strategyUrls(config: DownloadConfig, goproxy: string | undefined): string[] {
  const { githubReleases, gomod } = config;
  return [
    ...[...config.host, ...config.artifactory].map(({ target }) => target),
    githubReleases?.apiUrl,
    gomod && goProxyUrl(gomod, goproxy),
    gomod?.privateProxy,
  ].filter((url) => url !== undefined);
}

/** The path of each `lend = true` in a download strategy. */
export function lendingStrategies(config: DownloadConfig): PropertyKey[][] {
  const blocks = {
    githubReleases: config.githubReleases ? [config.githubReleases] : [],
    host: config.host,
    artifactory: config.artifactory,
  };
  return Object.entries(blocks).flatMap(([name, list]) =>
    list.flatMap(({ lend }, index) => (lend ? [[name, index, 'lend']] : [])),
  );
}
