import { CacheError } from '../../base/errors.ts';
import { issueHostCertificates, keepRenewed } from '../../envoy/host-certificates.ts';
import { type ConfigOption, loadSetting } from './setting.ts';
import { shutdownRequested } from './shutdown.ts';

export interface CertificatesOptions extends ConfigOption {
  readonly renew?: boolean;
}

/** With `--renew` it runs beside an Envoy that does not share its `state` with the service, and idles if there is no proxy. */
export async function certificates(options: CertificatesOptions): Promise<void> {
  const setting = await loadSetting(options);
  const { config, log } = setting;
  const stopped = options.renew && shutdownRequested(setting);
  const ca = await issueHostCertificates(config, log);
  if (stopped) {
    const timer = keepRenewed(config, log).ref();
    await stopped;
    return clearInterval(timer);
  }
  if (ca === undefined) throw new CacheError('no-proxy', 'the config has no strategy proxy {}');
  process.stdout.write(ca);
}
