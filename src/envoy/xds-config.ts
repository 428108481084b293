/**
 * The static bootstrap, taken apart into files that Envoy follows.
 *
 * A changed filter chain ends its connections, each after the request that it carries. So what changes most is kept out
 * of the listeners: their routes (RDS) and their certificate (SDS). A served host's routes stay in its own chains, since
 * each watched file takes an inotify instance, of which a user has 128.
 */
import { readFile } from 'node:fs/promises';
import { join } from 'node:path';
import { type BootstrapInput, ENVOY_NODE, envoyBootstrap } from './bootstrap.ts';
import type { ListenerCertificate } from './certificates.ts';
import { HOST_STAT_PREFIX, INTERNAL_LISTENERS } from './proxy-listeners.ts';
import { fileSource, SECRET_TYPE, type XdsFile, xdsFile } from './xds.ts';

export interface XdsConfig {
  /** The same for every config. */
  readonly bootstrap: object;
  /** In the order to write them, each after what it needs. */
  readonly files: readonly XdsFile[];
}

type Node = Record<string, unknown>;

const CONFIG_TYPE = 'type.googleapis.com/envoy.config';
const LISTENER_SECRET = 'cachew-listener';

function rewritten(resources: readonly object[], rewrite: (node: Node) => object): object[] {
  return JSON.parse(JSON.stringify(resources), (_, value) =>
    value && typeof value === 'object' ? rewrite(value) : value,
  );
}

/** The chain is inline, so that a renewal is a change to Envoy. An operator's key is not copied. */
async function listenerSecret({ certFile, keyFile, caFile }: ListenerCertificate): Promise<object> {
  const inline = async (file: string): Promise<object> => ({ inline_string: await readFile(file, 'utf8') });
  const private_key = caFile ? await inline(keyFile) : { filename: keyFile };
  return { name: LISTENER_SECRET, tls_certificate: { certificate_chain: await inline(certFile), private_key } };
}

/** Inline, so that a new authority replaces the cluster, and with it the connections that the old one vouched for. */
async function withAuthoritiesInline(clusters: readonly object[], { config }: BootstrapInput): Promise<object[]> {
  const texts = new Map<unknown, string>();
  for (const { caFile } of config.origins) if (caFile) texts.set(caFile, await readFile(caFile, 'utf8'));
  return rewritten(clusters, (node) => (texts.has(node.filename) ? { inline_string: texts.get(node.filename) } : node));
}

export async function xdsConfig(input: BootstrapInput, directory: string): Promise<XdsConfig> {
  const { listeners, clusters } = envoyBootstrap(input).static_resources;
  const pathOf = (kind: string): string => join(directory, `${kind}.json`);
  let routes: Node | undefined;
  let certificate: ListenerCertificate | undefined;
  const lean = rewritten(listeners, (node) => {
    const { route_config, tls_certificates, ...rest } = node;
    if (tls_certificates) {
      certificate = input.certificate;
      const secret = { name: LISTENER_SECRET, sds_config: fileSource(pathOf('certificate')) };
      return { ...rest, tls_certificate_sds_secret_configs: [secret] };
    }
    if (!route_config || node.stat_prefix === HOST_STAT_PREFIX) return node;
    // The plain listener and the TLS one have the same.
    routes = route_config as Node;
    return { ...rest, rds: { route_config_name: routes.name, config_source: fileSource(pathOf('routes')) } };
  });
  return {
    bootstrap: {
      node: ENVOY_NODE,
      bootstrap_extensions: [INTERNAL_LISTENERS],
      dynamic_resources: { cds_config: fileSource(pathOf('clusters')), lds_config: fileSource(pathOf('listeners')) },
    },
    files: [
      ...(certificate ? [xdsFile(pathOf('certificate'), SECRET_TYPE, [await listenerSecret(certificate)])] : []),
      xdsFile(pathOf('clusters'), `${CONFIG_TYPE}.cluster.v3.Cluster`, await withAuthoritiesInline(clusters, input)),
      xdsFile(pathOf('listeners'), `${CONFIG_TYPE}.listener.v3.Listener`, lean),
      ...(routes ? [xdsFile(pathOf('routes'), `${CONFIG_TYPE}.route.v3.RouteConfiguration`, [routes])] : []),
    ],
  };
}
