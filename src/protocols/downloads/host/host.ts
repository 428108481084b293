/** `strategy host` and `strategy artifactory`: an HTTP cache in front of one URL that the operator named. */
import type { HeaderMap } from '../../../base/http.ts';
import { type MountSettings, mountSettings } from '../../../config/blocks/downloads.ts';
import { type HostRequest, hostPlan } from '../../http-cache/host-plan.ts';
import type { Mount } from '../../http-cache/mounts.ts';
import { downloadName, locate, segmentsOf } from '../../http-cache/names.ts';
import type { Strategy } from '../../http-cache/strategy.ts';
import { actionOf } from '../../relay.ts';

function strategyNamed(protocol: string, ownHeaders: HeaderMap): Strategy<MountSettings> {
  return {
    name: protocol,
    block: () => mountSettings,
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
          plan: () => hostPlan(context, hostRequest),
        };
      };
      return [{ url: config.url, target, hosts: config.hosts, match }];
    },
  };
}

export const hostStrategy = strategyNamed('host', {});

/** Artifactory would otherwise send large files from its cloud storage, past a cache that is in place. */
export const artifactoryStrategy = strategyNamed('artifactory', { 'x-jfrog-download-redirect-to': 'None' });
