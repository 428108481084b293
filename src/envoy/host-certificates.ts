/** A certificate for each served host, in a file that Envoy watches (SDS), so that a renewal cuts no connection. */
import { X509Certificate } from 'node:crypto';
import { existsSync } from 'node:fs';
import { mkdir, readFile } from 'node:fs/promises';
import { join } from 'node:path';
import { KeyedLock } from '../base/async.ts';
import { messageOf } from '../base/errors.ts';
import { HOUR_MS } from '../base/units.ts';
import type { Config } from '../config/schema.ts';
import { certifiedNames, servedHosts } from '../origin/served-hosts.ts';
import type { Logger } from '../telemetry/log.ts';
import { proxyAuthority, proxyFolder } from './proxy-authority.ts';
import { type Authority, DAY_MS, issueLeaf, writeWhole } from './x509.ts';
import { fileSource, SECRET_TYPE } from './xds.ts';

const LEAF_LIFETIME_MS = 90 * DAY_MS;
const RENEW_BEFORE_END_MS = 60 * DAY_MS;
const RENEWAL_INTERVAL_MS = HOUR_MS;
/** A reload may come during a renewal. */
const issuing = new KeyedLock();

function hostsFolder(config: Config): string {
  return join(proxyFolder(config), 'hosts');
}

function secretFile(config: Config, hostname: string): string {
  return join(hostsFolder(config), `${hostname}.json`);
}

/** How a TLS context names the host's certificate. */
export function hostSecret(config: Config, hostname: string): object {
  return { name: hostname, sds_config: fileSource(secretFile(config, hostname)) };
}

async function isCurrent(file: string, { chain: [issuer = ''] }: Authority, nowMs: number): Promise<boolean> {
  try {
    const [{ tls_certificate }] = JSON.parse(await readFile(file, 'utf8')).resources;
    const chain: string = tls_certificate.certificate_chain.inline_string;
    const [leaf, authority] = [new X509Certificate(chain), new X509Certificate(issuer)];
    const signed = leaf.checkIssued(authority) && leaf.verify(authority.publicKey);
    const sendsIssuer = authority.subject === authority.issuer || chain.includes(issuer);
    const valid = Date.parse(leaf.validFrom) < nowMs && Date.parse(leaf.validTo) - nowMs > RENEW_BEFORE_END_MS;
    return signed && sendsIssuer && valid;
  } catch {
    // Missing or damaged, and so made anew.
    return false;
  }
}

/** Issues those that are missing or due. Gives the certificate that clients must trust, if there is a proxy. */
export function issueHostCertificates(config: Config, log: Logger, nowMs = Date.now()): Promise<string | undefined> {
  return issuing.run(config.state, () => issue(config, log, nowMs));
}

async function issue(config: Config, log: Logger, nowMs: number): Promise<string | undefined> {
  if (!config.proxy) return undefined;
  const authority = await proxyAuthority(config, log, nowMs);
  await mkdir(hostsFolder(config), { recursive: true, mode: 0o700 });
  for (const hostname of certifiedNames(servedHosts(config))) {
    const file = secretFile(config, hostname);
    if (await isCurrent(file, authority, nowMs)) continue;
    const { chain, key } = await issueLeaf(authority, [hostname], nowMs, LEAF_LIFETIME_MS);
    const tls_certificate = { certificate_chain: { inline_string: chain }, private_key: { inline_string: key } };
    await writeWhole(
      file,
      JSON.stringify({ resources: [{ '@type': SECRET_TYPE, name: hostname, tls_certificate }] }),
      0o600,
    );
  }
  return `${authority.chain.at(-1)}\n`;
}

/** Whether an Envoy has been given certificates from this `state`. */
export function hasHostCertificates(config: Config): boolean {
  return existsSync(hostsFolder(config));
}

/** Renews the certificates that were issued under this `state`, if any were. Its timer holds no process open. */
export function keepRenewed(setting: { readonly config: Config; readonly log: Logger }): NodeJS.Timeout {
  const renew = (): void => {
    const { config, log } = setting;
    if (!hasHostCertificates(config)) return;
    issueHostCertificates(config, log).catch((error) =>
      log.error({ error: messageOf(error) }, "cannot renew the proxy's certificates"),
    );
  };
  return setInterval(renew, RENEWAL_INTERVAL_MS).unref();
}
