/** `snapshot.bundle?base=SHA`: what takes a client that cannot catch up by itself from a snapshot to the origin's HEAD. */
import { CacheError } from '../../../base/errors.ts';
import { bodyStream, NO_BYTES, type Reply } from '../../../base/http.ts';
import { type Plan, replyPlan } from '../../../engine/plan.ts';
import { objectFormatOf } from '../../../git/object-format.ts';
import { discoverRefs, type Head, RefParser } from '../../../git/refs.ts';
import type { Mirror } from '../mirror/mirror.ts';
import type { Remote } from '../remote.ts';
import { askThrough } from '../transport.ts';
import { addressOf, type Snapshot } from './catalog.ts';

export const BUNDLE_ENDPOINT = 'snapshot.bundle';
const BUNDLE_HEADERS = { 'content-type': 'application/x-git-bundle', 'cache-control': 'private, no-cache' };

/** One small request, where updating the mirror lists every ref. It gives nothing if the origin speaks only v0. */
async function originHead(remote: Remote, { commit }: Snapshot, signal: AbortSignal): Promise<Head> {
  const objectFormat = objectFormatOf(commit);
  const parser = new RefParser({ objectFormat });
  try {
    for await (const _ of discoverRefs(askThrough(remote, signal), parser, ['HEAD']));
    return parser.head;
  } catch {
    return {};
  }
}

async function leadsTo(mirror: Mirror, base: string, tip: string): Promise<boolean> {
  return mirror.use(async () => {
    if ((await mirror.lookup.missing([base])).length > 0) return false;
    // With a base that is no commit, git fails, and that must not put the mirror under suspicion.
    const found = await mirror.repository.run(['merge-base', base, tip], { alsoSuccess: [1, 128] });
    return found.trim() === base;
  });
}

/** `diverged` is a force push or another default branch, which no fast-forward can follow. */
export async function standingOf(
  remote: Remote,
  snapshot: Snapshot,
  signal: AbortSignal,
): Promise<'current' | 'behind' | 'diverged'> {
  const branch = Buffer.from(`refs/heads/${snapshot.branch}`).toString('latin1');
  const quick = await originHead(remote, snapshot, signal);
  if (quick.id === snapshot.commit && quick.target === branch) return 'current';
  const mirror = await remote.context.mirrors.update(remote.location, remote);
  const { id, target } = mirror.record?.head ?? {};
  if (!id || target !== branch) return 'diverged';
  if (id === snapshot.commit) return 'current';
  return (await leadsTo(mirror, snapshot.commit, id)) ? 'behind' : 'diverged';
}

/** gitformat-bundle. Written here, since `git bundle` would take the branch's commit of a later moment. */
async function openBundle(mirror: Mirror, base: string, { id, target }: Head, signal: AbortSignal): Promise<Reply> {
  const signature = base.length === 40 ? '# v2 git bundle' : '# v3 git bundle\n@object-format=sha256';
  const release = mirror.hold();
  try {
    const args = ['pack-objects', '-q', '--stdout', '--revs', '--thin', '--delta-base-offset'];
    const pack = await mirror.repository.stream(args, { input: `${id}\n^${base}\n` });
    async function* bundle(): AsyncGenerator<Buffer> {
      yield Buffer.from(`${signature}\n-${base} \n${id} HEAD\n${id} ${target}\n\n`, 'latin1');
      yield* pack;
    }
    const close = (): void => {
      pack.close();
      release();
    };
    if (signal.aborted) close();
    return { status: 200, headers: {}, body: bodyStream(bundle(), close) };
  } catch (error) {
    release();
    throw error;
  }
}

/** Only for a caller with a grant. */
export async function bundlePlan(remote: Remote): Promise<Plan> {
  const { context, location, request, subject, access } = remote;
  const base = new URLSearchParams(request.query).get('base')?.toLowerCase() ?? '';
  if (!/^([0-9a-f]{40}|[0-9a-f]{64})$/.test(base)) {
    throw new CacheError('bad-base', 'a bundle needs ?base= with a whole commit id', { status: 400 });
  }
  const mirror = await context.mirrors.update(location, remote);
  const head = mirror.record?.head ?? {};
  if (head.id === base) return replyPlan('up-to-date', { status: 204, headers: {}, body: NO_BYTES });
  if (!head.id || !head.target || head.id.length !== base.length || !(await leadsTo(mirror, base, head.id))) {
    throw new CacheError('unknown-base', 'the default branch does not contain this base', { status: 404 });
  }
  return {
    kind: 'cache',
    address: addressOf(location, 'bundle', base, head.id, head.target),
    subject,
    access,
    source: {
      kind: 'source',
      checksAccess: false,
      recordable: false,
      open: ({ signal }) => openBundle(mirror, base, head, signal),
      admit: () => ({ status: 200, headers: BUNDLE_HEADERS }),
    },
    present: ({ headers }, bodyId) => ({ ...headers, etag: `"${bodyId}"` }),
  };
}
