/** What sends each package manager through the cache. The first block of a kind stands for that client's default registry. */
import { join } from 'node:path';
import { type AdvertisedRegistry, REGISTRIES_PATH } from '../../base/advertised-registry.ts';
import { messageOf } from '../../base/errors.ts';
import { replaceFile } from '../../base/replace-file.ts';
import { askCache, unexpectedAnswer } from '../client.ts';
import type { EnvContext, EnvSection, InPlace } from './section.ts';

/** The proxy's own lines hold while the service is down, so a job does not wait long for the rest. */
const IN_PLACE_WAIT_MS = 5000;

/** `url` is the registry's at the cache, with no slash at its end. */
type PrefixSetting = (
  url: string,
  context: EnvContext,
  registry: AdvertisedRegistry,
) => EnvSection | Promise<EnvSection>;

/** Keeps what the job has set, and drops what an earlier run added. */
function withOption(given: string | undefined, option: string): string {
  return `${(given ?? '').replace(option, '').trim()} ${option}`.trim();
}

const BY_PREFIX: Readonly<Record<string, PrefixSetting>> = {
  npm: (url, _context, registry) => ({
    comment: 'npm and pnpm',
    variables: {
      npm_config_registry: `${url}/`,
      pnpm_config_registry: `${url}/`,
      // Either keeps the cache's address out of package-lock.json.
      ...(registry.rewritesLinks
        ? { npm_config_omit_lockfile_registry_resolved: 'true' }
        : { npm_config_replace_registry_host: new URL(registry.url).hostname }),
    },
  }),

  pypi: (url, { environment }) => ({
    comment: 'pip and uv',
    variables: {
      PIP_INDEX_URL: `${url}/`,
      UV_DEFAULT_INDEX: `${url}/`,
      ...(url.startsWith('http:') && { PIP_TRUSTED_HOST: withOption(environment.PIP_TRUSTED_HOST, new URL(url).host) }),
    },
  }),

  async maven(url, { directory, environment }) {
    const mirror = `<id>cachew</id><mirrorOf>central</mirrorOf><url>${url.replaceAll('&', '&amp;')}</url>`;
    const file = await replaceFile(
      join(directory, 'maven-settings.xml'),
      `<settings><mirrors><mirror>${mirror}</mirror></mirrors></settings>\n`,
    );
    return {
      comment: 'Maven; before 3.9, run mvn $MAVEN_ARGS',
      variables: { MAVEN_ARGS: withOption(environment.MAVEN_ARGS, `--global-settings ${file}`) },
    };
  },

  async cargo(url, { directory }) {
    const text = `[source.crates-io]\nreplace-with = "cachew"\n\n[registries.cachew]\nindex = ${JSON.stringify(`sparse+${url}/`)}\n`;
    return {
      comment: 'cargo --config "$CACHEW_CARGO_CONFIG", or add that file to ~/.cargo/config.toml',
      variables: { CACHEW_CARGO_CONFIG: await replaceFile(join(directory, 'cargo-config.toml'), text) },
    };
  },

  apt: (url, _context, registry) => ({
    comment: `apt: put this in sources.list in place of ${registry.url}`,
    variables: { CACHEW_APT_REPOSITORY: url },
  }),

  helm: (url) => ({
    comment: 'helm repo add NAME "$CACHEW_HELM_REPOSITORY"',
    variables: { CACHEW_HELM_REPOSITORY: url },
  }),
};

/** apt reads no variable for a CA, and its repositories are often plain HTTP, which `HTTPS_PROXY` does not cover. */
async function aptInPlace(
  { directory, environment }: EnvContext,
  { proxy, bundleFile }: InPlace,
  registries: readonly AdvertisedRegistry[],
): Promise<EnvSection> {
  const file = join(directory, 'apt.conf');
  const given = environment.APT_CONFIG;
  const plainHosts = registries.filter(({ url }) => url.startsWith('http:')).map(({ url }) => new URL(url).hostname);
  const lines = [
    ...(given && given !== file ? [`#include "${given}";`] : []),
    `Acquire::https::CaInfo "${bundleFile}";`,
    // A login for the proxy is not written to a file. apt finds it in auth.conf.
    ...(proxy ? plainHosts.map((host) => `Acquire::http::Proxy::${host} "${proxy.origin}";`) : []),
  ];
  return { comment: 'apt', variables: { APT_CONFIG: await replaceFile(file, `${lines.join('\n')}\n`) } };
}

/** What a client needs beside the proxy's own lines. */
async function inPlaceSections(
  context: EnvContext,
  inPlace: InPlace,
  registries: readonly AdvertisedRegistry[],
): Promise<EnvSection[]> {
  const MAVEN_OPTS = withOption(context.environment.MAVEN_OPTS, '-Daether.connector.http.useSystemProperties=true');
  const byKind: Record<string, EnvSection> = {
    npm: {
      comment: 'npm and pnpm, whose own cafile would come first',
      variables: { npm_config_cafile: inPlace.bundleFile },
    },
    pypi: { comment: 'pip, whose own cert would come first', variables: { PIP_CERT: inPlace.bundleFile } },
    maven: { comment: "Maven takes Java's proxy", variables: { MAVEN_OPTS } },
  };
  const apt = registries.filter(({ kind }) => kind === 'apt');
  if (apt.length > 0) byKind.apt = await aptInPlace(context, inPlace, apt);
  return [...new Set(registries.map(({ kind }) => kind))].flatMap((kind) => byKind[kind] ?? []);
}

async function askRegistries({ options }: EnvContext, signal?: AbortSignal): Promise<AdvertisedRegistry[]> {
  const response = await askCache(options, REGISTRIES_PATH, { signal });
  if (response.statusCode !== 200) throw await unexpectedAnswer(response);
  return (await response.body.json()) as AdvertisedRegistry[];
}

export async function packageSections(context: EnvContext): Promise<EnvSection[]> {
  if (context.inPlace) {
    const registries = await askRegistries(context, AbortSignal.timeout(IN_PLACE_WAIT_MS)).catch((error) => {
      // With a CA file and no proxy, the command is run where no cache need be.
      if (context.inPlace?.proxy) console.error(`cachew: no settings for package managers: ${messageOf(error)}`);
      return [];
    });
    return inPlaceSections(context, context.inPlace, registries);
  }
  const registries = await askRegistries(context);
  const sections = registries.map((registry) => {
    const url = context.url + registry.path;
    const isFirst = registries.find(({ kind }) => kind === registry.kind) === registry;
    const setting = isFirst ? BY_PREFIX[registry.kind] : undefined;
    return (
      setting?.(url, context, registry) ?? { comment: `${registry.kind}: ${registry.url} is at ${url}`, variables: {} }
    );
  });
  return Promise.all(sections);
}
