/** `strategy host` and `strategy artifactory`: an HTTP cache in front of one URL that the operator named. */

import type { z } from 'zod';
import type { HeaderMap } from '../../../base/http.ts';
import { matchesPattern } from '../../../base/pattern.ts';
import { mountFields, withTarget } from '../../../config/blocks/downloads.ts';
import { block, listOf, text } from '../../../config/fields.ts';
import type { Plan } from '../../../engine/plan.ts';
import { type HostRequest, hostPlan } from '../../http-cache/host-plan.ts';
import { immutableDownload, revalidatedDownload, withoutWishes } from '../../http-cache/lifetimes.ts';
import type { Mount } from '../../http-cache/mounts.ts';
import { downloadName, locate, segmentsOf } from '../../http-cache/names.ts';
import type { Strategy } from '../../http-cache/strategy.ts';
import type { ProtocolContext } from '../../protocol.ts';
import { actionOf } from '../../relay.ts';

const pathPatterns = listOf(
  text.regex(/^[/*]/, 'must be patterns that start with "/" or "*", such as "/releases/*" or "*.tgz"'),
).default([]);

const hostBlock = block({ ...mountFields, immutablePaths: pathPatterns, indexPaths: pathPatterns }).transform(
  withTarget,
);

type HostSettings = z.output<typeof hostBlock>;

/** Each kind has entries of its own, so that a pattern which is added or taken away counts at once. */
function planByPath(context: ProtocolContext, config: HostSettings, hostRequest: HostRequest): Plan {
  const path = `/${segmentsOf(hostRequest.path).join('/')}${hostRequest.path.endsWith('/') ? '/' : ''}`;
  const among = (patterns: readonly string[]): boolean => patterns.some((pattern) => matchesPattern(pattern, path));
  if (among(config.indexPaths)) {
    return hostPlan(context, hostRequest, (each) =>
      revalidatedDownload({ ...each, resource: `index ${each.resource}` }),
    );
  }
  if (!among(config.immutablePaths)) return hostPlan(context, hostRequest);
  return hostPlan(context, hostRequest, (each) => {
    const request = withoutWishes(each.request);
    return immutableDownload({ ...each, request, resource: `immutable ${each.resource}`, direct: false }, () => true);
  });
}

function strategyNamed(protocol: string, ownHeaders: HeaderMap): Strategy<HostSettings> {
  return {
    name: protocol,
    block: () => hostBlock,
    repeatable: true,
    urls: ({ target }) => [target],
    lends: ({ lend }) => lend,
    mounts(context, config) {
      const target = locate(context.origins, config.target);
      const nameOf = (path: string): string => downloadName(target.origin, [...target.segments, ...segmentsOf(path)]);
      const match: Mount['match'] = (request, mount) => {
        const path = request.path.slice(mount.length);
        const subject = { protocol, repository: nameOf(path) };
        const { origin, url: baseUrl } = target;
        const hostRequest: HostRequest = { request, config, origin, subject, baseUrl, mount, path, nameOf, ownHeaders };
        return {
          ...subject,
          origin: request.inPlace ?? origin,
          action: actionOf(request.method),
          takesOddPaths: true,
          plan: () => planByPath(context, config, hostRequest),
        };
      };
      return [{ url: config.url, target, hosts: config.hosts, match }];
    },
  };
}

export const hostStrategy = strategyNamed('host', {});

/** Artifactory would otherwise send large files from its cloud storage, past a cache that is in place. */
export const artifactoryStrategy = strategyNamed('artifactory', { 'x-jfrog-download-redirect-to': 'None' });
