/** A redirect out of one strategy, to a name that another one serves and that the policy has not been asked about. */
import type { MountSettings } from '../../config/blocks/downloads.ts';
import type { ProtocolContext } from '../protocol.ts';
import { policyMustSee } from '../redirects.ts';
import { decodeSegment } from '../router.ts';
import { locate, restUnder } from './names.ts';

type Upstreams = Partial<MountSettings & Record<'proxy' | 'privateProxy', string>>;

const GIT_READ = /.\/info\/(refs$|lfs\/)/;
const IMAGE_READ = /^\/v2(\/.+\/(manifests|blobs|tags|referrers)\/[^/]+)$/;
const MODULE_READ = /\/(@v\/[^/]+|@latest)$/;

/** Servers take `/%61//b` for `/a/b`, so that spelling must hide no name. */
function plainly({ origin, pathname }: URL): string {
  const decoded = (escaped: string): string => /[\w.~@-]/.exec(decodeSegment(escaped))?.[0] ?? escaped;
  return origin + pathname.replace(/%[2-7][0-9a-f]/gi, decoded).replace(/\/\/+/g, '/');
}

/** The path at which the cache serves `plain`, a URL with no query. */
function pathByPrefix({ config, origins }: ProtocolContext, askedUrl: string, plain: string): string | undefined {
  const restAt = (upstream: string | undefined, url: string): string | undefined =>
    upstream ? restUnder(locate(origins, upstream).url, url) : undefined;
  for (const { settings } of config.downloads) {
    const { url, target, proxy, privateProxy } = settings as Upstreams;
    const rest = restAt(target, plain);
    if (url && rest) return `/${new URL(url).host}${new URL(url).pathname.replace(/\/$/, '')}${rest}`;
    const modulePath = (of: string): string | undefined => restAt(proxy, of) ?? restAt(privateProxy, of);
    const module = MODULE_READ.test(plain) && modulePath(plain);
    // Both proxies have one path at the cache, to which the client would be sent back for ever.
    if (module && module !== modulePath(askedUrl)) return `/gomod${module}`;
  }
  const { origin, path = '' } = origins.locate(new URL(plain)) ?? {};
  if (!origin) return undefined;
  if (config.git && GIT_READ.test(path)) return `/git/${origin.name}${path}`;
  const [, image] = IMAGE_READ.exec(path) ?? [];
  return config.oci && image ? `/v2/${origin.name}${image}` : undefined;
}

/** Where the client is sent, if its login would follow to such a name. Only one that came by a prefix can reach another's. */
export function locationAtOtherStrategy(
  context: ProtocolContext,
  askedUrl: string,
  next: URL,
  cameByPrefix: boolean,
): string | undefined {
  if (next.origin !== new URL(askedUrl).origin || !policyMustSee(context, askedUrl, next)) return undefined;
  // The spelling stays where it hides nothing, since to a file server `a//b` may be another file than `a/b`.
  const path =
    pathByPrefix(context, askedUrl, next.origin + next.pathname) ?? pathByPrefix(context, askedUrl, plainly(next));
  return path && (cameByPrefix ? path + next.search : next.href);
}
