import { formatAddress, type ListenAddress } from '../../base/address.ts';
import { CacheError } from '../../base/errors.ts';
import type { Config } from '../../config/schema.ts';
import { envoyBootstrap, reachable } from '../../envoy/bootstrap.ts';
import { listenerCertificate, trustedCaFile } from '../../envoy/certificates.ts';
import { EnvoySupervisor } from '../../envoy/supervisor.ts';
import { Origins } from '../../origin/origins.ts';
import { startService } from '../../service/service.ts';
import { findTool } from '../../tools/tools.ts';
import { checkCertificate } from './check.ts';
import { prepareRuntime } from './runtime.ts';
import { type ConfigOption, loadSetting, serviceAddresses } from './setting.ts';
import { shutdownRequested } from './shutdown.ts';

function shellWord(text: string): string {
  return /^[\w@%+=:,./-]+$/.test(text) ? text : `'${text.replaceAll("'", `'\\''`)}'`;
}

function welcome(config: Config, listeners: Map<string, ListenAddress>, caFile: string | undefined): string {
  const urls = ['https', 'http'].flatMap((scheme) => {
    const address = listeners.get(`cachew-${scheme}`);
    return address ? [`${scheme}://${formatAddress(reachable(address))}`] : [];
  });
  const base = config.url ?? urls[0];
  const origins = new Origins(config.origins);
  const settings = origins.advertised.flatMap((origin) => [
    [`url.${base}${origins.gitPrefixes(origin)[0]}/.insteadOf`, `https://${origin.name}/`],
    [`url.https://${origin.name}/.pushInsteadOf`, `https://${origin.name}/`],
  ]);
  if (caFile && base?.startsWith('https:')) settings.push([`http.${base}/.sslCAInfo`, caFile]);
  const lines = settings.map((words) => `  git config --global ${words.map(shellWord).join(' ')}`);
  const gitHelp =
    config.git && origins.advertised.length > 0
      ? ['', 'To fetch through it, and still push to the origin:', '', ...lines]
      : [];
  return [`cachew is ready at ${urls.join(' and ')}`, ...gitHelp, ''].join('\n');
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
    const input = { config, environment: process.env, ...service.addresses, certificate };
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
