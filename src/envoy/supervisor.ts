import { type ChildProcess, execFile, spawn } from 'node:child_process';
import { mkdtemp, readFile, rm, writeFile } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { basename, join } from 'node:path';
import { createInterface } from 'node:readline';
import { setTimeout as sleep } from 'node:timers/promises';
import { promisify } from 'node:util';
import { Client } from 'undici';
import type { ListenAddress } from '../base/address.ts';
import { deferred, withDeadline } from '../base/async.ts';
import { CacheError, ignoreMissing, messageOf } from '../base/errors.ts';
import { MINUTE_MS, SECOND_MS } from '../base/units.ts';
import type { Logger } from '../telemetry/log.ts';

const START_TIMEOUT_MS = MINUTE_MS;
const STOP_TIMEOUT_MS = 5 * SECOND_MS;
/** Also lets a Ctrl-C, which reaches Envoy first, be seen as a shutdown and not as a crash. */
const RESTART_PAUSE_MS = 300;
const MAX_RESTARTS_IN_A_MINUTE = 5;
const DIRECTORY_PREFIX = 'cachew-envoy-';
const KEPT_LOG_LINES = 10;
/** A new cluster is ready once its name has been looked up, or that has failed. */
const UPDATE_TIMEOUT_MS = 30 * SECOND_MS;
const ARGUMENTS = [
  ...['--disable-hot-restart', '--log-level', 'error', '--log-format', '%v'],
  // A connection to a listener that a reload has replaced ends after its request, which may take a day.
  ...['--drain-strategy', 'immediate', '--drain-time-s', '86400'],
];

interface ListenerStatus {
  readonly name: string;
  readonly local_address: { readonly socket_address?: { readonly address: string; readonly port_value: number } };
}

/** A tunnel counts as a request for as long as its client keeps it, so only the requests inside one are waited for. */
function isBusy(stats: string): boolean {
  const sum = (name: string): number =>
    [...stats.matchAll(new RegExp(`${name}: (\\d+)`, 'g'))].reduce((total, [, value]) => total + Number(value), 0);
  return sum('rq_active') > sum('upgrades_active') || sum('tx_bytes_buffered') > 0;
}

/** Runs Envoy as a child in this process's group, and starts it again if it dies. Its admin API is on a private socket. */
export class EnvoySupervisor {
  readonly #binary: string;
  readonly #directory: string;
  readonly #log: Logger;
  readonly #admin: Client;
  readonly #failure = deferred<CacheError>();
  #child: ChildProcess | undefined;
  #exited: Promise<string> = Promise.resolve('');
  #stopping = false;

