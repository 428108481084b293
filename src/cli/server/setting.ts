import { stat } from 'node:fs/promises';
import { type LoadedConfig, loadConfig } from '../../config/load.ts';
import type { Config } from '../../config/schema.ts';
import { FilesRead } from '../../policy/reload.ts';
import type { ServiceAddresses } from '../../service/service.ts';
import { createLogger, type Logger } from '../../telemetry/log.ts';
import { variablesNamingSelf } from './own-proxy.ts';

export interface ConfigOption {
  readonly config?: string;
}

export interface Setting {
  /** The one in force. */
  config: Config;
  /** A SIGHUP has come, and no reload has begun since. */
  reloadAsked: boolean;
  readonly log: Logger;
  /** The files of the first config. */
  readonly read: FilesRead;
  loadAgain(read: FilesRead): Promise<LoadedConfig>;
}

export function certificateFiles({ tls, proxy, origins, redis, s3 }: Config): string[] {
  const authorities = [...origins, redis, s3].map((block) => block?.caFile);
  const files = [tls?.certFile, tls?.keyFile, proxy?.caCertFile, proxy?.caKeyFile, ...authorities];
  return files.filter((file) => file !== undefined);
}

async function loadWithoutOwnProxy(file: string | undefined): Promise<LoadedConfig> {
  const { config, warnings } = await loadConfig(file, process.env);
  const names = variablesNamingSelf(config, process.env);
  for (const name of names) delete process.env[name];
  const ignored = names.map((name) => `${name} names this cache, so its own fetches do not use it`);
  return { config, warnings: [...warnings, ...ignored] };
}

export async function loadSetting({ config: file }: ConfigOption): Promise<Setting> {
  // A pipe would be empty the second time, and the defaults would take the place of its policy.
  const watched = file !== undefined && (await stat(file).catch(() => undefined))?.isFile() ? [file] : [];
  const read = await new FilesRead().add(watched);
  const { config, warnings } = await loadWithoutOwnProxy(file);
  const log = createLogger(config.log ?? { level: 'info' });
  for (const warning of warnings) log.warn(warning);
  return {
    config,
    reloadAsked: false,
    log,
    read: await read.add(certificateFiles(config)),
    async loadAgain(next) {
      await next.add(watched);
      return watched.length > 0 ? loadWithoutOwnProxy(file) : { config, warnings: [] };
    },
  };
}

/** What `listen` leaves out is on loopback: at a free port under `up`, and otherwise at a fixed one. */
export function serviceAddresses({ listen }: Config, ports: 'free' | 'fixed'): ServiceAddresses {
  return {
    extproc: listen?.extproc ?? { host: '127.0.0.1', port: ports === 'free' ? 0 : 9001 },
    stream: listen?.stream ?? { host: '127.0.0.1', port: ports === 'free' ? 0 : 9002 },
  };
}
