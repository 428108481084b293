import { resolve } from 'node:path';
import { CacheError } from '../../../base/errors.ts';
import { bodyStream, collectBody } from '../../../base/http.ts';
import { packagedFile } from '../../../base/package.ts';
import { shellWord } from '../../../base/shell.ts';
import { MIB, MINUTE_MS } from '../../../base/units.ts';
import { findOnPath } from '../../../tools/programs.ts';
import { type ClientOptions, cacheUrl } from '../../client.ts';
import { GitSettings } from '../transport/config.ts';
import { GitHttp } from '../transport/http.ts';
import { withoutLogin } from '../transport/rewrites.ts';
import { gitOutput } from '../transport/run.ts';
import { removeRules, replaceRules } from './config-file.ts';
import { credentialHelperCommand } from './helper-command.ts';
import { hasSshKey, keptDirect } from './kept-direct.ts';
import { type CachedOrigin, parseOrigins, type Rule, rulesFor } from './rules.ts';

export interface SetupOptions extends ClientOptions {
  readonly system?: boolean;
  readonly undo?: boolean;
  readonly helper?: boolean;
  /** With neither `--ssh` nor `--no-ssh`, it depends on the user's keys. */
  readonly ssh?: boolean;
  readonly caFile?: string;
}

const MAX_ORIGIN_LIST_BYTES = MIB;
const LIST_TIMEOUT_MS = MINUTE_MS;

/** It asks as git would, so a CA or a proxy that git lacks shows up now, and not in a job. */
async function listOrigins(options: SetupOptions, caFile: string | undefined): Promise<CachedOrigin[]> {
  const env = caFile ? { GIT_SSL_CAINFO: caFile } : {};
  const http = await GitHttp.to(cacheUrl(options), { authorization: options.authorization, env });
  const response = await http.request('api/v1/origins', { signal: AbortSignal.timeout(LIST_TIMEOUT_MS) });
  const body = bodyStream(response, () => response.destroy());
  if (response.statusCode === 200) return parseOrigins((await collectBody(body, MAX_ORIGIN_LIST_BYTES)).toString());
  body.close();
  const hint = 'check --url, and that the policy allows it';
  throw new CacheError('cache-refused', `GET /api/v1/origins was answered with ${response.statusCode}; ${hint}`);
}

/** Git would fail every fetch from these origins if it could not find the helper. */
async function requireRemoteHelper(): Promise<void> {
  const name = 'git-remote-cachew';
  if ((await findOnPath(name)) ?? (await findOnPath(name, await gitOutput(['--exec-path'])))) return;
  const program = packagedFile(`dist/bin/${name}.cjs`);
  throw new CacheError(
    'no-remote-helper',
    `${name} is not on PATH; install the package globally, or run: ln -s ${shellWord(program)} /usr/local/bin/${name}`,
  );
}

/** Git takes the longest rule that fits a URL, and the first of equals. */
function rivalRewrites(rules: readonly Rule[], { entries }: GitSettings): string[] {
  const rewrites = entries.filter(({ section, name }) => section === 'url' && name === 'insteadof');
  const ours = rules.filter(([key]) => key.endsWith('.insteadof'));
  return rewrites
    .filter(({ subsection, value }, index) => {
      const isOurs = ours.some(([key]) => key === `url.${subsection}.insteadof`);
      const comesFirst = rewrites.findIndex((other) => other.value === value) === index;
      return !isOurs && comesFirst && ours.some(([, spelling]) => value.startsWith(spelling));
    })
    .map(({ value }) => withoutLogin(value));
}

/** An empty `credential.helper` drops all that came before it, for every URL. */
function dropsHelper({ entries }: GitSettings, command: string): boolean {
  const helpers = entries.filter(({ section, name }) => section === 'credential' && name === 'helper');
  const last = helpers.findLast(({ subsection, value }) => value === command || (!subsection && value === ''));
  return last?.value === '';
}

export async function setUpGit(options: SetupOptions): Promise<void> {
  const scope = options.system ? 'system' : 'global';
  if (options.undo) {
    const removed = await removeRules(scope);
    console.log(
      removed ? `Took the cache out of the ${scope} git config.` : `The ${scope} git config has nothing to undo.`,
    );
    return;
  }
  if (options.helper) await requireRemoteHelper();
  const caFile = options.caFile && resolve(options.caFile);
  const origins = await listOrigins(options, caFile);
  const settings = await GitSettings.read();
  const remoteHelper = options.helper === true;
  // The remote helper goes back to SSH when it has no other login, and git alone cannot.
  const ssh = options.ssh ?? (remoteHelper || !hasSshKey());
  const direct = origins.flatMap(({ host }) => keptDirect(settings, host, remoteHelper));
  const rules = rulesFor(origins, {
    cacheUrl: cacheUrl(options),
    credentialHelper: credentialHelperCommand(),
    remoteHelper,
    ssh,
    caFile,
    settings,
    keptDirect: direct.map(({ start }) => start),
  });
  await replaceRules(scope, rules);
  for (const { host, prefix } of origins) console.log(`${host}: fetches go to ${cacheUrl(options)}${prefix}/`);
  for (const { start, reason } of direct) console.log(`${start} is left alone: ${reason}.`);
  if (!ssh && options.ssh === undefined)
    console.log('SSH URLs are left alone, since ~/.ssh has a key; --ssh sends them too.');
  console.log(`Pushes still go to the origin. To undo: cachew git setup${options.system ? ' --system' : ''} --undo`);
  const after = await GitSettings.read();
  if (!remoteHelper && dropsHelper(after, credentialHelperCommand())) {
    console.error('cachew: warning: a later, empty credential.helper keeps logins from the cache; add --helper');
  }
  for (const spelling of rivalRewrites(rules, after)) {
    console.error(`cachew: warning: another insteadOf rule wins for ${spelling}, so those URLs go where it says`);
  }
}
