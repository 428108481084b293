import { withoutBrackets } from '../../base/address.ts';
import { splitList } from '../../base/http.ts';
import type { EnvContext, EnvSection } from './section.ts';
import { CA_VARIABLES } from './trust-files.ts';

/** The options of the JVM that are set here, as an earlier run may have left them. */
const OWN_JAVA_OPTIONS =
  /\s*-D(https\.proxy(Host|Port)|http\.nonProxyHosts|javax\.net\.ssl\.trustStore(Type)?)=("[^"]*"|\S*)/g;

/** The proxy leads to no private address, and not to the cache's own routes. */
function exemptHosts({ url, environment }: EnvContext): string[] {
  const given = [environment.no_proxy, environment.NO_PROXY].flatMap((list) => splitList(list));
  return [...new Set([...given, 'localhost', '127.0.0.1', '::1', withoutBrackets(new URL(url).hostname)])];
}

function proxySection(proxy: URL, exempt: readonly string[], bundleFile: string): EnvSection {
  const [address, list] = [proxy.href.replace(/\/[^/]*$/, ''), exempt.join(',')];
  return {
    comment: 'HTTPS goes through the cache',
    variables: {
      HTTPS_PROXY: address,
      https_proxy: address,
      NO_PROXY: list,
      no_proxy: list,
      NODE_USE_ENV_PROXY: '1',
      // Git would send its login only to a proxy that refuses it without one.
      ...(proxy.username && { GIT_HTTP_PROXY_AUTHMETHOD: 'basic' }),
      ...(proxy.protocol === 'https:' && { GIT_PROXY_SSL_CAINFO: bundleFile }),
    },
  };
}

/** Java speaks only plain HTTP to a proxy. A login is left out, since the JVM prints these options. */
function javaProxyProperties(proxy: URL | undefined, exempt: readonly string[]): Record<string, string> {
  if (proxy?.protocol !== 'http:') return {};
  const patterns = exempt.flatMap((host) => {
    const name = host.replace(/^\*?\./, '');
    return /^[\d.]+$|:|^\*$/.test(name) ? [name === '::1' ? '[::1]' : name] : [name, `*.${name}`];
  });
  return {
    'https.proxyHost': withoutBrackets(proxy.hostname),
    'https.proxyPort': proxy.port || '80',
    'http.nonProxyHosts': patterns.filter((pattern) => !pattern.includes('/')).join('|'),
  };
}

function javaSection({ environment }: EnvContext, properties: Record<string, string>): EnvSection {
  const options = Object.entries(properties).map(
    ([name, value]) => `-D${name}=${/[\s']/.test(value) ? `"${value}"` : value}`,
  );
  const given = (environment.JAVA_TOOL_OPTIONS ?? '').replace(OWN_JAVA_OPTIONS, '');
  return { comment: 'Java', variables: { JAVA_TOOL_OPTIONS: [given, ...options].join(' ').trim() } };
}

export function proxySections(context: EnvContext): EnvSection[] {
  if (!context.inPlace) return [];
  const { proxy, bundleFile, trustStoreFile } = context.inPlace;
  const exempt = exemptHosts(context);
  const trust = { 'javax.net.ssl.trustStore': trustStoreFile, 'javax.net.ssl.trustStoreType': 'JKS' };
  return [
    ...(proxy ? [proxySection(proxy, exempt, bundleFile)] : []),
    ...Object.entries(CA_VARIABLES).map(([name, comment]) => ({ comment, variables: { [name]: bundleFile } })),
    javaSection(context, { ...javaProxyProperties(proxy, exempt), ...trust }),
  ];
}
