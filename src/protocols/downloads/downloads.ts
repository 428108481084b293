import { settingsOf } from '../../config/blocks/downloads.ts';
import { keepsToItsRoutes } from '../../origin/origins.ts';
import { mountProtocols } from '../http-cache/mounts.ts';
import { downloadName, locate, segmentsOf } from '../http-cache/names.ts';
import type { PurgeTarget, Strategy } from '../http-cache/strategy.ts';
import { registryList } from '../lists.ts';
import { namespaceOfPath, scopeOfNamespace } from '../objects/names.ts';
import { type ObjectsContext, objectsProtocol } from '../objects/objects.ts';
import type { Protocol, ProtocolContext } from '../protocol.ts';
import { aptStrategy } from './apt/apt.ts';
import { cargoStrategy } from './cargo/cargo.ts';
import { githubReleasesStrategy } from './github-releases/github-releases.ts';
import { gomodStrategy } from './gomod/gomod.ts';
import { helmStrategy } from './helm/helm.ts';
import { hermitStrategy } from './hermit/hermit.ts';
import { artifactoryStrategy, hostStrategy } from './host/host.ts';
import { mavenStrategy } from './maven/maven.ts';
import { npmStrategy } from './npm/npm.ts';
import { pypiStrategy } from './pypi/pypi.ts';

/** The one place that names them. The config, the router and purges all work from this list. */
export const STRATEGIES: readonly Strategy[] = [
  hermitStrategy,
  githubReleasesStrategy,
  gomodStrategy,
  hostStrategy,
  artifactoryStrategy,
  npmStrategy,
  pypiStrategy,
  mavenStrategy,
  cargoStrategy,
  aptStrategy,
  helmStrategy,
];

function configured({ config }: Pick<ProtocolContext, 'config'>): { strategy: Strategy; settings: unknown }[] {
  return STRATEGIES.flatMap((strategy) => settingsOf(config, strategy).map((settings) => ({ strategy, settings })));
}

/**
 * A protocol that picks paths at an origin comes first, so that `strategy host "https://github.com"` gets only what
 * releases leave. A mount's own host name comes before the cache's reserved names, since every path there is the mount's.
 */
export function downloadProtocols(context: ObjectsContext): Protocol[] {
  const blocks = configured(context);
  const protocols = (reserved: boolean): Protocol[] =>
    blocks
      .filter(({ strategy }) => (strategy.reservedName !== undefined) === reserved)
      .flatMap(({ strategy, settings }) => strategy.protocol?.(context, settings) ?? []);
  const mounts = mountProtocols(blocks.flatMap(({ strategy, settings }) => strategy.mounts?.(context, settings) ?? []));
  const registries = blocks.flatMap(({ strategy, settings }) => strategy.advertised?.(settings) ?? []);
  return [
    ...protocols(false),
    ...mounts.byOwnHost,
    objectsProtocol(context),
    registryList(registries.filter(({ url }) => !keepsToItsRoutes(locate(context.origins, url).origin))),
    ...protocols(true),
    ...mounts.byPrefix,
  ];
}

/** The scopes that may hold what an operator named: a file, a namespace of objects, or what a strategy makes of it. */
export function purgeScopesOfDownload(
  target: PurgeTarget,
  context: Pick<ProtocolContext, 'config' | 'origins'>,
): string[] {
  const { origins } = context;
  const file = target.url && locate(origins, target.url.href);
  const namespace = target.url && namespaceOfPath(segmentsOf(target.url.pathname));
  const scopes = [
    ...(file ? [downloadName(file.origin, file.segments)] : []),
    ...configured(context).flatMap(({ strategy, settings }) => strategy.purgeNames?.(settings, target, origins) ?? []),
    ...(namespace ? [scopeOfNamespace(namespace)] : []),
  ];
  return [...new Set(scopes)];
}
