import { formatAddress, type ListenAddress } from '../../base/address.ts';
import { CacheError } from '../../base/errors.ts';
import type { Config } from '../../config/schema.ts';
import { envoyBootstrap } from '../../envoy/bootstrap.ts';
import { listenerCertificate, trustedCaFile } from '../../envoy/certificates.ts';
import { reachable } from '../../envoy/clusters.ts';
import { issueHostCertificates, keepRenewed } from '../../envoy/host-certificates.ts';
import { EnvoySupervisor } from '../../envoy/supervisor.ts';
import { startService } from '../../service/service.ts';
import { findTool } from '../../tools/tools.ts';
import { checkCertificate } from './check.ts';
import { prepareRuntime } from './runtime.ts';
import { type ConfigOption, loadSetting, serviceAddresses } from './setting.ts';
import { shutdownRequested } from './shutdown.ts';
import { welcome } from './welcome.ts';

function proxyHelp({ proxy }: Config, address: ListenAddress | undefined): string {
  if (!proxy || !address) return '';
  const command = `cachew env --url http://${formatAddress(reachable(address))}`;
  return `\nOr, to send a shell's HTTPS through it with no URL changed:\n\n  eval "$(${command})"\n`;
}

export async function up(options: ConfigOption): Promise<void> {
  const setting = await loadSetting(options);
  const { config, log } = setting;
  const binary = await findTool('envoy');
  if (!binary) throw new CacheError('no-envoy', 'Envoy was not found; run "cachew install-tools", or set CACHEW_ENVOY');
  await checkCertificate(config);
  prepareRuntime(setting);
  const shutdown = shutdownRequested(setting);
  const service = await startService(config, serviceAddresses(config, 'free'), log);
  let envoy: EnvoySupervisor | undefined;
  try {
    const certificate = await listenerCertificate(config);
    const proxyCa = await issueHostCertificates(config, log);
    keepRenewed(config, log);
    const input = { config, environment: process.env, ...service.addresses, certificate, proxyCa };
    const bootstrap = envoyBootstrap({ ...input, trustedCaFile: await trustedCaFile(config) });
    envoy = await EnvoySupervisor.start(binary, bootstrap, config.state, log);
    const listeners = await envoy.addresses();
    console.log(welcome(config, listeners, certificate?.caFile) + proxyHelp(config, listeners.get('cachew-http')));
    const ending = await Promise.race([shutdown, envoy.failure]);
    if (ending instanceof Error) throw ending;
    await envoy.beginDrain();
    await service.stop(ending);
    await envoy.finishRequests(ending);
  } finally {
    await envoy?.stop();
    await service.stop(AbortSignal.abort());
  }
  process.exit(0);
}
