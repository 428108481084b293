/** Has a mirror make the answer to a fetch, but only when it is sure to make the one that the origin would. */
import { withDeadline } from '../../../base/async.ts';
import { messageOf } from '../../../base/errors.ts';
import { type Body, type BodyStream, bodyStream, type Reply } from '../../../base/http.ts';
import { MIB, SECOND_MS } from '../../../base/units.ts';
import { TAG_PREFIX } from '../../../git/refs.ts';
import { encodeLsRefs } from '../../../git/requests.ts';
import { type ProtocolVersion, RESULT_TYPE } from '../../../git/smart-http.ts';
import { longestWaitMs } from '../../../origin/pacer.ts';
import { GitFailure } from '../git-runner.ts';
import type { BareRepository } from '../mirror/bare-repository.ts';
import type { Mirror } from '../mirror/mirror.ts';
import { coversTags, readListing } from '../refs/listing.ts';
import type { DatedListing } from '../refs/state.ts';
import { type Remote, storedHeaders } from '../remote.ts';
import { type CacheableFetch, unshallows } from './fetch-access.ts';
import { idsInBody } from './request-body.ts';
import { requestForMirror } from './thin-pack.ts';

interface MirrorFetch extends CacheableFetch {
  readonly mirror: Mirror;
  /** Where git runs. */
  readonly repository: BareRepository;
}

/** How long a client waits in silence for the mirror's fetch, or for a free git, before the origin is asked. */
const PATIENCE_MS = 30 * SECOND_MS;
/** Most failures come before git has written this much, and until something is sent the origin can still answer. */
const HOLD_BACK_BYTES = MIB;
const HOLD_BACK_MS = 2 * SECOND_MS;
/** Git refuses these requests with a sound repository too. */
const REQUEST_FAULT = /not our ref|no commits selected|invalid filter-spec|cannot be used together/;

/** The client asks only for what the origin offered, so the mirror allows all of it. */
const UPLOAD_PACK_CONFIG = {
  'uploadpack.allowFilter': 'true',
  'uploadpack.allowReachableSHA1InWant': 'true',
  'uploadpack.allowSidebandAll': 'true',
  'uploadpack.keepAlive': '1',
};

export function patienceMs(remote: Remote): number {
  return Math.min(PATIENCE_MS, remote.context.config.idleTimeout / 4);
}

/** The time that the mirror spends in this login's rate limit does not count, since the caller would only wait there too. */
function whilePatient<T>(remote: Remote, work: Promise<T>): Promise<T | undefined> {
  const patient = remote.view.mirrorAttempts.within(work, patienceMs(remote));
  return withDeadline(patient, longestWaitMs(remote.context.config.idleTimeout), () => undefined);
}

function uploadPack(
  request: MirrorFetch,
  version: ProtocolVersion,
  input: Buffer | AsyncIterable<Buffer>,
): Promise<BodyStream> {
  return request.repository.stream(['upload-pack', '--stateless-rpc', '--strict', '.'], {
    config: UPLOAD_PACK_CONFIG,
    env: { GIT_PROTOCOL: `version=${version}` },
    input,
    queueTimeoutMs: patienceMs(request.remote),
  });
}

async function hasObjects({ remote, mirror, body, fetch }: MirrorFetch): Promise<boolean> {
  // `--unshallow` brings the history behind each of the client's shallow commits that the server knows.
  for await (const ids of idsInBody(body, remote.request.headers, unshallows(fetch) ? ['want', 'shallow'] : ['want'])) {
    if ((await mirror.lookup.missing(ids)).length > 0) return false;
  }
  return true;
}

async function hasSameTags(request: MirrorFetch): Promise<boolean> {
  if (!request.tags) return true;
  const query = { prefixes: [TAG_PREFIX], objectFormat: request.fetch.objectFormat, detailed: true };
  return request.tags.matches(await readListing(await uploadPack(request, 2, encodeLsRefs(query)), query));
}

