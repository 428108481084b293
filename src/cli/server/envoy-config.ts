import { isIP } from 'node:net';
import { stringify } from 'yaml';
import { type ListenAddress, normalizeHost } from '../../base/address.ts';
import { CacheError } from '../../base/errors.ts';
import { listenAddress } from '../../config/fields.ts';
import type { Config } from '../../config/schema.ts';
import { envoyBootstrap } from '../../envoy/bootstrap.ts';
import { listenerCertificate, trustedCaFile } from '../../envoy/certificates.ts';
import { issueHostCertificates } from '../../envoy/host-certificates.ts';
import { servedHosts } from '../../origin/served-hosts.ts';
import { type ConfigOption, loadSetting, serviceAddresses } from './setting.ts';

export interface EnvoyConfigOptions extends ConfigOption {
  readonly serviceHost?: string;
  readonly egress?: string;
}

function egressAddress(text: string, config: Config): ListenAddress {
  const { data: address } = listenAddress.safeParse(text);
  if (!address) throw new CacheError('bad-host', '--egress must be an IP address and a port, such as 0.0.0.0:8443');
  if (!servedHosts(config).some(({ secure, hostname }) => secure && !isIP(hostname)))
    throw new CacheError('bad-config', '--egress needs strategy proxy {} in the config, and a host for it to serve');
  return address;
}

export async function printEnvoyConfig(options: EnvoyConfigOptions): Promise<void> {
  const host = options.serviceHost;
  if (host !== undefined && !isIP(host) && (host.includes(':') || !normalizeHost(host))) {
    throw new CacheError('bad-host', '--service-host must be a host name or an IP address; "listen" gives the ports');
  }
  const { config, log } = await loadSetting(options);
  const { extproc, stream } = serviceAddresses(config, 'fixed');
  const egress = options.egress === undefined ? undefined : egressAddress(options.egress, config);
  const bootstrap = envoyBootstrap({
    config,
    environment: process.env,
    extproc: { ...extproc, host: host ?? extproc.host },
    stream: { ...stream, host: host ?? stream.host },
    egress,
    certificate: egress ? undefined : await listenerCertificate(config),
    proxyCa: await issueHostCertificates(config, log),
    trustedCaFile: await trustedCaFile(config),
  });
  // Envoy reads YAML 1.1, where a bare `::1` or `on` is not text.
  process.stdout.write(stringify(bootstrap, { aliasDuplicateObjects: false, lineWidth: 0, version: '1.1' }));
}
