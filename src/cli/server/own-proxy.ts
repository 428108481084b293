/** A shell that has run `cachew env` would send the cache's own fetches back to it. */
import { hostname, networkInterfaces } from 'node:os';
import { withoutBrackets } from '../../base/address.ts';
import type { Config } from '../../config/schema.ts';

const PROXY_VARIABLES = ['https_proxy', 'HTTPS_PROXY', 'http_proxy', 'HTTP_PROXY'];

function isOwnListener({ url, bind, tls }: Config, proxy: URL): boolean {
  if (url && new URL(url).origin === proxy.origin) return true;
  const host = withoutBrackets(proxy.hostname);
  const addresses = Object.values(networkInterfaces()).flatMap((each = []) => each.map(({ address }) => address));
  return [bind, ...(tls ? [tls.bind] : [])].some((listener) => {
    const everywhere = listener.host === '0.0.0.0' || listener.host === '::';
    const names = everywhere ? ['localhost', hostname(), ...addresses] : [listener.host];
    const named = names.includes(host) || (host === 'localhost' && ['127.0.0.1', '::1'].includes(listener.host));
    return named && listener.port === Number(proxy.port || (proxy.protocol === 'https:' ? 443 : 80));
  });
}

/** The proxy variables that name this very cache. A way back that cannot be seen from here is caught by its loop mark. */
export function variablesNamingSelf(config: Config, environment: NodeJS.ProcessEnv): string[] {
  return PROXY_VARIABLES.filter((name) => {
    const value = environment[name] ?? '';
    const url = value.includes('://') ? value : `http://${value}`;
    return config.proxy && URL.canParse(url) && isOwnListener(config, new URL(url));
  });
}
