/** The CA that signs for the hosts that the proxy serves: the operator's, or one that is kept under `state`. */
import { existsSync } from 'node:fs';
import { mkdir } from 'node:fs/promises';
import { join } from 'node:path';
import { ExtendedKeyUsage, ExtendedKeyUsageExtension } from '@peculiar/x509';
import { CacheError, messageOf } from '../base/errors.ts';
import type { Config } from '../config/schema.ts';
import { PROXY_CA_TITLE } from '../origin/proxy-route.ts';
import { certifiedNames, servedHosts } from '../origin/served-hosts.ts';
import type { Logger } from '../telemetry/log.ts';
import { constraintsFor, forbiddenHosts, hasConstraints } from './name-constraints.ts';
import { type Authority, DAY_MS, newKeyPem, readAuthority, selfSigned, writeWhole } from './x509.ts';

const RENEW_BEFORE_END_MS = 365 * DAY_MS;

export function proxyFolder({ state }: Config): string {
  return join(state, 'proxy');
}

/** `undefined` where the config gives none. */
export async function checkGivenAuthority(config: Config, nowMs = Date.now()): Promise<Authority | undefined> {
  const { caCertFile, caKeyFile } = config.proxy ?? {};
  if (!caCertFile || !caKeyFile) return undefined;
  try {
    const authority = await readAuthority(caCertFile, caKeyFile);
    const { certificate } = authority;
    if (certificate.notAfter.getTime() < nowMs) throw new Error(`it ended on ${certificate.notAfter.toISOString()}`);
    const forbidden = forbiddenHosts(certificate, certifiedNames(servedHosts(config)));
    if (forbidden.length > 0) throw new Error(`its name constraints leave out ${forbidden.join(', ')}`);
    return authority;
  } catch (error) {
    throw new CacheError('bad-config', `the CA of strategy proxy cannot be used: ${messageOf(error)}`);
  }
}

/**
 * When the hosts change, the certificate is made anew for the same key. A client's older copy then still holds for the
 * hosts that it names, and for no others.
 */
async function ownAuthority(config: Config, log: Logger, nowMs: number): Promise<Authority> {
  const folder = proxyFolder(config);
  const [certFile, keyFile] = [join(folder, 'ca.pem'), join(folder, 'ca-key.pem')];
  const read = (): Promise<Authority> =>
    readAuthority(certFile, keyFile).catch((error) => {
      const text = `the proxy's CA cannot be read (${messageOf(error)}); delete ${folder} to make a new one`;
      throw new CacheError('bad-state', text);
    });
  const names = certifiedNames(servedHosts(config));
  const constraints = constraintsFor(names);
  const held = existsSync(certFile) ? await read() : undefined;
  const lasts = held && held.certificate.notAfter.getTime() - nowMs > RENEW_BEFORE_END_MS;
  if (lasts && hasConstraints(held.certificate, constraints)) return held;

  const key = held?.key ?? newKeyPem();
  await mkdir(folder, { recursive: true, mode: 0o700 });
  if (!held) await writeWhole(keyFile, key, 0o600);
  const onlyServers = new ExtendedKeyUsageExtension([ExtendedKeyUsage.serverAuth]);
  await writeWhole(certFile, await selfSigned(PROXY_CA_TITLE, key, [constraints, onlyServers], nowMs), 0o644);
  if (held) {
    const added = forbiddenHosts(held.certificate, names);
    const advice = added.length > 0 ? `until a client has it, that client refuses ${added.join(', ')}` : 'hand it out';
    log.warn({ certFile }, `the proxy's CA has a new certificate; ${advice}`);
  }
  return read();
}

export async function proxyAuthority(config: Config, log: Logger, nowMs: number): Promise<Authority> {
  return (await checkGivenAuthority(config, nowMs)) ?? ownAuthority(config, log, nowMs);
}
