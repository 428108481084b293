/** `strategy host` and `strategy artifactory`: an HTTP cache in front of one URL that the operator named. */
import { normalizeHost } from '../../../base/address.ts';
import type { HostConfig } from '../../../config/blocks/downloads.ts';
import type { CacheRequest } from '../../../engine/request.ts';
import { downloadName, locate, type Place, segmentsOf } from '../../http-cache/names.ts';
import type { Match, Protocol, ProtocolContext } from '../../protocol.ts';
import { actionOf } from '../../relay.ts';
import { type HostRequest, hostPlan } from './host-plan.ts';

/** Artifactory would otherwise send large files from its cloud storage, past a cache that is in place. */
const ARTIFACTORY_HEADERS = { 'x-jfrog-download-redirect-to': 'None' };

interface Strategy {
  readonly protocol: string;
  readonly config: HostConfig;
  readonly target: Place;
  /** The host and decoded path that a prefix URL starts with. */
  readonly host: string | undefined;
  readonly prefix: readonly string[];
}

function matchOf(context: ProtocolContext, strategy: Strategy, request: CacheRequest, mount: string): Match {
  const { protocol, config, target } = strategy;
  const origin = request.inPlace ?? target.origin;
  const nameOf = (path: string): string => downloadName(target.origin, [...target.segments, ...segmentsOf(path)]);
  const path = request.path.slice(mount.length);
  const hostRequest: HostRequest = {
    request,
    config,
    origin: target.origin,
    subject: { protocol, repository: nameOf(path) },
    baseUrl: target.url,
    mount,
    path,
    nameOf,
    ownHeaders: protocol === 'artifactory' ? ARTIFACTORY_HEADERS : {},
  };
  const action = actionOf(request.method);
  return { ...hostRequest.subject, origin, action, takesOddPaths: true, plan: () => hostPlan(context, hostRequest) };
}

/** The start of the path as sent, if its segments after the first `skipped` are the strategy's prefix. */
function mountOf({ path, segments }: CacheRequest, skipped: number, prefix: readonly string[]): string | undefined {
  if (!prefix.every((segment, index) => segments[skipped + index] === segment)) return undefined;
  return path.split('/', 1 + skipped + prefix.length).join('/');
}

function byOwnHost(context: ProtocolContext, strategy: Strategy): Protocol {
  const { config, target } = strategy;
  return {
    match(request) {
      const { inPlace, authority } = request;
      let mount: string | undefined;
      if (inPlace) {
        const covered = `${target.url}/`.startsWith(`${inPlace.url}/`);
        mount = covered ? mountOf(request, 0, segmentsOf(target.url.slice(inPlace.url.length))) : undefined;
      } else if (config.hosts.length > 0) {
        const names = [authority, authority.replace(/:\d+$/, '')].map(normalizeHost);
        mount = config.hosts.some((host) => names.includes(host)) ? '' : undefined;
      }
      return mount === undefined ? undefined : matchOf(context, strategy, request, mount);
    },
  };
}

function byPrefix(context: ProtocolContext, strategy: Strategy): Protocol {
  return {
    match(request) {
      if (request.inPlace || normalizeHost(request.segments[0] ?? '') !== strategy.host) return undefined;
      const mount = mountOf(request, 1, strategy.prefix);
      return mount === undefined ? undefined : matchOf(context, strategy, request, mount);
    },
  };
}

/** Where two strategies cover a path, the one with the longer URL has it. */
export function hostProtocols(context: ProtocolContext): { byOwnHost: Protocol[]; byPrefix: Protocol[] } {
  const strategies = (['host', 'artifactory'] as const)
    .flatMap((protocol) =>
      context.config[protocol].map((config): Strategy => {
        const { host, pathname } = new URL(config.url);
        const target = locate(context.origins, config.target);
        return { protocol, config, target, host: normalizeHost(host), prefix: segmentsOf(pathname) };
      }),
    )
    .sort((left, right) => right.prefix.length - left.prefix.length);
  return {
    byOwnHost: strategies.map((strategy) => byOwnHost(context, strategy)),
    byPrefix: strategies.map((strategy) => byPrefix(context, strategy)),
  };
}
