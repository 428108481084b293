/** `cachew env`: `eval "$(cachew env)"` sends a job's tools through the cache. Running it again changes nothing. */
import { mkdir, readFile } from 'node:fs/promises';
import { homedir } from 'node:os';
import { join, resolve } from 'node:path';
import { CacheError, messageOf } from '../../base/errors.ts';
import { sha256Hex } from '../../base/hash.ts';
import { bodyStream, collectBody } from '../../base/http.ts';
import { shellWord } from '../../base/shell.ts';
import { printable } from '../../base/text.ts';
import { MIB } from '../../base/units.ts';
import { PROXY_CA_PATH } from '../../origin/proxy-route.ts';
import { askCache, cacheUrl, unexpectedAnswer } from '../client.ts';
import { helperSections } from './helper-settings.ts';
import { packageSections } from './package-settings.ts';
import { proxySections } from './proxy-settings.ts';
import type { EnvOptions, EnvSection, SectionSource } from './section.ts';
import { writeTrustFiles } from './trust-files.ts';

/** Each is in a file of its own. */
const SOURCES: readonly SectionSource[] = [proxySections, helperSections, packageSections];

const MAX_CA_BYTES = MIB;

/** `undefined` from a cache with no proxy. */
async function proxyCa(options: EnvOptions): Promise<string | undefined> {
  if (options.caFile !== undefined) {
    return readFile(options.caFile, 'utf8').catch((error) => {
      throw new CacheError('bad-ca', `cannot read --ca-file: ${messageOf(error)}`);
    });
  }
  const response = await askCache({ url: options.url }, PROXY_CA_PATH);
  const { statusCode, headers, body } = response;
  if (statusCode === 200)
    return String(
      await collectBody(
        bodyStream(body, () => body.destroy()),
        MAX_CA_BYTES,
      ),
    );
  // Where there is a proxy, Envoy answers this path and the service never sees it.
  if (!/\bcachew;/.test(String(headers['cache-status']))) throw await unexpectedAnswer(response);
  await body.dump();
  return undefined;
}

function proxyUrl({ proxy }: EnvOptions, url: string): URL | undefined {
  if (proxy === false) return undefined;
  const text = proxy || url;
  if (/^https?:\/\//.test(text) && URL.canParse(text)) return new URL(text);
  throw new CacheError('bad-url', '--proxy (or CACHEW_PROXY) must be an http:// or https:// URL');
}

function linesOf({ comment, variables }: EnvSection, format: EnvOptions['format']): string[] {
  const lines = Object.entries(variables).map(([name, value]) => {
    if (format === 'shell') return `export ${name}=${shellWord(value)}`;
    if (/[\r\n]/.test(value)) throw new CacheError('bad-value', `${name} would hold a line break; use --format shell`);
    return `${name}=${value}`;
  });
  return format === 'shell' ? [`# ${printable(comment)}`, ...lines] : lines;
}

export async function printEnv(options: EnvOptions): Promise<void> {
  const [url, environment] = [cacheUrl(options), process.env];
  const proxy = proxyUrl(options, url);
  const ca = await proxyCa(options);
  const caches = environment.XDG_CACHE_HOME || join(homedir(), '.cache');
  const directory = resolve(options.directory ?? join(caches, 'cachew-envoy', 'env', sha256Hex(url).slice(0, 12)));
  await mkdir(directory, { recursive: true }).catch((error) => {
    throw new CacheError('bad-directory', `${messageOf(error)}; name a folder that can be written in --directory`);
  });
  const inPlace = ca === undefined ? undefined : { proxy, ...(await writeTrustFiles(ca, directory, environment)) };
  const context = { options, url, directory, environment, inPlace };
  const sections = (await Promise.all(SOURCES.map((source) => source(context)))).flat();
  if (sections.length === 0)
    throw new CacheError('no-proxy', `the cache at ${url} is no proxy; add strategy proxy {} to its config`);
  console.log(sections.flatMap((section) => linesOf(section, options.format)).join('\n'));
}
