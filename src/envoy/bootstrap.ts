/** The Envoy config that `cachew up` runs. `docs/envoy.md` gives the reason for each setting that matters. */
import type { ListenAddress } from '../base/address.ts';
import { proxyFor } from '../base/proxy-environment.ts';
import type { Environment } from '../config/hcl.ts';
import type { Config } from '../config/schema.ts';
import { type ListedOrigin, Origins } from '../origin/origins.ts';
import { servedHosts } from '../origin/served-hosts.ts';
import type { ListenerCertificate } from './certificates.ts';
import { originCluster, serviceClusters } from './clusters.ts';
import { connectionManager, downstreamTls, listenerAt } from './listeners.ts';
import {
  asProxy,
  INTERNAL_LISTENERS,
  sniChains,
  TLS_INSPECTOR,
  tunnelCluster,
  tunnelListener,
} from './proxy-listeners.ts';
import { type ProxyLayout, proxyRoutesOf } from './proxy-routes.ts';
import { virtualHosts } from './routes.ts';

export interface BootstrapInput {
  readonly config: Config;
  readonly environment: Environment;
  readonly extproc: ListenAddress;
  readonly stream: ListenAddress;
  /** For the TLS listener, if there is one. */
  readonly certificate: ListenerCertificate | undefined;
  /** The authorities that sign origins with no `ca-file`. */
  readonly trustedCaFile: string;
  /** What `issueHostCertificates` gave. */
  readonly proxyCa?: string | undefined;
  /** Makes an Envoy that listens only here, and serves only the proxy's hosts, by SNI. */
  readonly egress?: ListenAddress | undefined;
}

interface Layout {
  readonly origins: Origins;
  readonly direct: readonly ListedOrigin[];
  readonly proxy: ProxyLayout | undefined;
}

/** Envoy reads no secret from a file unless it has a name. */
export const ENVOY_NODE = { id: 'cachew', cluster: 'cachew' };

function layoutOf({ config, environment, proxyCa }: BootstrapInput): Layout {
  const origins = new Origins(config.origins);
  // Envoy knows nothing of HTTPS_PROXY, so an origin behind a proxy is left to the service.
  const direct = origins.listed.filter((origin) => !proxyFor(new URL(origin.url), environment));
  const proxy = proxyCa === undefined ? undefined : { hosts: servedHosts(config, origins), direct, ca: proxyCa };
  return { origins, direct, proxy };
}

function listenersOf({ config, certificate, egress }: BootstrapInput, { origins, direct, proxy }: Layout): object[] {
  const bySni = proxy ? sniChains(config, proxy) : [];
  const inspecting = bySni.length > 0 ? { listener_filters: [TLS_INSPECTOR] } : {};
  if (egress) return bySni.length > 0 ? [listenerAt('cachew-egress', egress, bySni, inspecting)] : [];

  const hosts = virtualHosts(config, origins, direct, (origin) => (proxy ? proxyRoutesOf(proxy, origin) : []));
  const filters = (name: string): object[] => [connectionManager(config, hosts, name, proxy && asProxy())];
  const listeners = [listenerAt('cachew-http', config.bind, [{ filters: filters('cachew-http') }])];
  if (config.tls && certificate) {
    const files = {
      certificate_chain: { filename: certificate.certFile },
      private_key: { filename: certificate.keyFile },
    };
    const own = { filters: filters('cachew-https'), transport_socket: downstreamTls({ tls_certificates: [files] }) };
    listeners.push(listenerAt('cachew-https', config.tls.bind, [own, ...bySni], inspecting));
  }
  return [...listeners, ...(proxy?.hosts.map((host) => tunnelListener(config, proxy, host)) ?? [])];
}

function clustersOf({ extproc, stream, trustedCaFile, egress }: BootstrapInput, { direct, proxy }: Layout): object[] {
  const hosts = proxy?.hosts ?? [];
  const reached = egress ? direct.filter((origin) => hosts.some((host) => host.origin === origin)) : direct;
  return [
    ...serviceClusters(extproc, stream),
    ...reached.map((origin) => originCluster(origin, trustedCaFile)),
    ...(egress ? [] : hosts.map(tunnelCluster)),
  ];
}

export interface StaticBootstrap {
  readonly static_resources: { readonly listeners: object[]; readonly clusters: object[] };
}

export function envoyBootstrap(input: BootstrapInput): StaticBootstrap {
  const layout = layoutOf(input);
  return {
    ...(layout.proxy && { node: ENVOY_NODE, bootstrap_extensions: [INTERNAL_LISTENERS] }),
    static_resources: { listeners: listenersOf(input, layout), clusters: clustersOf(input, layout) },
  };
}
