import { loadConfig } from '../../config/load.ts';
import type { Config } from '../../config/schema.ts';
import type { ServiceAddresses } from '../../service/service.ts';
import { createLogger, type Logger } from '../../telemetry/log.ts';
import { variablesNamingSelf } from './own-proxy.ts';

export interface ConfigOption {
  readonly config?: string;
}

export interface Setting {
  readonly config: Config;
  readonly log: Logger;
}

export async function loadSetting(options: ConfigOption): Promise<Setting> {
  const { config, warnings } = await loadConfig(options.config, process.env);
  const log = createLogger(config.log ?? { level: 'info' });
  for (const warning of warnings) log.warn(warning);
  for (const name of variablesNamingSelf(config, process.env)) {
    log.warn(`${name} names this cache, so its own fetches do not use it`);
    delete process.env[name];
  }
  return { config, log };
}

/** What `listen` leaves out is on loopback: at a free port under `up`, and otherwise at a fixed one. */
export function serviceAddresses({ listen }: Config, ports: 'free' | 'fixed'): ServiceAddresses {
  return {
    extproc: listen?.extproc ?? { host: '127.0.0.1', port: ports === 'free' ? 0 : 9001 },
    stream: listen?.stream ?? { host: '127.0.0.1', port: ports === 'free' ? 0 : 9002 },
  };
}
