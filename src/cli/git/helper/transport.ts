/** Starts the program of git's own that the remote helper stands before, with the login that the origin would have got. */
import { type ChildProcessByStdio, spawn } from 'node:child_process';
import type { Writable } from 'node:stream';
import { hasCode } from '../../../base/errors.ts';
import { shellWord } from '../../../base/shell.ts';
import { MINUTE_MS } from '../../../base/units.ts';
import { serviceCall } from '../../../git/smart-http.ts';
import { credentialHelperCommand } from '../setup/helper-command.ts';
import { configEnvironment, type GitSettings } from '../transport/config.ts';
import { GitHttp } from '../transport/http.ts';
import { rewrittenByUser, type SshAddress, sshAddressOf } from '../transport/rewrites.ts';

export interface StartedTransport {
  readonly transport: ChildProcessByStdio<Writable, null, null>;
  /** The repository's URL for Git LFS. */
  readonly lfsRemote: string;
}

const TRIAL_TIMEOUT_MS = MINUTE_MS;

function start(args: readonly string[], env: NodeJS.ProcessEnv = {}): StartedTransport['transport'] {
  return spawn('git', args, { env: { ...process.env, ...env }, stdio: ['pipe', 'inherit', 'inherit'] });
}

function overHttp(remote: string, url: string, settings: GitSettings): StartedTransport {
  const parsed = new URL(url);
  const args = [`remote-${parsed.protocol.slice(0, -1)}`, remote, url];
  const origin = settings.originOf(parsed);
  if (!origin) return { transport: start(args), lfsRemote: url };
  const sent = settings.extraHeaders(parsed).map(([name]) => name);
  // A Basic login is left to the credential helper, so that jobs share what anyone may read.
  const headers = settings
    .extraHeaders(origin)
    .filter(([name, value]) => !sent.includes(name) && !(name === 'authorization' && /^basic /i.test(value)))
    .map(([name, value]) => [`http.${url}.extraHeader`, `${name}: ${value}`] as const);
  // These come last, so a job's own `credential.helper` can neither drop the helper nor store what it gives.
  const helper = ['', credentialHelperCommand()].flatMap((value) => [
    '-c',
    `credential.${parsed.origin}.helper=${value}`,
  ]);
  return { transport: start([...helper, ...args], configEnvironment(headers)), lfsRemote: url };
}

/** Runs ssh as git would, under git-remote-ext, whose words end at a space unless a `%` comes before it. */
function overSsh(remote: string, { target, port, path }: SshAddress, settings: GitSettings): StartedTransport {
  const { GIT_SSH_COMMAND, GIT_SSH } = process.env;
  const ssh = GIT_SSH_COMMAND || settings.get('core', 'sshcommand') || shellWord(GIT_SSH || 'ssh');
  const word = (text: string): string => text.replace(/[% ]/g, '%$&');
  const command = ['sh', '-c', word(`${ssh} "$@"`), 'ssh', ...(port ? ['-p', port] : []), word(target)];
  const quotedPath = `'${path.replaceAll("'", `'\\''`)}'`;
  return {
    transport: start(['remote-ext', remote, [...command, `%S${word(` ${quotedPath}`)}`].join(' ')]),
    // No rule of setup's fits this spelling.
    lfsRemote: `git+ssh://${target}${port && `:${port}`}/${path.replace(/^\//, '')}`,
  };
}

async function cacheServes(url: string, settings: GitSettings): Promise<boolean> {
  try {
    // Someone who fetches over SSH expects no question about a password.
    const env = { GIT_TERMINAL_PROMPT: '0', GCM_INTERACTIVE: 'never' };
    const http = await GitHttp.to(url, { settings, env, keepHelpersUntold: true });
    const { endpoint, headers } = serviceCall({ version: 2 });
    const answer = await http.request(endpoint, { headers, signal: AbortSignal.timeout(TRIAL_TIMEOUT_MS) });
    answer.destroy();
    return (answer.statusCode ?? 0) < 400;
  } catch (error) {
    // Git's transport can make connections that this package cannot.
    return hasCode(error, 'unsupported-setting');
  }
}

/** A URL that git would have fetched over SSH still is, unless the cache can serve it. `remote` is a name or a URL. */
export async function startTransport(remote: string, url: string, settings: GitSettings): Promise<StartedTransport> {
  const typedUrl = settings.get('remote', 'url', remote) ?? remote;
  const address = sshAddressOf(rewrittenByUser(settings, typedUrl) ?? typedUrl);
  return address && !(await cacheServes(url, settings))
    ? overSsh(remote, address, settings)
    : overHttp(remote, url, settings);
}
