import { isIP } from 'node:net';
import { join, resolve } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { stringify } from 'yaml';
import { type ListenAddress, normalizeHost } from '../../base/address.ts';
import { CacheError } from '../../base/errors.ts';
import { FIXED_IN_ENVOY } from '../../config/change.ts';
import { listenAddress } from '../../config/fields.ts';
import { envoyBootstrap } from '../../envoy/bootstrap.ts';
import { issueHostCertificates } from '../../envoy/host-certificates.ts';
import { writeWhole } from '../../envoy/x509.ts';
import { writeXdsFile } from '../../envoy/xds.ts';
import { xdsConfig } from '../../envoy/xds-config.ts';
import { servedHosts } from '../../origin/served-hosts.ts';
import type { ServiceAddresses } from '../../service/service.ts';
import type { Logger } from '../../telemetry/log.ts';
import { followConfig } from './certificates.ts';
import { checkCertificate, checkOriginAuthorities } from './check.ts';
import { bootstrapInput } from './own-envoy.ts';
import type { Reloadable } from './reload.ts';
import { type ConfigOption, loadSetting, serviceAddresses } from './setting.ts';
import { shutdownRequested } from './shutdown.ts';

/** Envoy does not tell this process when it has read a file, and the next one may depend on it. */
const XDS_PAUSE_MS = 100;

export interface EnvoyConfigOptions extends ConfigOption {
  readonly serviceHost?: string;
  readonly egress?: string;
  readonly directory?: string;
  readonly watch?: boolean;
}

function egressAddress(text: string): ListenAddress {
  const { data: address } = listenAddress.safeParse(text);
  if (!address) throw new CacheError('bad-host', '--egress must be an IP address and a port, such as 0.0.0.0:8443');
  return address;
}

/** `envoy.json`, and with an egress `egress.json`, each with its xDS files in a folder of its name. */
function directoryWriter(
  directory: string,
  addresses: ServiceAddresses,
  egress: ListenAddress | undefined,
  log: Logger,
): Reloadable {
  return {
    fixedKeys: FIXED_IN_ENVOY,
    async prepare(config) {
      await checkCertificate(config);
      await checkOriginAuthorities(config);
      const input = { ...(await bootstrapInput(config, addresses)), proxyCa: await issueHostCertificates(config, log) };
      const envoys = new Map([['envoy', await xdsConfig(input, join(directory, 'envoy'))]]);
      if (egress) envoys.set('egress', await xdsConfig({ ...input, egress }, join(directory, 'egress')));
      return {
        async apply() {
          for (const [name, { bootstrap, files }] of envoys) {
            for (const file of files) await writeXdsFile(file).then(() => sleep(XDS_PAUSE_MS));
            await writeWhole(join(directory, `${name}.json`), JSON.stringify(bootstrap, undefined, 2), 0o600);
          }
        },
      };
    },
  };
}

export async function printEnvoyConfig(options: EnvoyConfigOptions): Promise<void> {
  const host = options.serviceHost;
  if (host !== undefined && !isIP(host) && (host.includes(':') || !normalizeHost(host))) {
    throw new CacheError('bad-host', '--service-host must be a host name or an IP address; "listen" gives the ports');
  }
  if (options.watch && options.directory === undefined) throw new CacheError('bad-config', '--watch needs --directory');
  const setting = await loadSetting(options);
  const { config, log } = setting;
  const { extproc, stream } = serviceAddresses(config, 'fixed');
  const addresses = {
    extproc: { ...extproc, host: host ?? extproc.host },
    stream: { ...stream, host: host ?? stream.host },
  };
  const egress = options.egress === undefined ? undefined : egressAddress(options.egress);
  if (options.directory !== undefined) {
    const stopped = options.watch && shutdownRequested(setting);
    const writer = directoryWriter(resolve(options.directory), addresses, egress, log);
    await (await writer.prepare(config)).apply();
    return stopped ? followConfig(setting, writer, stopped) : undefined;
  }
  if (egress && !servedHosts(config).some(({ secure, hostname }) => secure && !isIP(hostname)))
    throw new CacheError('bad-config', '--egress needs strategy proxy {} in the config, and a host for it to serve');
  const input = await bootstrapInput(config, addresses, egress);
  const bootstrap = envoyBootstrap({ ...input, proxyCa: await issueHostCertificates(config, log) });
  // Envoy reads YAML 1.1, where a bare `::1` or `on` is not text.
  process.stdout.write(stringify(bootstrap, { aliasDuplicateObjects: false, lineWidth: 0, version: '1.1' }));
}
