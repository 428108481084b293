/**
 * The one place where the service starts git. There is no shell, and git inherits no config, hook or proxy. It can reach
 * no network either: whatever comes from an origin is fetched by the origin client and piped in, so git never holds a
 * credential.
 */
import { type ChildProcessWithoutNullStreams, spawn } from 'node:child_process';
import { writeFileSync } from 'node:fs';
import { availableParallelism, constants, setPriority } from 'node:os';
import { dirname } from 'node:path';
import type { Writable } from 'node:stream';
import { Semaphore } from '../../base/async.ts';
import { CacheError, codeOf, hasCode } from '../../base/errors.ts';
import { type BodyStream, bodyStream, chunksOf, collectBody } from '../../base/http.ts';
import { HOUR_MS, KIB, MIB, MINUTE_MS } from '../../base/units.ts';

export interface GitOptions {
  /** Git looks for a repository here, and never above it. */
  readonly cwd: string;
  readonly config?: Readonly<Record<string, string>>;
  readonly env?: Readonly<Record<string, string>>;
  /** Chunks may be in a reused buffer. If reading them throws, git is stopped and the call throws the same. */
  readonly input?: string | Buffer | AsyncIterable<Buffer> | undefined;
  readonly signal?: AbortSignal | undefined;
  readonly timeoutMs?: number;
  /** How long to wait while `MAX_GIT_PROCESSES` are running. */
  readonly queueTimeoutMs?: number;
  /** Exit codes other than 0 that mean success. */
  readonly alsoSuccess?: readonly number[];
  /** No client is waiting, so git yields the processor to those who are. */
  readonly background?: boolean;
}

export const MAX_GIT_PROCESSES: number = Math.max(8, 2 * availableParallelism());
const DEFAULT_TIMEOUT_MS = 2 * HOUR_MS;
const DEFAULT_QUEUE_TIMEOUT_MS = 10 * MINUTE_MS;
const MAX_OUTPUT_BYTES = 16 * MIB;
const MAX_COMPLAINT_CHARACTERS = 2 * KIB;
/** The first with `cat-file --batch-command`. */
const OLDEST_GIT = { major: 2, minor: 36 };

const FIXED_ENVIRONMENT = {
  LC_ALL: 'C',
  GIT_CONFIG_NOSYSTEM: '1',
  GIT_CONFIG_GLOBAL: '/dev/null',
  GIT_ATTR_NOSYSTEM: '1',
  GIT_TEMPLATE_DIR: '',
  GIT_TERMINAL_PROMPT: '0',
  GIT_ALLOW_PROTOCOL: 'file',
  GIT_NO_REPLACE_OBJECTS: '1',
};
const FIXED_CONFIG = { 'core.hooksPath': '/dev/null', 'gc.auto': '0', 'maintenance.auto': 'false' };

/** Git ran, and exited with an error. */
export class GitFailure extends CacheError {
  /** The end of what git wrote to standard error. */
  readonly complaint: string;

  constructor(command: string, exitCode: number, complaint: string) {
    super('git-failed', `git ${command} ended with ${exitCode}: ${complaint}`);
    this.complaint = complaint;
  }
}

function lowerPriority(pid: number): void {
  const niceness = constants.priority.PRIORITY_BELOW_NORMAL;
  setPriority(pid, niceness);
  // Git has a session of its own, and with autogroups Linux weighs sessions and not processes: see sched(7).
  if (process.platform === 'linux') writeFileSync(`/proc/${pid}/autogroup`, String(niceness));
}

/** A running git, and whatever it has started. */
export class GitProcess {
  readonly child: ChildProcessWithoutNullStreams;
  /** Never rejects. It gives the reason if git did not succeed. */
  readonly ended: Promise<Error | undefined>;
  #stoppedFor: Error | undefined;
  #closed = false;

