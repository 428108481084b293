import { formatAddress } from '../../base/address.ts';
import { keepRenewed } from '../../envoy/host-certificates.ts';
import { startService } from '../../service/service.ts';
import { prepareRuntime } from './runtime.ts';
import { type ConfigOption, loadSetting, serviceAddresses } from './setting.ts';
import { shutdownRequested } from './shutdown.ts';

export async function serve(options: ConfigOption): Promise<void> {
  const setting = await loadSetting(options);
  const { config, log } = setting;
  prepareRuntime(setting);
  const shutdown = shutdownRequested(setting);
  const service = await startService(config, serviceAddresses(config, 'fixed'), log);
  keepRenewed(config, log);
  const { extproc, stream } = service.addresses;
  log.info({ extproc: formatAddress(extproc), stream: formatAddress(stream) }, 'ready');
  await service.stop(await shutdown);
  process.exit(0);
}