/** A listing that the caller has just been given, and that tells the mirror all that it needs for this fetch. */
function listingFor({ remote, fetch, tags }: MirrorFetch): DatedListing | undefined {
  const tellsAll = ({ listing }: DatedListing): boolean =>
    fetch.wants.items?.every((id) => listing.ids.has(id)) === true &&
    (!tags || (coversTags(listing) && tags.matches(listing)));
  return unshallows(fetch) ? undefined : remote.view.listings(remote.listingMaxAgeMs).find(tellsAll);
}

/** Fetches into the mirror if it must. */
async function canAnswer(request: MirrorFetch): Promise<boolean> {
  const { remote, mirror, fetch } = request;
  const { mirrors } = remote.context;
  const suffices = async (): Promise<boolean> =>
    mirror.record?.objectFormat === fetch.objectFormat && (await hasObjects(request)) && hasSameTags(request);
  await mirror.checkFiles('changed');
  // `--deepen` counts from those shallow commits that the server's refs reach, so it needs the refs of this moment.
  const needsRefs = fetch.options.has('deepen-relative') && fetch.shallows.count > 0;
  if (!needsRefs && (await suffices())) return true;
  let sufficed = false;
  const satisfied = async (): Promise<boolean> => {
    sufficed = !needsRefs && (await suffices());
    return sufficed;
  };
  await mirrors.refresh(mirror, remote, { satisfied, listed: needsRefs ? undefined : listingFor(request) });
  return sufficed || suffices();
}

async function holdBack(output: BodyStream, onFailure: (error: unknown) => void, onEnd: () => void): Promise<Body> {
  const iterator = output[Symbol.asyncIterator]();
  const held: Buffer[] = [];
  const untilMs = Date.now() + HOLD_BACK_MS;
  for (let sizeBytes = 0; sizeBytes < HOLD_BACK_BYTES && Date.now() < untilMs; ) {
    const next = await iterator.next();
    if (next.done) return Buffer.concat(held);
    sizeBytes += next.value.length;
    held.push(next.value);
  }
  async function* rest(): AsyncGenerator<Buffer> {
    try {
      yield* held.splice(0);
      yield* { [Symbol.asyncIterator]: () => iterator };
    } catch (error) {
      onFailure(error);
      throw error;
    }
  }
  return bodyStream(rest(), () => {
    output.close();
    onEnd();
  });
}

/** `undefined` means that the origin must answer. */
export async function packFromMirror(
  cacheable: CacheableFetch,
  mirror: Mirror,
  signal: AbortSignal,
): Promise<Reply | undefined> {
  const request = { ...cacheable, mirror, repository: mirror.repository };
  const { remote, fetch, tags } = request;
  const onFailure = (error: unknown): void => {
    if (!(error instanceof GitFailure && REQUEST_FAULT.test(error.complaint))) mirror.suspect(error);
    remote.context.log.debug({ repository: mirror.target.name, error: messageOf(error) }, 'a mirror could not answer');
  };
  let releaseMirror: (() => void) | undefined;
  let pinned: BareRepository | undefined;
  let output: BodyStream | undefined;
  let answer: Body | undefined;
  const stop = (): void => output?.close();
  const release = (): void => {
    // What is left behind goes at the next start.
    pinned?.remove().catch(() => {});
    releaseMirror?.();
  };
  signal.addEventListener('abort', stop);
  try {
    const prepared = mirror.use(async () =>
      (await canAnswer(request)) ? requestForMirror(request, mirror) : undefined,
    );
    const input = await whilePatient(remote, prepared);
    if (!input) return undefined;
    releaseMirror = mirror.hold();
    // Git reads the tags only once it has counted the objects, and by then a fetch may have brought others.
    pinned = tags && (await mirror.repository.withPinnedRefs());
    const settled = { ...request, repository: pinned ?? mirror.repository };
    if (!(await hasSameTags(settled))) return undefined;
    output = await uploadPack(settled, fetch.version, input);
    signal.throwIfAborted();
    answer = await holdBack(output, onFailure, release);
    remote.context.mirrors.noteUse(mirror, remote);
    return { status: 200, headers: storedHeaders(RESULT_TYPE), body: answer };
  } catch (error) {
    onFailure(error);
    return undefined;
  } finally {
    signal.removeEventListener('abort', stop);
    if (!answer || Buffer.isBuffer(answer)) {
      stop();
      release();
    }
  }
}
