import ipaddr from 'ipaddr.js';
import { parseAddress, withoutBrackets } from './address.ts';

function exempts(rule: string, host: string, port: number): boolean {
  if (ipaddr.isValidCIDR(rule)) {
    const network = ipaddr.parseCIDR(rule);
    return ipaddr.isValid(host) && ipaddr.parse(host).kind() === network[0].kind() && ipaddr.parse(host).match(network);
  }
  const withPort = parseAddress(rule);
  if (withPort && withPort.port !== port) return false;
  const domain = withoutBrackets(withPort?.host ?? rule).replace(/^\*?\./, '');
  return domain === '*' || host === domain || host.endsWith(`.${domain}`);
}

/** The proxy that `HTTPS_PROXY`, `HTTP_PROXY` and `NO_PROXY` choose for a URL. It may hold a login: never log it. */
export function proxyFor(url: URL, environment: NodeJS.ProcessEnv): string | undefined {
  const secure = url.protocol === 'https:';
  const proxy = secure
    ? environment.https_proxy || environment.HTTPS_PROXY
    : environment.http_proxy || environment.HTTP_PROXY;
  if (!proxy) return undefined;
  const rules = (environment.no_proxy || environment.NO_PROXY || '')
    .toLowerCase()
    .split(/[\s,]+/)
    .filter(Boolean);
  const port = Number(url.port || (secure ? 443 : 80));
  if (rules.some((rule) => exempts(rule, withoutBrackets(url.hostname), port))) return undefined;
  return proxy.includes('://') ? proxy : `http://${proxy}`;
}
