/** The routes under a repository's URL that serve snapshots, in the shape that Block's `cachew` client expects. */
import { CacheError } from '../../../base/errors.ts';
import { type HeaderMap, jsonReply, textReply } from '../../../base/http.ts';
import { foldRepositoryPath } from '../../../base/pattern.ts';
import { type CachePlan, type Call, type Plan, replyPlan } from '../../../engine/plan.ts';
import { NO_BUNDLE_QUERY, SNAPSHOT_ENDPOINT, WARM_ENDPOINT, type WarmAnswer } from '../../../git/snapshot-format.ts';
import type { Protocol } from '../../protocol.ts';
import { decodeSegment } from '../../router.ts';
import { locateRepository } from '../location.ts';
import { type GitContext, Remote } from '../remote.ts';
import type { MirrorTarget } from '../transport.ts';
import { BUNDLE_ENDPOINT, bundlePlan, standingOf } from './bundle.ts';
import { addressOf, Catalog } from './catalog.ts';
import { ENSURE_REFS_ENDPOINT, ensureRefsPlan } from './ensure-refs.ts';
import { LFS_SNAPSHOT_ENDPOINT, lfsSnapshotPlan } from './lfs-snapshot.ts';
import { Schedule } from './schedule.ts';

interface Route {
  readonly methods: readonly string[];
  /** Runs once the caller has a grant. */
  readonly plan: (remote: Remote, call: Call) => Plan | Promise<Plan>;
}

const READS = ['GET', 'HEAD'];

function archivePlan({ location, subject, access }: Remote, id: string, gone: number, more: HeaderMap = {}): CachePlan {
  return {
    kind: 'cache',
    address: addressOf(location, 'archive', id),
    subject,
    access,
    source: replyPlan('snapshot-gone', textReply(gone, 'cachew: this snapshot is no longer held; start again')),
    present: ({ headers }) => ({ ...headers, ...more }),
  };
}

function warmTargets({ git, origins, mirrors, log }: GitContext): MirrorTarget[] {
  return git.settings.warm.flatMap((text) => {
    const url = new URL(text);
    const owner = origins.ownerOf(url);
    const origin = owner ?? origins.byHost(url.host);
    const path = owner ? text.slice(owner.url.length) : url.pathname;
    const name = foldRepositoryPath(`${origin?.name}${path.split('/').map(decodeSegment).join('/')}`);
    if (origin && mirrors.allows({ origin, path, name })) return { origin, path, name };
    log.warn({ url: text }, 'this is on the warm list, but may not be mirrored');
    return [];
  });
}

export function snapshotProtocols(context: GitContext): Protocol[] {
  const catalog = new Catalog(context);
  const schedule = new Schedule(context, catalog);

  async function snapshotPlan(remote: Remote, { signal }: Call): Promise<Plan> {
    const { location, request } = remote;
    const pinned = /^"([0-9a-f]{32})"$/.exec(request.headers['if-match'] ?? '')?.[1];
    if (pinned) return archivePlan(remote, pinned, 412);
    const askedAtMs = Date.now();
    let snapshot = (await catalog.held(location)) ?? (await catalog.refresh(location, remote, askedAtMs, true));
    const mayBeBehind = request.query !== NO_BUNDLE_QUERY && snapshot.checkedAtMs < askedAtMs;
    const standing = mayBeBehind ? await standingOf(remote, snapshot, signal) : 'current';
    if (standing === 'diverged') snapshot = await catalog.refresh(location, remote, askedAtMs);
    schedule.noteUse(location, snapshot, remote);
    const bundleUrl = `${location.prefix}${location.path}/${BUNDLE_ENDPOINT}?base=${snapshot.commit}`;
    return archivePlan(remote, snapshot.id, 503, standing === 'behind' ? { 'x-cachew-bundle-url': bundleUrl } : {});
  }

  async function warmPlan(remote: Remote): Promise<Plan> {
    const askedAtMs = Date.now();
    const snapshot = await catalog.refresh(remote.location, remote, askedAtMs);
    schedule.noteUse(remote.location, snapshot, remote);
    const { commit, sizeBytes: size, madeAtMs } = snapshot;
    return replyPlan('warmed', jsonReply(200, { commit, size, built: madeAtMs >= askedAtMs } satisfies WarmAnswer));
  }

  const routes = new Map<string, Route>([
    [SNAPSHOT_ENDPOINT, { methods: READS, plan: snapshotPlan }],
    [BUNDLE_ENDPOINT, { methods: READS, plan: bundlePlan }],
    [LFS_SNAPSHOT_ENDPOINT, { methods: READS, plan: (remote) => lfsSnapshotPlan(remote, catalog) }],
    [ENSURE_REFS_ENDPOINT, { methods: ['POST'], plan: ensureRefsPlan }],
    [WARM_ENDPOINT, { methods: ['POST'], plan: warmPlan }],
  ]);

  function planFor(remote: Remote, route: Route): Plan {
    if (!context.mirrors.allows(remote.location)) {
      throw new CacheError('no-snapshots', 'this repository is not mirrored, so it has no snapshots', { status: 404 });
    }
    return {
      kind: 'consult',
      async next(call) {
        // Whether a snapshot is held, and what a mirror has, is already something about the repository.
        const reply = await context.cache.refusalOf(remote.access);
        if (reply) return { kind: 'reply', reply, outcome: { result: 'pass', reason: 'no-grant' } };
        return route.plan(remote, call);
      },
    };
  }

  return [
    {
      match(request) {
        const route = routes.get(request.segments.at(-1) ?? '');
        if (!route?.methods.includes(request.method)) return undefined;
        // In place, any other path with such an end is a file of the origin's own.
        const location = locateRepository(
          request,
          context.origins,
          request.inPlace ? /(?<=\.git)\/[^/]+$/ : /\/[^/]+$/,
        );
        if (!location?.path) return undefined;
        return {
          protocol: 'git',
          origin: location.origin,
          repository: location.name,
          action: 'read',
          plan: () => planFor(new Remote(context, request, location), route),
        };
      },
      start: async () => schedule.start(warmTargets(context)),
      close: async () => schedule.close(),
    },
  ];
}
