import { formatAddress, type ListenAddress } from '../../base/address.ts';
import { CacheError } from '../../base/errors.ts';
import type { Config } from '../../config/schema.ts';
import { reachable } from '../../envoy/clusters.ts';
import { keepRenewed } from '../../envoy/host-certificates.ts';
import type { EnvoySupervisor } from '../../envoy/supervisor.ts';
import { startService } from '../../service/service.ts';
import { findTool } from '../../tools/tools.ts';
import { checkCertificate } from './check.ts';
import { startEnvoy } from './own-envoy.ts';
import { keepReloading } from './reload.ts';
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
  let supervisor: EnvoySupervisor | undefined;
  try {
    const envoy = await startEnvoy(binary, setting, service.addresses);
    supervisor = envoy.supervisor;
    keepRenewed(setting);
    const stopReloading = await keepReloading(setting, [service, envoy], service.events);
    const listeners = await supervisor.addresses();
    console.log(welcome(config, listeners, envoy.caFile) + proxyHelp(config, listeners.get('cachew-http')));
    const ending = await Promise.race([shutdown, supervisor.failure]);
    if (ending instanceof Error) throw ending;
    await Promise.all([stopReloading(), supervisor.beginDrain()]);
    await service.stop(ending);
    await supervisor.finishRequests(ending);
  } finally {
    await supervisor?.stop();
    await service.stop(AbortSignal.abort());
  }
  process.exit(0);
}
