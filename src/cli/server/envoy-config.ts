import { isIP } from 'node:net';
import { stringify } from 'yaml';
import { normalizeHost } from '../../base/address.ts';
import { CacheError } from '../../base/errors.ts';
import { envoyBootstrap } from '../../envoy/bootstrap.ts';
import { listenerCertificate, trustedCaFile } from '../../envoy/certificates.ts';
import { issueHostCertificates } from '../../envoy/host-certificates.ts';
import { type ConfigOption, loadSetting, serviceAddresses } from './setting.ts';

export interface EnvoyConfigOptions extends ConfigOption {
  readonly serviceHost?: string;
}

export async function printEnvoyConfig(options: EnvoyConfigOptions): Promise<void> {
  const host = options.serviceHost;
  if (host !== undefined && !isIP(host) && (host.includes(':') || !normalizeHost(host))) {
    throw new CacheError('bad-host', '--service-host must be a host name or an IP address; "listen" gives the ports');
  }
  const { config, log } = await loadSetting(options);
  const { extproc, stream } = serviceAddresses(config, 'fixed');
  const bootstrap = envoyBootstrap({
    config,
    environment: process.env,
    extproc: { ...extproc, host: host ?? extproc.host },
    stream: { ...stream, host: host ?? stream.host },
    certificate: await listenerCertificate(config),
    proxyCa: await issueHostCertificates(config, log),
    trustedCaFile: await trustedCaFile(config),
  });
  // Envoy reads YAML 1.1, where a bare `::1` or `on` is not text.
  process.stdout.write(stringify(bootstrap, { aliasDuplicateObjects: false, lineWidth: 0, version: '1.1' }));
}
