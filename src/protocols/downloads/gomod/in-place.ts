/** A module proxy under its own name, so that `GOPROXY` stays as it is. It shares its entries with `/gomod/`. */
import { settingsOf } from '../../../config/blocks/downloads.ts';
import type { CacheRequest } from '../../../engine/request.ts';
import { fileDownload, withLentCredential } from '../../http-cache/download.ts';
import { downloadPlan } from '../../http-cache/http-cache.ts';
import { immutableDownload } from '../../http-cache/lifetimes.ts';
import { mountProtocols } from '../../http-cache/mounts.ts';
import { locate, type Place, segmentsOf } from '../../http-cache/names.ts';
import type { Match, Protocol, ProtocolContext } from '../../protocol.ts';
import { actionOf } from '../../relay.ts';
import { gomodStrategy } from './gomod.ts';
import { recognizerOf } from './immutable.ts';
import { moduleMount, moduleName, parseChecksumPath, parseModulePath } from './module-path.ts';
import type { GomodConfig } from './settings.ts';

/** The client chose this proxy itself, so its login is meant for it, and `private-paths` has no say. */
function matchAt(
  context: ProtocolContext,
  settings: GomodConfig,
  proxy: Place,
  request: CacheRequest,
  mountPath: string,
): Match | undefined {
  const segments = segmentsOf(request.path.slice(mountPath.length));
  const checksum = segments[0] === 'sumdb' ? parseChecksumPath(segments.slice(1)) : undefined;
  const module = checksum ? undefined : parseModulePath(segments);
  const asked =
    module ??
    (checksum && { module: `sumdb/${checksum.database}`, path: `/sumdb/${checksum.database}${checksum.path}` });
  if (!asked || actionOf(request.method) !== 'read' || request.query) return undefined;
  const subject = { protocol: 'gomod', repository: moduleName(proxy, asked.module) };
  return {
    ...subject,
    origin: request.inPlace,
    action: 'read',
    plan() {
      const mount = moduleMount(proxy, mountPath, asked.module);
      const file = fileDownload(context, request, { subject, settings, url: proxy.url + asked.path, mount });
      const download = withLentCredential(
        file,
        context.credentials.forLending(proxy.origin, subject.repository),
        'basic',
      );
      const recognizer = checksum?.kind === 'tile' ? () => true : module && recognizerOf(module);
      return downloadPlan(recognizer ? immutableDownload(download, recognizer) : download);
    },
  };
}

export function gomodInPlace(context: ProtocolContext): Protocol[] {
  const mounts = settingsOf(context.config, gomodStrategy).flatMap((settings) =>
    [settings.proxy, settings.privateProxy].flatMap((url) => {
      if (url === undefined) return [];
      const target = locate(context.origins, url);
      return {
        url,
        target,
        hosts: [],
        match: (request: CacheRequest, mountPath: string) => matchAt(context, settings, target, request, mountPath),
      };
    }),
  );
  return mountProtocols(mounts).byOwnHost;
}
