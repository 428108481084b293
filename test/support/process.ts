import { spawn } from 'node:child_process';
import { randomInt } from 'node:crypto';
import { createSocket } from 'node:dgram';
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { connect, createServer } from 'node:net';
import { packagedFile } from '../../src/base/package.ts';

export const CLI = packagedFile('dist/bin/cachew.cjs');

const running = new Set();
process.once('exit', () => {
  for (const child of running) child.kill('SIGKILL');
});
process.once('SIGTERM', () => process.exit(143));
process.once('SIGINT', () => process.exit(130));

/** This machine's proxy and cachew settings must not reach a program under test. Its tool paths may. */
export function cleanEnv(extra = {}) {
  const inherited = Object.entries(process.env).filter(
    ([name]) => !/^(.*_proxy|GIT_.*|NODE_TEST.*|CACHEW_(URL|AUTHORIZATION|CONFIG))$/i.test(name),
  );
  return { ...Object.fromEntries(inherited), ...extra };
}

/** Starts a program that ends with this process at the latest. `quiet` keeps none of its output. */
export function launch(command, args, { env = {}, quiet = false, input = undefined, ...options } = {}) {
  const stdio = [input === undefined ? 'ignore' : 'pipe', 'pipe', quiet ? 'ignore' : 'pipe'];
  const child = spawn(command, args, { env: cleanEnv(env), stdio, ...options });
  running.add(child);
  child.stdin?.on('error', () => {}).end(input);
  const program = {
    child,
    pid: child.pid,
    stdout: '',
    stderr: '',
    ended: false,
    exited: new Promise((resolve) => {
      child.once('error', (error) => resolve(error.message));
      child.once('close', (code, signal) => resolve(code ?? signal));
    }).then((code) => {
      running.delete(child);
      program.ended = true;
      return code;
    }),
    stop(signal = 'SIGKILL') {
      child.kill(signal);
      return program.exited;
    },
  };
  for (const name of ['stdout', 'stderr']) {
    child[name]?.setEncoding('utf8').on('data', (text) => {
      program[name] += text;
    });
  }
  return program;
}

/** Runs a program to its end, whatever its exit code. */
export async function run(command, args, options = {}) {
  const program = launch(command, args, { timeout: 300_000, ...options });
  const code = await program.exited;
  return { code, stdout: program.stdout, stderr: program.stderr };
}

/** Gives the trimmed output, or throws unless the program succeeds. */
export async function mustRun(command, args, options = {}) {
  const { code, stdout, stderr } = await run(command, args, options);
  if (code !== 0) throw new Error(`${command} ${args.join(' ')} ended with ${code}\n${stderr}${stdout}`);
  return stdout.trim();
}

export const cachew = (args, options = {}) => run(process.execPath, [CLI, ...args], options);

/** Holds the UDP port of that number until this process ends, which keeps every test process from choosing it again. */
function claim(port) {
  const socket = createSocket('udp4').bind(port, '127.0.0.1').unref();
  return once(socket, 'listening').then(
    () => true,
    () => void socket.close(),
  );
}

/** From below the range that the system gives to outgoing connections, which could otherwise take it first. */
export async function freePort() {
  for (;;) {
    const port = randomInt(12_000, 32_000);
    if (!(await claim(port))) continue;
    const server = createServer().listen(port, '127.0.0.1');
    const free = await once(server, 'listening').then(
      () => true,
      () => false,
    );
    await new Promise((resolve) => server.close(resolve));
    if (free) return port;
  }
}

export async function isListening(port) {
  const socket = connect(port, '127.0.0.1');
  const connected = await once(socket, 'connect').then(
    () => true,
    () => false,
  );
  socket.destroy();
  return connected;
}

/** `VmHWM` is the most that the process has ever had resident, and `VmRSS` what it has now. Linux only. */
export function residentMb(pid, field = 'VmHWM') {
  return Number(new RegExp(`${field}:\\s*(\\d+)`).exec(readFileSync(`/proc/${pid}/status`, 'utf8'))[1]) / 1024;
}
