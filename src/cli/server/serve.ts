import { formatAddress } from '../../base/address.ts';
import { hasHostCertificates, keepRenewed } from '../../envoy/host-certificates.ts';
import { startService } from '../../service/service.ts';
import { hostCertificates } from './certificates.ts';
import { keepReloading } from './reload.ts';
import { prepareRuntime } from './runtime.ts';
import { type ConfigOption, loadSetting, serviceAddresses } from './setting.ts';
import { shutdownRequested } from './shutdown.ts';

export async function serve(options: ConfigOption): Promise<void> {
  const setting = await loadSetting(options);
  const { config, log } = setting;
  prepareRuntime(setting);
  const shutdown = shutdownRequested(setting);
  const service = await startService(config, serviceAddresses(config, 'fixed'), log);
  keepRenewed(setting);
  const stopReloading = await keepReloading(
    setting,
    [service, hostCertificates(log, hasHostCertificates)],
    service.events,
  );
  const { extproc, stream } = service.addresses;
  log.info({ extproc: formatAddress(extproc), stream: formatAddress(stream) }, 'ready');
  const deadline = await shutdown;
  await stopReloading();
  await service.stop(deadline, true);
  process.exit(0);
}
