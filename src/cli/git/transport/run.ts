/** Runs the user's own git, with their config and environment. */
import { spawn } from 'node:child_process';
import { CacheError, codeOf, messageOf } from '../../../base/errors.ts';
import { formatBytes, MIB } from '../../../base/units.ts';

export interface UserGitOptions {
  readonly cwd?: string | undefined;
  /** Laid over this process's environment. `undefined` removes a variable. */
  readonly env?: NodeJS.ProcessEnv | undefined;
  readonly input?: string | Buffer | undefined;
  /** Git's progress and errors go straight to the user, and not into the result. */
  readonly showErrors?: boolean | undefined;
  readonly signal?: AbortSignal | undefined;
}

export interface GitResult {
  /** 128 if a signal ended it. */
  readonly code: number;
  readonly stdout: string;
  readonly stderr: string;
}

const MAX_OUTPUT_BYTES = 256 * MIB;
const MAX_ERROR_CHARACTERS = 8000;

/** Any exit code is a result. It throws only if git could not run, said too much, or was aborted. */
export function runGit(args: readonly string[], options: UserGitOptions = {}): Promise<GitResult> {
  const { cwd, env, input, showErrors, signal } = options;
  return new Promise((resolve, reject) => {
    const child = spawn('git', args, {
      cwd,
      signal,
      env: { ...process.env, ...env },
      stdio: [input === undefined ? 'ignore' : 'pipe', 'pipe', showErrors ? 'inherit' : 'pipe'],
    });
    const chunks: Buffer[] = [];
    let outputBytes = 0;
    let stderr = '';
    let failure: unknown;
    // Git may end without reading its input, and its exit code then says why.
    child.stdin?.on('error', () => {}).end(input);
    child.stdout?.on('data', (chunk: Buffer) => {
      outputBytes += chunk.length;
      if (outputBytes <= MAX_OUTPUT_BYTES) return void chunks.push(chunk);
      failure ??= new CacheError('git-failed', `git printed more than ${formatBytes(MAX_OUTPUT_BYTES)}`);
      child.kill();
    });
    child.stderr?.setEncoding('utf8').on('data', (text: string) => {
      stderr = (stderr + text).slice(-MAX_ERROR_CHARACTERS);
    });
    child.once('error', (error) => {
      const cause = codeOf(error) === 'ENOENT' ? 'is it installed, and on PATH?' : messageOf(error);
      failure ??= signal?.aborted ? signal.reason : new CacheError('git-failed', `cannot run git: ${cause}`);
    });
    child.once('close', (code) =>
      failure ? reject(failure) : resolve({ code: code ?? 128, stdout: Buffer.concat(chunks).toString(), stderr }),
    );
  });
}

/** Gives the output without its last line feed, or throws with git's own words. */
export async function gitOutput(args: readonly string[], options: UserGitOptions = {}): Promise<string> {
  const { code, stdout, stderr } = await runGit(args, options);
  if (code === 0) return stdout.replace(/\n$/, '');
  const command = args.find((arg, index) => !arg.startsWith('-') && !/^-[cC]$/.test(args[index - 1] ?? ''));
  throw new CacheError('git-failed', `git ${command} failed: ${stderr.trim() || `exit code ${code}`}`);
}
