/** The routes under a repository's URL that serve snapshots, in the shape that Block's `cachew` client expects. */
import { CacheError, messageOf } from '../../../base/errors.ts';
import { jsonReply, textReply } from '../../../base/http.ts';
import { type Call, type Plan, replyPlan } from '../../../engine/plan.ts';
import { ABSENT_STATUS, ifAbsentOf } from '../../../git/if-absent.ts';
import { NO_BUNDLE_QUERY, SNAPSHOT_ENDPOINT, WARM_ENDPOINT, type WarmAnswer } from '../../../git/snapshot-format.ts';
import type { Protocol } from '../../protocol.ts';
import type { GitContext } from '../context.ts';
import { locateRepository } from '../location.ts';
import { listCloneRefs } from '../refs/own-listing.ts';
import { Remote } from '../remote.ts';
import { archivePlan, gonePlan, mayHaveSnapshot } from './archive-access.ts';
import { BUNDLE_ENDPOINT, bundlePlan, standingOf } from './bundle.ts';
import { Catalog, type Snapshot, type SnapshotTarget } from './catalog.ts';
import { ENSURE_REFS_ENDPOINT, ensureRefsPlan } from './ensure-refs.ts';
import { LFS_SNAPSHOT_ENDPOINT, lfsSnapshotPlan } from './lfs-snapshot.ts';
import { Schedule } from './schedule.ts';

interface Route {
  readonly methods: readonly string[];
  /** Runs once the caller has a grant. */
  readonly plan: (remote: Remote, call: Call) => Plan | Promise<Plan>;
}

interface Choice {
  readonly snapshot: Snapshot;
  readonly needsBundle: boolean;
}

const READS = ['GET', 'HEAD'];
const MAX_OTHER_SNAPSHOTS = 3;

function catchesUpItself({ request }: Remote): boolean {
  return request.query === NO_BUNDLE_QUERY;
}

function absentPlan(): Plan {
  return replyPlan('no-snapshot-yet', textReply(ABSENT_STATUS, 'cachew: no snapshot is held yet'));
}

