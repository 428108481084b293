/** Has a mirror make the answer to a fetch, but only when it is sure to make the one that the origin would. */
import { withDeadline } from '../../../base/async.ts';
import { messageOf } from '../../../base/errors.ts';
import { type Body, type BodyStream, bodyStream, type Reply } from '../../../base/http.ts';
import { MIB, SECOND_MS } from '../../../base/units.ts';
import type { RequestBody } from '../../../engine/request.ts';
import { lineOf, PktLineDecoder } from '../../../git/pkt-line.ts';
import { RESULT_TYPE } from '../../../git/smart-http.ts';
import type { FetchRequest } from '../../../git/upload-pack-request.ts';
import { GitFailure } from '../git-runner.ts';
import type { Mirror } from '../mirror/mirror.ts';
import { type Remote, storedHeaders } from '../remote.ts';
import { decodedBody } from './request-body.ts';
import { digestListing, tagsRequest } from './tags.ts';

export interface MirrorOrder {
  readonly remote: Remote;
  readonly mirror: Mirror;
  readonly body: RequestBody;
  readonly fetch: FetchRequest;
  /** The digest of the origin's tags, with `include-tag`. */
  readonly tags: string | undefined;
}

/** How long a client waits in silence for the mirror's fetch, or for a free git, before the origin is asked. */
const PATIENCE_MS = 30 * SECOND_MS;
/** Most failures come before git has written this much, and until something is sent the origin can still answer. */
const HOLD_BACK_BYTES = MIB;
const HOLD_BACK_MS = 2 * SECOND_MS;
const UNSHALLOW_DEPTH = '2147483647';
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

function uploadPack(order: MirrorOrder, version: 0 | 2, input: Buffer | AsyncIterable<Buffer>): Promise<BodyStream> {
  return order.mirror.repository.stream(['upload-pack', '--stateless-rpc', '--strict', '.'], {
    config: UPLOAD_PACK_CONFIG,
    env: { GIT_PROTOCOL: `version=${version}` },
    input,
    queueTimeoutMs: patienceMs(order.remote),
  });
}

/** The ids are read from the body again, since a request may name more than its parser keeps. */
async function hasObjects({ remote, mirror, body, fetch }: MirrorOrder): Promise<boolean> {
  // `--unshallow` brings the history behind each of the client's shallow commits that the server knows.
  const needed = fetch.options.get('deepen') === UNSHALLOW_DEPTH ? ['want', 'shallow'] : ['want'];
  const decoder = new PktLineDecoder();
  for await (const chunk of decodedBody(body, remote.request.headers)) {
    const ids = new Set<string>();
    for (const { payload } of decoder.decode(chunk)) {
      const [name = '', id = ''] = lineOf(payload).split(' ', 2);
      if (needed.includes(name)) ids.add(id);
    }
    if ((await mirror.lookup.missing([...ids])).length > 0) return false;
  }
  return true;
}

async function hasSameTags(order: MirrorOrder): Promise<boolean> {
  if (order.tags === undefined) return true;
  const listing = await uploadPack(order, 2, tagsRequest(order.fetch));
  return (await digestListing(listing, order.fetch, 2).finally(listing.close)) === order.tags;
}

/** Fetches into the mirror if it must. */
async function canAnswer(order: MirrorOrder): Promise<boolean> {
  const { remote, mirror, fetch } = order;
  const { mirrors } = remote.context;
  const suffices = async (): Promise<boolean> =>
    mirror.record?.objectFormat === fetch.objectFormat && (await hasObjects(order)) && hasSameTags(order);
  await mirror.checkFiles('changed');
  // `--deepen` counts from those shallow commits that the server's refs reach, so it needs the refs of this moment.
  const needsRefs = fetch.options.has('deepen-relative') && fetch.shallows.count > 0;
  if (!needsRefs && (await suffices())) return true;
  let sufficed = false;
  const satisfied = async (): Promise<boolean> => {
    sufficed = !needsRefs && (await suffices());
    return sufficed;
  };
  await mirrors.refresh(mirror, remote, satisfied);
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
export async function packFromMirror(order: MirrorOrder, signal: AbortSignal): Promise<Reply | undefined> {
  const { remote, mirror, body, fetch } = order;
  const onFailure = (error: unknown): void => {
    if (!(error instanceof GitFailure && REQUEST_FAULT.test(error.complaint))) mirror.suspect(error);
    remote.context.log.debug({ repository: mirror.target.name, error: messageOf(error) }, 'a mirror could not answer');
  };
  let release: (() => void) | undefined;
  let output: BodyStream | undefined;
  let answer: Body | undefined;
  const stop = (): void => output?.close();
  signal.addEventListener('abort', stop);
  try {
    const able = mirror.use(() => canAnswer(order));
    if (!(await withDeadline(able, patienceMs(remote), () => false))) return undefined;
    release = mirror.hold();
    output = await uploadPack(order, fetch.version, decodedBody(body, remote.request.headers));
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
      release?.();
    }
  }
}
