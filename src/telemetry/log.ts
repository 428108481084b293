import pino from 'pino';
import { formatBytes } from '../base/units.ts';
import type { Events } from './events.ts';
import { isFault } from './traffic.ts';

export type Logger = pino.Logger;

export interface LogOptions {
  readonly level: 'debug' | 'info' | 'warn' | 'error' | 'silent';
  /** By default, JSON unless standard error is a terminal. */
  readonly json?: boolean | undefined;
}

/** Past this, lines are dropped: a reader that has stalled must not grow the service. */
const MAX_PENDING_BYTES = 8 * 1024 * 1024;

/** Gathers the lines of a few milliseconds into one write, which costs far less than a write for each request. */
function batchedStderr(format: (line: string) => string): pino.DestinationStream {
  let pending = '';
  const flush = (): void => {
    if (pending && process.stderr.writableLength < MAX_PENDING_BYTES) process.stderr.write(pending);
    pending = '';
  };
  process.once('exit', flush);
  process.stderr.on('error', () => {});
  return {
    write(line: string): void {
      if (!pending) setTimeout(flush, 10).unref();
      pending += format(line);
    },
  };
}

function forTerminal(line: string): string {
  const { time, level, msg, ...fields } = JSON.parse(line);
  let text: string = msg;
  let details: Record<string, unknown> = fields;
  if (msg === 'request') {
    const { status, result, reason, method, host, path, bytes, durationMs, error } = fields;
    text = `${status} ${result} (${reason}) ${method} ${host}${path} ${formatBytes(bytes)} ${durationMs} ms`;
    details = error ? { error } : {};
  }
  for (const [name, value] of Object.entries(details)) text += ` ${name}=${JSON.stringify(value)}`;
  // Paths and messages come from users, and must not steer the terminal.
  const printable = text.replace(/\p{Cc}/gu, '\ufffd');
  return `${new Date(time).toISOString().slice(11, 23)} ${level.toUpperCase().padEnd(5)} ${printable}\n`;
}

export function createLogger({ level, json = !process.stderr.isTTY }: LogOptions): Logger {
  return pino(
    { level, base: undefined, formatters: { level: (label) => ({ level: label }) } },
    batchedStderr(json ? (line) => line : forTerminal),
  );
}

export function logRequests(events: Events, log: Logger): void {
  events.on('request', (request) =>
    log[request.status >= 500 || isFault(request) ? 'warn' : 'info'](request, 'request'),
  );
}