export function snapshotProtocol(context: GitContext): Protocol {
  const catalog = context.keep('snapshots', context, (latest) => new Catalog(latest));
  const schedule = context.keep('snapshot schedule', context, (latest) => new Schedule(latest, catalog));

  /** Like `Catalog.refresh`, but `undefined` at once for a caller who will not wait. */
  async function make(
    remote: Remote,
    target: SnapshotTarget,
    sinceMs: number,
    anyNew = false,
  ): Promise<Snapshot | undefined> {
    const ifAbsent = ifAbsentOf(remote.request.headers);
    if (ifAbsent === 'skip') return undefined;
    const making = catalog.refresh(target, remote, sinceMs, anyNew);
    if (ifAbsent === 'wait') return making;
    making.catch((error) => context.log.debug({ ...remote.subject, error: messageOf(error) }, 'no snapshot was made'));
    return undefined;
  }

  /** `undefined` if it holds what a clone that this caller made now would not. */
  async function judge(remote: Remote, snapshot: Snapshot, askedAtMs: number, call: Call): Promise<Choice | undefined> {
    const listing = snapshot.checkedAtMs < askedAtMs ? await listCloneRefs(remote, call) : undefined;
    if (!(await mayHaveSnapshot(remote, snapshot.id, call, listing))) return undefined;
    // A client that catches up by itself is not kept waiting for a whole mirror.
    const catchesUp = catchesUpItself(remote);
    if (!listing || (catchesUp && !context.mirrors.ready(remote.location))) return { snapshot, needsBundle: false };
    const standing = await standingOf(remote, snapshot, listing);
    return standing === 'diverged' ? undefined : { snapshot, needsBundle: standing === 'behind' && !catchesUp };
  }

  /**
   * The first may be of another caller's view of the refs, and so may one that is already being made. A deleted branch
   * looks the same as a hidden one, and busy repositories delete branches all day. So a client that catches up by itself
   * is then given the trunk's snapshot, which seldom has to be made again.
   */
  async function choose(
    remote: Remote,
    first: Snapshot | undefined,
    askedAtMs: number,
    call: Call,
  ): Promise<Choice | undefined> {
    const target: SnapshotTarget = { ...remote.location, kind: catchesUpItself(remote) ? 'trunk' : 'full' };
    for (let [snapshot, tries] = [first, 0]; snapshot; tries++) {
      const choice = await judge(remote, snapshot, askedAtMs, call);
      if (choice) return choice;
      if (tries === MAX_OTHER_SNAPSHOTS) {
        throw new CacheError('no-snapshot', 'no snapshot could be made of just what this caller may have', {
          status: 404,
        });
      }
      const held = tries === 0 && target.kind === 'trunk' ? await catalog.held(target) : undefined;
      snapshot = held ?? (await make(remote, target, Math.max(askedAtMs, snapshot.checkedAtMs + 1)));
    }
    return undefined;
  }

  async function snapshotPlan(remote: Remote, call: Call): Promise<Plan> {
    const { location, request } = remote;
    const pinned = /^"([0-9a-f]{32})"$/.exec(request.headers['if-match'] ?? '')?.[1];
    if (pinned) return (await mayHaveSnapshot(remote, pinned, call)) ? archivePlan(remote, pinned, 412) : gonePlan(412);
    const askedAtMs = Date.now();
    const first = (await catalog.held(location)) ?? (await make(remote, location, askedAtMs, true));
    const choice = await choose(remote, first, askedAtMs, call);
    if (!choice) return absentPlan();
    const { snapshot, needsBundle } = choice;
    schedule.noteUse(location, snapshot, remote);
    const bundleUrl = `${location.prefix}${location.path}/${BUNDLE_ENDPOINT}?base=${snapshot.commit}`;
    return archivePlan(remote, snapshot.id, 503, needsBundle ? { 'x-cachew-bundle-url': bundleUrl } : {});
  }

  async function warmPlan(remote: Remote, call: Call): Promise<Plan> {
    const askedAtMs = Date.now();
    const choice = await choose(remote, await make(remote, remote.location, askedAtMs), askedAtMs, call);
    if (!choice) return absentPlan();
    const { snapshot } = choice;
    schedule.noteUse(remote.location, snapshot, remote);
    const { commit, sizeBytes: size, madeAtMs } = snapshot;
    return replyPlan('warmed', jsonReply(200, { commit, size, built: madeAtMs >= askedAtMs } satisfies WarmAnswer));
  }

  const routes = new Map<string, Route>([
    [SNAPSHOT_ENDPOINT, { methods: READS, plan: snapshotPlan }],
    [BUNDLE_ENDPOINT, { methods: READS, plan: bundlePlan }],
    [LFS_SNAPSHOT_ENDPOINT, { methods: READS, plan: (remote, call) => lfsSnapshotPlan(remote, catalog, call) }],
    [ENSURE_REFS_ENDPOINT, { methods: ['POST'], plan: ensureRefsPlan }],
    [WARM_ENDPOINT, { methods: ['POST'], plan: warmPlan }],
  ]);

  function planFor(remote: Remote, route: Route): Plan {
    if (!context.mirrors.allows(remote.location)) {
      throw new CacheError('no-snapshots', 'this repository is not mirrored, so it has no snapshots', { status: 404 });
    }
    return {
      kind: 'deferred',
      async next(call) {
        // Whether a snapshot is held, and what a mirror has, is already something about the repository.
        const reply = await context.cache.refusalOf(remote.access);
        if (reply) return { kind: 'reply', reply, outcome: { result: 'pass', reason: 'no-grant' } };
        return route.plan(remote, call);
      },
    };
  }

  return {
    match(request) {
      const route = routes.get(request.segments.at(-1) ?? '');
      if (!route?.methods.includes(request.method)) return undefined;
      // In place, any other path with such an end is a file of the origin's own.
      const location = locateRepository(request, context.origins, request.inPlace ? /(?<=\.git)\/[^/]+$/ : /\/[^/]+$/);
      if (!location?.path) return undefined;
      return {
        protocol: 'git',
        origin: location.origin,
        repository: location.name,
        action: 'read',
        plan: () => planFor(new Remote(context, request, location), route),
      };
    },
    start: async () => schedule.start(),
    close: async () => schedule.close(),
  };
}
