import { CacheError } from '../../base/errors.ts';
import { envoyBootstrap } from '../../envoy/bootstrap.ts';
import { listenerCertificate, trustedCaFile } from '../../envoy/certificates.ts';
import { issueHostCertificates, keepRenewed } from '../../envoy/host-certificates.ts';
import { EnvoySupervisor } from '../../envoy/supervisor.ts';
import { startService } from '../../service/service.ts';
import { findTool } from '../../tools/tools.ts';
import { checkCertificate } from './check.ts';
import { prepareRuntime } from './runtime.ts';
import { type ConfigOption, loadSetting, serviceAddresses } from './setting.ts';
import { shutdownRequested } from './shutdown.ts';
import { welcome } from './welcome.ts';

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
    console.log(welcome(config, await envoy.addresses(), certificate?.caFile));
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
