import { isatty } from 'node:tty';
import { deferred, MAX_TIMER_MS } from '../../base/async.ts';
import type { Setting } from './setting.ts';

/** npm and terminals can each deliver the one Ctrl-C, which must not count as a second. */
const SAME_SIGNAL_MS = 500;

/**
 * Resolves at SIGTERM or SIGINT, to a signal that aborts at `shutdown-timeout` or when the operator asks again. SIGHUP asks
 * for a reload, unless it says that the terminal has closed.
 */
export function shutdownRequested(setting: Setting): Promise<AbortSignal> {
  const { log } = setting;
  const onTerminal = isatty(process.stderr.fd);
  const requested = deferred<AbortSignal>();
  const deadline = new AbortController();
  let firstAtMs: number | undefined;
  const onSignal = (signal: string): void => {
    if (firstAtMs !== undefined) {
      if (Date.now() - firstAtMs > SAME_SIGNAL_MS) deadline.abort();
      return;
    }
    firstAtMs = Date.now();
    log.info({ signal }, 'draining');
    setTimeout(() => deadline.abort(), Math.min(setting.config.shutdownTimeout, MAX_TIMER_MS)).unref();
    requested.resolve(deadline.signal);
  };
  process.on('SIGTERM', onSignal).on('SIGINT', onSignal);
  process.on('SIGHUP', (signal) => {
    if (onTerminal && !isatty(process.stderr.fd)) onSignal(signal);
    else setting.reloadAsked = true;
  });
  return requested.promise;
}
