/** `cachew git restore URL DIR` */
import { join } from 'node:path';
import { CacheError, codeOf, hasCode, messageOf } from '../../../base/errors.ts';
import { formatBytes } from '../../../base/units.ts';
import { interruptibly } from '../../interrupt.ts';
import { lfsUrlOf } from '../helper/lfs.ts';
import { GitSettings } from '../transport/config.ts';
import type { RepositoryHttp } from '../transport/repository.ts';
import { rewrittenByUser } from '../transport/rewrites.ts';
import { gitOutput } from '../transport/run.ts';
import { checkChoice, checkOut } from './checkout.ts';
import { requestSnapshot, SnapshotDownload } from './download.ts';
import { cloneFromSnapshot } from './from-snapshot.ts';
import { gitOptions, type Job, NO_REPOSITORY, type RestoreOptions, type Route } from './job.ts';
import { listRefs } from './listing.ts';
import { connect, sendingHeaders, sourceOf } from './source.ts';
import { StagingDirectory } from './staging.ts';

const DISK_FULL_CODES = ['ENOSPC', 'EDQUOT'];

interface Obstacle {
  readonly obstacle: string;
  readonly route: Route;
  /** The cache that could make a snapshot, and has none yet. */
  readonly lacking: RepositoryHttp | undefined;
}

type Attempt = { readonly done: string } | Obstacle;

/** A plain clone would only meet it again. */
function isFinal(error: unknown): boolean {
  return hasCode(error, 'no-such-revision') || DISK_FULL_CODES.includes(codeOf(error) ?? '');
}

const tell = (line: string): void => void process.stderr.write(`cachew: ${line}\n`);

/** A rule for the whole URL beats those of `cachew git setup`, which would lead back to the cache that just failed. */
function toOrigin({ source: { remoteUrl, originConfig }, settings }: Job): Route {
  const target = rewrittenByUser(settings, remoteUrl) ?? remoteUrl;
  return { url: remoteUrl, onCache: false, config: [...originConfig, [`url.${target}.insteadOf`, remoteUrl]] };
}

function toCache({ http }: RepositoryHttp): Route {
  const config = [http.url, lfsUrlOf(http.url)].flatMap((url) => sendingHeaders(http, url));
  return { url: http.url, onCache: true, config };
}

/** The refs are listed while the snapshot downloads. */
async function trySnapshot(job: Job, env: NodeJS.ProcessEnv): Promise<Attempt> {
  const { source, settings } = job;
  const stopper = new AbortController();
  const signal = AbortSignal.any([job.signal, stopper.signal]);
  let route = async (): Promise<Route> => toOrigin(job);
  let cache: RepositoryHttp | undefined;
  try {
    const http = await connect(source, job.options, { settings, env });
    cache = http;
    const starting = settings.checksObjects
      ? Promise.reject(new CacheError('unsupported-setting', 'fsckObjects is set'))
      : SnapshotDownload.start(http, job.options.wait ? 'wait' : 'skip', signal);
    const listing = listRefs(http, signal);
    listing.catch(() => {});
    // A cache that lists the refs can serve a plain clone too. The repository may have moved since it did.
    route = () =>
      listing
        .then(() => http.locate(signal))
        .then(
          () => toCache(http),
          () => toOrigin(job),
        );
    const download = await starting;
    const behind = await cloneFromSnapshot(job, download, listing, () => toCache(http));
    return { done: `restored a snapshot (${formatBytes(download.sizeBytes)})${behind ? ' and caught up' : ''}` };
  } catch (error) {
    job.signal.throwIfAborted();
    if (isFinal(error)) throw error;
    return {
      obstacle: messageOf(error),
      route: await route(),
      lacking: hasCode(error, 'no-snapshot') ? cache : undefined,
    };
  } finally {
    stopper.abort();
  }
}

async function clonePlainly(job: Job, route: Route): Promise<void> {
  const options = { ...gitOptions(job, route.config), showErrors: true };
  const quiet = process.stderr.isTTY ? [] : ['-q'];
  await gitOutput(['clone', ...quiet, '--no-checkout', '--origin=origin', '--', route.url, '.'], options);
  await gitOutput(['config', 'remote.origin.url', job.source.remoteUrl], gitOptions(job));
  await checkOut(job, route);
}

export async function restore(url: string, directory: string, options: RestoreOptions): Promise<void> {
  const source = sourceOf(url, options);
  checkChoice(options);
  await interruptibly(async (signal) => {
    const staging = new StagingDirectory(directory);
    try {
      const cwd = staging.path;
      // Like `git clone`, it reads no config of a repository that it happens to run in.
      const env = { ...NO_REPOSITORY, GIT_DIR: join(cwd, '.git') };
      const job = { source, options, cwd, signal, settings: await GitSettings.read({ env, signal }) };
      const attempt = await trySnapshot(job, env);
      if ('obstacle' in attempt) {
        const way = attempt.route.onCache ? 'through the cache' : 'of the origin';
        tell(`no snapshot to use (${attempt.obstacle}); making a plain clone ${way}`);
        staging.clear();
        await clonePlainly(job, attempt.route);
        // Only now, or the mirror's fetch would share the origin's bandwidth with this clone.
        if (attempt.lacking) await requestSnapshot(attempt.lacking, signal);
      }
      signal.throwIfAborted();
      staging.finish();
      if ('done' in attempt) tell(attempt.done);
    } catch (error) {
      staging.discard();
      throw error;
    }
  });
}