  private constructor(binary: string, directory: string, log: Logger) {
    this.#binary = binary;
    this.#directory = directory;
    this.#log = log;
    this.#admin = new Client('http://localhost', {
      socketPath: join(directory, 'admin'),
      headersTimeout: STOP_TIMEOUT_MS,
    });
  }

  /** Resolves once Envoy is taking requests. The caller holds the lock on `state`. */
  static async start(binary: string, bootstrap: object, state: string, log: Logger): Promise<EnvoySupervisor> {
    // An Envoy outlives an `up` that is killed, and goes on forwarding until the next one needs its ports.
    const pointer = join(state, 'envoy-directory');
    const earlier = await readFile(pointer, 'utf8').catch(ignoreMissing);
    if (earlier && basename(earlier).startsWith(DIRECTORY_PREFIX))
      await new EnvoySupervisor(binary, earlier, log).#retire();
    const directory = await mkdtemp(join(tmpdir(), DIRECTORY_PREFIX));
    await writeFile(pointer, directory);
    const supervisor = new EnvoySupervisor(binary, directory, log);
    try {
      const admin = { address: { pipe: { path: join(directory, 'admin') } } };
      await writeFile(join(directory, 'envoy.json'), JSON.stringify({ ...bootstrap, admin }));
      await supervisor.#launch();
    } catch (error) {
      await supervisor.stop();
      throw error;
    }
    supervisor.#keepAlive().catch((error) => supervisor.#failure.resolve(error));
    return supervisor;
  }

  /** Resolves if Envoy cannot be kept running. */
  get failure(): Promise<CacheError> {
    return this.#failure.promise;
  }

  /** By listener name, with the ports that Envoy was given. */
  async addresses(): Promise<Map<string, ListenAddress>> {
    const statuses: ListenerStatus[] = JSON.parse(await this.#ask('/listeners?format=json')).listener_statuses;
    return new Map(
      statuses.flatMap(({ name, local_address: { socket_address: at } }) =>
        at ? [[name, { host: at.address, port: at.port_value }]] : [],
      ),
    );
  }

  /** Throws unless Envoy takes this static bootstrap. It binds no port. */
  async validate(bootstrap: object): Promise<void> {
    const file = join(this.#directory, 'candidate.json');
    await writeFile(file, JSON.stringify(bootstrap));
    const args = ['--mode', 'validate', '-c', file, ...ARGUMENTS];
    await promisify(execFile)(this.#binary, args, { timeout: START_TIMEOUT_MS }).catch((error) => {
      const cause = /error initializing configuration '.*?': ([\s\S]+?)(\n\1)?$/.exec(error.stderr?.trim())?.[1];
      throw new CacheError(
        'envoy-failed',
        `Envoy refuses the config that is made from it: ${cause ?? messageOf(error)}`,
      );
    });
  }

  /** Resolves once Envoy has read the xDS file of this version, and what it holds is ready. */
  async took(version: string): Promise<void> {
    const deadlineMs = Date.now() + UPDATE_TIMEOUT_MS;
    for (;;) {
      const stats = await this.#stats('(version_text|warming_clusters|listeners_warming)$');
      if (stats.includes(version) && !/warming\w*: [1-9]/.test(stats)) return;
      if (this.#stopping) return;
      if (Date.now() > deadlineMs) throw new CacheError('envoy-failed', 'Envoy has not taken its part of it');
      await sleep(20);
    }
  }

  /** From now on Envoy is not started again, and tells its clients to close their connections. */
  async beginDrain(): Promise<void> {
    this.#stopping = true;
    await this.#ask('/healthcheck/fail', 'POST').catch(() => {});
  }

  /** Envoy may still be forwarding a push, or sending a slow client the end of a body. */
  async finishRequests(deadline: AbortSignal): Promise<void> {
    const names = '^http\\.cachew.*(rq_active|upgrades_active|tx_bytes_buffered)$';
    while (!deadline.aborted && isBusy(await this.#stats(names))) await sleep(50);
  }

  async stop(): Promise<void> {
    this.#stopping = true;
    this.#child?.kill('SIGTERM');
    await withDeadline<unknown>(this.#exited, STOP_TIMEOUT_MS, () => this.#child?.kill('SIGKILL'));
    await this.#exited;
    await this.#admin.destroy();
    await rm(this.#directory, { recursive: true, force: true });
  }

  /** Ends an Envoy that an earlier process started. Its admin socket closes after its listeners have. */
  async #retire(): Promise<void> {
    const deadlineMs = Date.now() + STOP_TIMEOUT_MS;
    while (Date.now() < deadlineMs && (await this.#ask('/quitquitquit', 'POST').catch(() => false))) await sleep(100);
    await this.stop();
  }

  async #launch(): Promise<void> {
    const args = ['-c', join(this.#directory, 'envoy.json'), ...ARGUMENTS];
    const child = spawn(this.#binary, args, { stdio: ['ignore', 'ignore', 'pipe'] });
    const killChild = (): boolean => child.kill('SIGKILL');
    process.once('exit', killChild);
    const lines: string[] = [];
    let ready = false;
    let ending: string | undefined;
    createInterface({ input: child.stderr }).on('line', (line) => {
      if (ready) this.#log.warn({ line }, 'Envoy');
      else if (line.trim() && !lines.includes(line) && lines.push(line) > KEPT_LOG_LINES) lines.shift();
    });
    this.#child = child;
    this.#exited = new Promise<string>((resolve) => {
      child.once('error', (error) => resolve(messageOf(error)));
      child.once('close', (code, signal) => resolve(signal ?? `exit status ${code}`));
    }).then((how) => {
      process.off('exit', killChild);
      ending = how;
      return how;
    });
    const deadlineMs = Date.now() + START_TIMEOUT_MS;
    const failure = (how: string): CacheError =>
      new CacheError('envoy-failed', [`Envoy did not start (${how})`, ...lines].join('\n'));
    while (!(await this.#ask('/ready').catch(() => '')).startsWith('LIVE')) {
      if (ending !== undefined || Date.now() > deadlineMs) throw failure(ending ?? 'it is not ready');
      await sleep(20);
    }
    // Envoy goes on without an xDS resource that it cannot use, such as a listener whose port is taken.
    if (/: [1-9]/.test(await this.#stats('update_rejected$'))) {
      const dump = await this.#ask('/config_dump?resource=dynamic_listeners&mask=error_state.details');
      lines.push(...[...dump.matchAll(/"details": (".*")/g)].map(([, text = '']) => JSON.parse(text)));
      throw failure('it refuses a part of its config');
    }
    ready = true;
  }

  async #keepAlive(): Promise<void> {
    let restartsAtMs: number[] = [];
    for (;;) {
      const ending = await this.#exited;
      await sleep(RESTART_PAUSE_MS);
      if (this.#stopping) return;
      restartsAtMs = [...restartsAtMs.filter((atMs) => Date.now() - atMs < MINUTE_MS), Date.now()];
      if (restartsAtMs.length > MAX_RESTARTS_IN_A_MINUTE)
        throw new CacheError('envoy-failed', `Envoy keeps ending (${ending})`);
      this.#log.warn({ ending }, 'Envoy ended, and is being started again');
      await this.#launch();
    }
  }

  #stats(names: string): Promise<string> {
    return this.#ask(`/stats?filter=${encodeURIComponent(names)}`).catch(() => '');
  }

  async #ask(path: string, method = 'GET'): Promise<string> {
    return (await this.#admin.request({ path, method })).body.text();
  }
}
