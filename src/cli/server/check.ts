import { readFile } from 'node:fs/promises';
import { createSecureContext } from 'node:tls';
import { CacheError, messageOf } from '../../base/errors.ts';
import type { Config } from '../../config/schema.ts';
import { checkGivenAuthority } from '../../envoy/proxy-authority.ts';
import { Connections } from '../../origin/connections.ts';
import { checkCredentials } from '../../origin/credentials.ts';
import { Origins } from '../../origin/origins.ts';
import { loadPolicy } from '../../policy/policy.ts';
import { Events } from '../../telemetry/events.ts';
import { type ConfigOption, loadSetting } from './setting.ts';

export async function checkCertificate({ tls }: Config): Promise<void> {
  if (!tls?.certFile || !tls.keyFile) return;
  try {
    createSecureContext({ cert: await readFile(tls.certFile), key: await readFile(tls.keyFile) });
  } catch (error) {
    throw new CacheError('bad-config', `the tls block's cert-file and key-file cannot be used: ${messageOf(error)}`);
  }
}

export function checkOriginAuthorities(config: Config): Promise<void> {
  return new Connections(config, new Origins(config.origins), process.env).close();
}

/** Reads everything that a start would, and writes nothing. */
export async function check(options: ConfigOption): Promise<void> {
  const { config, log } = await loadSetting(options);
  await checkCertificate(config);
  await checkGivenAuthority(config);
  await checkCredentials(config);
  await checkOriginAuthorities(config);
  await (await loadPolicy(config, { events: new Events(), log })).close();
  console.log(`${options.config ?? 'The default config'} is valid.`);
}
