/** The Envoy of `cachew up`, which follows the config through xDS files under `state`. */
import { join } from 'node:path';
import type { ListenAddress } from '../../base/address.ts';
import { FIXED_IN_ENVOY } from '../../config/change.ts';
import type { Config } from '../../config/schema.ts';
import { type BootstrapInput, envoyBootstrap } from '../../envoy/bootstrap.ts';
import { listenerCertificate, trustedCaFile } from '../../envoy/certificates.ts';
import { issueHostCertificates } from '../../envoy/host-certificates.ts';
import { EnvoySupervisor } from '../../envoy/supervisor.ts';
import { writeXdsFile } from '../../envoy/xds.ts';
import { type XdsConfig, xdsConfig } from '../../envoy/xds-config.ts';
import type { ServiceAddresses } from '../../service/service.ts';
import { checkCertificate } from './check.ts';
import type { Reloadable } from './reload.ts';
import type { Setting } from './setting.ts';

export interface OwnEnvoy extends Reloadable {
  readonly supervisor: EnvoySupervisor;
  /** The local authority, if it signed the listener's certificate. */
  readonly caFile: string | undefined;
}

/** All but the proxy's CA. */
export async function bootstrapInput(
  config: Config,
  addresses: ServiceAddresses,
  egress?: ListenAddress,
): Promise<BootstrapInput> {
  const certificate = egress ? undefined : await listenerCertificate(config);
  return {
    config,
    environment: process.env,
    ...addresses,
    egress,
    certificate,
    trustedCaFile: await trustedCaFile(config),
  };
}

export async function startEnvoy(
  binary: string,
  { config, log }: Setting,
  addresses: ServiceAddresses,
): Promise<OwnEnvoy> {
  const withProxy = async (input: BootstrapInput): Promise<XdsConfig> =>
    xdsConfig({ ...input, proxyCa: await issueHostCertificates(input.config, log) }, join(config.state, 'envoy'));
  const first = await bootstrapInput(config, addresses);
  const { bootstrap, files } = await withProxy(first);
  for (const file of files) await writeXdsFile(file);
  const supervisor = await EnvoySupervisor.start(binary, bootstrap, config.state, log);
  return {
    supervisor,
    caFile: first.certificate?.caFile,
    fixedKeys: FIXED_IN_ENVOY,
    async prepare(next) {
      await checkCertificate(next);
      const input = await bootstrapInput(next, addresses);
      // Before the proxy's certificates, which Envoy serves as soon as they are issued.
      await supervisor.validate(envoyBootstrap(input));
      const change = await withProxy(input);
      return {
        async apply() {
          for (const file of change.files) await writeXdsFile(file).then(() => supervisor.took(file.version));
        },
      };
    },
  };
}
