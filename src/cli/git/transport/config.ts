/** Git's config, read once, with the rules by which `http.<url>.*` applies to a URL (git-config, "http.<url>.*"). */
import { gitOutput, type UserGitOptions } from './run.ts';

export interface ConfigEntry {
  /** In lower case, like `name`. */
  readonly section: string;
  readonly subsection: string | undefined;
  readonly name: string;
  /** A key with no `=` is `true`. */
  readonly value: string;
}

export type ConfigPairs = readonly (readonly [key: string, value: string])[];

/** Host length, path length and whether a user was named. The first that differs decides. */
type Closeness = readonly [number, number, number];

function closeness(pattern: string, url: URL): Closeness | undefined {
  if (!URL.canParse(pattern)) return undefined;
  const wanted = new URL(pattern);
  const [wantedLabels, labels] = [wanted.hostname.split('.'), url.hostname.split('.')];
  const path = wanted.pathname.replace(/\/$/, '');
  const matches =
    wanted.protocol === url.protocol &&
    wanted.port === url.port &&
    wantedLabels.length === labels.length &&
    wantedLabels.every((label, index) => label === '*' || label === labels[index]) &&
    (!wanted.username || wanted.username === url.username) &&
    `${url.pathname}/`.startsWith(`${path}/`);
  return matches ? [wanted.hostname.length, path.length + 1, wanted.username ? 1 : 0] : undefined;
}

/** Reads the output of `git config --list -z`. */
export function parseConfigList(listing: string): ConfigEntry[] {
  return listing
    .split('\0')
    .filter(Boolean)
    .map((item) => {
      const keyEnd = item.indexOf('\n');
      const key = keyEnd < 0 ? item : item.slice(0, keyEnd);
      const [first, last] = [key.indexOf('.'), key.lastIndexOf('.')];
      return {
        section: key.slice(0, first),
        subsection: first === last ? undefined : key.slice(first + 1, last),
        name: key.slice(last + 1),
        value: keyEnd < 0 ? 'true' : item.slice(keyEnd + 1),
      };
    });
}

/** Config for one git command, in its environment, where other users cannot read it. */
export function configEnvironment(pairs: ConfigPairs): NodeJS.ProcessEnv {
  const inherited = Number(process.env.GIT_CONFIG_COUNT) || 0;
  return Object.fromEntries([
    ['GIT_CONFIG_COUNT', String(inherited + pairs.length)],
    ...pairs.flatMap(([key, value], index) => [
      [`GIT_CONFIG_KEY_${inherited + index}`, key],
      [`GIT_CONFIG_VALUE_${inherited + index}`, value],
    ]),
  ]);
}

export function isTrue(value: string | undefined): boolean {
  return value !== undefined && !/^(false|no|off|0+|)$/i.test(value);
}

export class GitSettings {
  readonly entries: readonly ConfigEntry[];

  constructor(entries: readonly ConfigEntry[]) {
    this.entries = entries;
  }

  /** All that git would read in that directory, `-c` and includes too. */
  static async read(options: UserGitOptions = {}): Promise<GitSettings> {
    return new GitSettings(parseConfigList(await gitOutput(['config', '--list', '-z'], options)));
  }

  /** The value that wins. `section` and `name` are in lower case. */
  get(section: string, name: string, subsection?: string): string | undefined {
    return this.entries.findLast(
      (entry) => entry.section === section && entry.name === name && entry.subsection === subsection,
    )?.value;
  }

  /** Only git's own index-pack can honour that. */
  get checksObjects(): boolean {
    return isTrue(this.get('fetch', 'fsckobjects') ?? this.get('transfer', 'fsckobjects'));
  }

  get syncsPacks(): boolean {
    return !/(^|,)\s*(none|-pack)\s*(,|$)/.test(this.get('core', 'fsync') ?? '');
  }

  /** The values of `http.<name>` that git applies, in order: it skips one that fits worse than an earlier one. */
  http(name: string, url: URL): string[] {
    const values: string[] = [];
    let best: Closeness = [0, 0, 0];
    for (const entry of this.entries) {
      if (entry.section !== 'http' || entry.name !== name) continue;
      const fit: Closeness | undefined = entry.subsection === undefined ? [0, 0, 0] : closeness(entry.subsection, url);
      if (!fit || (fit[0] - best[0] || fit[1] - best[1] || fit[2] - best[2]) < 0) continue;
      best = fit;
      values.push(entry.value);
    }
    return values;
  }

  /** `http.extraHeader` as names in lower case and values. An empty one drops those before it. */
  extraHeaders(url: URL): [name: string, value: string][] {
    const lines = this.http('extraheader', url);
    return lines.slice(lines.lastIndexOf('') + 1).flatMap((line): [string, string][] => {
      const [, name, value] = /^([^:\s]+):\s*(\S.*?)\s*$/.exec(line) ?? [];
      return name && value ? [[name.toLowerCase(), value]] : [];
    });
  }

  /** The origin's URL that a URL on the cache stands for, by the `cachew.<prefix>.origin` of `cachew git setup`. */
  originOf(url: URL): URL | undefined {
    const target = url.origin + url.pathname;
    const entry = this.entries.findLast(
      ({ section, name, subsection }) =>
        section === 'cachew' && name === 'origin' && subsection?.endsWith('/') && target.startsWith(subsection),
    );
    const origin = entry?.value.endsWith('/') && entry.value + target.slice(entry.subsection?.length);
    return origin && URL.canParse(origin) ? new URL(origin) : undefined;
  }
}
