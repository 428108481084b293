import type { Origin } from '../../../origin/origins.ts';
import { type Download, LOGINS_NEVER, withLoginWithheld } from '../../http-cache/download.ts';

/** Go sends one login for the whole cache, and names no upstream. So `proxy` gets it only where the operator says so. */
export function forPublicProxy(download: Download, { config }: Origin): Download {
  const opened = config?.logins === 'fallback' || config?.logins === 'first';
  return opened ? download : withLoginWithheld(download, 'proxy has no origin block with logins = "first"');
}

export function forPrivateProxy(download: Download, { config }: Origin): Download {
  return config?.logins === 'never' ? withLoginWithheld(download, LOGINS_NEVER) : download;
}