  constructor(args: readonly string[], options: GitOptions) {
    const { cwd, alsoSuccess = [] } = options;
    const settings = Object.entries({ ...FIXED_CONFIG, ...options.config });
    const env = {
      PATH: process.env.PATH,
      GIT_CEILING_DIRECTORIES: dirname(cwd),
      ...FIXED_ENVIRONMENT,
      ...options.env,
      GIT_CONFIG_COUNT: String(settings.length),
      ...Object.fromEntries(settings.map(([key], index) => [`GIT_CONFIG_KEY_${index}`, key])),
      ...Object.fromEntries(settings.map(([, value], index) => [`GIT_CONFIG_VALUE_${index}`, value])),
    };
    // In a process group of its own, so that stopping upload-pack also stops its pack-objects.
    this.child = spawn('git', args, { cwd, env, detached: true });
    let complaint = '';
    this.child.stdin?.on('error', () => {});
    this.child.stderr?.setEncoding('utf8').on('data', (text: string) => {
      complaint = (complaint + text).slice(-MAX_COMPLAINT_CHARACTERS);
    });
    this.ended = new Promise((resolve) => {
      this.child.once('error', (error) => resolve(new CacheError('git-not-run', `cannot run git (${codeOf(error)})`)));
      this.child.once('close', (code, signal) => {
        this.#closed = true;
        if (this.#stoppedFor) resolve(this.#stoppedFor);
        else if (code === null) resolve(new CacheError('git-killed', `git ${args[0]} was ended by ${signal}`));
        else if (code === 0 || alsoSuccess.includes(code)) resolve(undefined);
        else resolve(new GitFailure(args[0] ?? '', code, complaint.replaceAll(cwd, '.').trim()));
      });
    });
    if (options.background) this.#whileAlive(lowerPriority);
  }

  stop(reason: Error): void {
    this.#stoppedFor ??= reason;
    this.#whileAlive((pid) => process.kill(-pid, 'SIGKILL'));
    this.child.stdout?.destroy();
  }

  #whileAlive(act: (pid: number) => void): void {
    try {
      if (!this.#closed && this.child.pid !== undefined) act(this.child.pid);
    } catch {
      // It has just exited, or the kernel does not allow this.
    }
  }
}

async function feed(stdin: Writable, input: GitOptions['input'] = ''): Promise<void> {
  for await (const chunk of chunksOf(typeof input === 'string' ? Buffer.from(input) : input)) {
    // A git that stops reading says why with its exit code.
    if (await new Promise((resolve) => stdin.write(chunk, resolve))) return;
  }
  stdin.end();
}

export class GitRunner {
  readonly #places = new Semaphore(MAX_GIT_PROCESSES);
  readonly #running = new Set<GitProcess>();
  #closedFor: CacheError | undefined;
  #versionChecked = false;

  /** Gives git's output as text, or throws. */
  async run(args: readonly string[], options: GitOptions): Promise<string> {
    return (await collectBody(await this.stream(args, options), MAX_OUTPUT_BYTES)).toString('utf8');
  }

  /** Git's output, which throws at its end unless git succeeded. Closing it stops git. */
  async stream(args: readonly string[], options: GitOptions): Promise<BodyStream> {
    const { signal, timeoutMs = DEFAULT_TIMEOUT_MS } = options;
    const release = await this.#places.acquire(options.queueTimeoutMs ?? DEFAULT_QUEUE_TIMEOUT_MS);
    let git: GitProcess;
    try {
      signal?.throwIfAborted();
      if (!release) throw new CacheError('git-busy', `${MAX_GIT_PROCESSES} git processes are running`, { status: 503 });
      git = this.start(args, options);
    } catch (error) {
      release?.();
      throw error;
    }
    const onAbort = (): void => git.stop(signal?.reason);
    const late = (): void => git.stop(new CacheError('git-timeout', `git ${args[0]} took too long`, { status: 504 }));
    const timer = setTimeout(late, timeoutMs);
    signal?.addEventListener('abort', onAbort);
    void git.ended.then(() => {
      clearTimeout(timer);
      signal?.removeEventListener('abort', onAbort);
      release();
    });
    feed(git.child.stdin, options.input).catch((error) => git.stop(error));

    // Node throws away the output of a child that exits while nothing listens to it.
    const stdout = git.child.stdout?.on('readable', () => {});
    async function* output(): AsyncGenerator<Buffer> {
      try {
        yield* stdout;
      } catch (error) {
        git.stop(error as Error);
      }
      const failure = await git.ended;
      if (failure) throw failure;
    }
    return bodyStream(output(), () => git.stop(new CacheError('git-stopped', `git ${args[0]} was stopped`)));
  }

  /** For a git that mostly sits idle. It has no deadline and takes no place, so its owner must limit both. */
  start(args: readonly string[], options: GitOptions): GitProcess {
    if (this.#closedFor) throw this.#closedFor;
    const git = new GitProcess(args, options);
    this.#running.add(git);
    void git.ended.then(() => this.#running.delete(git));
    return git;
  }

  /** Throws unless a git that is new enough is on the `PATH`. */
  async checkVersion(): Promise<void> {
    if (this.#versionChecked) return;
    const found = await this.run(['version'], { cwd: '/' }).catch((error) => {
      if (!hasCode(error, 'git-not-run')) throw error;
      return 'none';
    });
    const [, major = 0, minor = 0] = (/(\d+)\.(\d+)/.exec(found) ?? []).map(Number);
    this.#versionChecked = major > OLDEST_GIT.major || (major === OLDEST_GIT.major && minor >= OLDEST_GIT.minor);
    if (this.#versionChecked) return;
    const needed = `${OLDEST_GIT.major}.${OLDEST_GIT.minor}`;
    throw new CacheError('no-git', `mirrors need git ${needed} or later on the PATH; found: ${found.trim()}`);
  }

  async close(): Promise<void> {
    this.#closedFor = new CacheError('shutting-down', 'the cache is shutting down', { status: 503 });
    for (const git of this.#running) git.stop(this.#closedFor);
    await Promise.all([...this.#running].map((git) => git.ended));
  }
}
