import { CacheError } from '../../base/errors.ts';
import type { Config } from '../../config/schema.ts';
import { issueHostCertificates, keepRenewed } from '../../envoy/host-certificates.ts';
import type { Logger } from '../../telemetry/log.ts';
import { keepReloading, type Reloadable } from './reload.ts';
import { type ConfigOption, loadSetting, type Setting } from './setting.ts';
import { shutdownRequested } from './shutdown.ts';

export interface CertificatesOptions extends ConfigOption {
  readonly renew?: boolean;
}

/** Issuing is what checks the CA, and changes what Envoy serves, so this is the last part of a reload. */
export function hostCertificates(log: Logger, wanted: (config: Config) => boolean): Reloadable {
  return {
    fixedKeys: ['state'],
    async prepare(config) {
      if (wanted(config)) await issueHostCertificates(config, log);
      return { apply: async () => {} };
    },
  };
}

/** All that a process beside an Envoy does after its start. */
export async function followConfig(setting: Setting, part: Reloadable, stopped: Promise<unknown>): Promise<void> {
  const timer = keepRenewed(setting).ref();
  const stopReloading = await keepReloading(setting, [part]);
  await stopped;
  await stopReloading();
  clearInterval(timer);
}

/** With `--renew` it runs beside an Envoy that does not share its `state` with the service, and idles if there is no proxy. */
export async function certificates(options: CertificatesOptions): Promise<void> {
  const setting = await loadSetting(options);
  const { config, log } = setting;
  const stopped = options.renew && shutdownRequested(setting);
  const ca = await issueHostCertificates(config, log);
  if (stopped) {
    return followConfig(
      setting,
      hostCertificates(log, () => true),
      stopped,
    );
  }
  if (ca === undefined) throw new CacheError('no-proxy', 'the config has no strategy proxy {}');
  process.stdout.write(ca);
}
