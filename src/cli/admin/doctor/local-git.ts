/** Whether this machine's git would use the cache. Git itself works out each URL, so every config file counts. */
import { messageOf } from '../../../base/errors.ts';
import { SECOND_MS } from '../../../base/units.ts';
import { CHECKS_PATH } from '../../../operations/check-answer.ts';
import { findOnPath } from '../../../tools/programs.ts';
import { GitSettings, isTrue } from '../../git/transport/config.ts';
import { gitOutput, runGit } from '../../git/transport/run.ts';
import { type Finding, fail, ok, warn } from './finding.ts';
import { type KnownOrigin, NO_SUCH_REPOSITORY } from './origins.ts';

const CHECK = 'git config';
const HELPER_PREFIX = 'cachew::';
const TLS_TIMEOUT_MS = 20 * SECOND_MS;

function pushesElsewhere({ entries }: GitSettings, url: string): boolean {
  return entries.some(
    ({ section, name, value }) => section === 'url' && name === 'pushinsteadof' && url.startsWith(value),
  );
}

async function checkRewrite(
  settings: GitSettings,
  cacheUrl: string,
  { host, prefixes }: KnownOrigin,
): Promise<Finding> {
  const origin = `https://${host}/`;
  const setUp = `Run: cachew git setup --url ${cacheUrl}`;
  const rewritten = await gitOutput(['ls-remote', '--get-url', origin + NO_SUCH_REPOSITORY]);
  const helped = rewritten.startsWith(HELPER_PREFIX);
  const target = rewritten.slice(helped ? HELPER_PREFIX.length : 0).replace(/\/\/[^/]*@/, '//');
  if (!prefixes.some((prefix) => target === `${cacheUrl}${prefix}/${NO_SUCH_REPOSITORY}`)) {
    const where = target.replace(NO_SUCH_REPOSITORY, '');
    const detail =
      where === origin ? `${origin} is not sent to the cache` : `${origin} is sent to ${where}, not to this cache`;
    return warn(CHECK, detail, `${setUp} (a registry, or an origin served in place, needs nothing).`);
  }
  if (helped && !(await findOnPath('git-remote-cachew')))
    return fail(
      CHECK,
      `${origin} uses git-remote-cachew, which is not on PATH`,
      "Put the folder of cachew's commands on PATH.",
    );
  if (!pushesElsewhere(settings, origin))
    return warn(
      CHECK,
      `pushes to ${origin} go to the cache too`,
      `Run: git config --global url."${origin}".pushInsteadOf "${origin}"`,
    );
  return ok(CHECK, `${origin} is fetched through the cache, and pushed to directly`);
}

/** Git and Node each have their own list of authorities. The path is no repository, so only the handshake can succeed. */
async function checkTrust(settings: GitSettings, cacheUrl: string): Promise<Finding[]> {
  if (!cacheUrl.startsWith('https:')) return [];
  const mend = `Run: git config --global http."${cacheUrl}/".sslCAInfo CA_FILE`;
  const verifies = isTrue(settings.http('sslverify', new URL(cacheUrl)).at(-1) ?? 'true');
  if (!verifies || process.env.GIT_SSL_NO_VERIFY !== undefined)
    return [
      warn(CHECK, "git does not verify the cache's certificate", `Unset http.sslVerify and GIT_SSL_NO_VERIFY. ${mend}`),
    ];
  const { stderr } = await runGit(['-c', 'credential.helper=', 'ls-remote', `${cacheUrl}${CHECKS_PATH}hook`], {
    env: { GIT_TERMINAL_PROMPT: '0', GIT_ASKPASS: '', LC_ALL: 'C' },
    signal: AbortSignal.timeout(TLS_TIMEOUT_MS),
  });
  return /certificate|\bSSL\b/.test(stderr) ? [fail(CHECK, "git does not trust the cache's certificate", mend)] : [];
}

export async function checkLocalGit(cacheUrl: string, origins: readonly KnownOrigin[]): Promise<Finding[]> {
  try {
    const settings = await GitSettings.read();
    const findings = await checkTrust(settings, cacheUrl);
    if ((settings.get('protocol', 'version') ?? '2') !== '2') {
      const detail = 'protocol.version is not 2, so each fetch lists every ref at the origin';
      findings.push(warn(CHECK, detail, 'Run: git config --global protocol.version 2'));
    }
    for (const origin of origins.filter(({ prefixes }) => prefixes.length > 0))
      findings.push(await checkRewrite(settings, cacheUrl, origin));
    return findings;
  } catch (error) {
    return [warn(CHECK, messageOf(error), 'Install git or mend its config, if this machine is to clone.')];
  }
}
