/** Makes a part out of the ordinary cache's pack, once, and keeps it as an entry of its own. */
import { CacheError } from '../../../base/errors.ts';
import { bodyStream, closeBody, contentLength, type Reply, textReply } from '../../../base/http.ts';
import { MIB } from '../../../base/units.ts';
import {
  type Answer,
  type CachePlan,
  type Call,
  type EntryAddress,
  type Plan,
  replyPlan,
} from '../../../engine/plan.ts';
import { ABSENT_STATUS, ifAbsentOf } from '../../../git/if-absent.ts';
import {
  encodeHeader,
  FORMAT_VERSION,
  isShallowFetch,
  type PartHeader,
  READY_PACK_TYPE,
} from '../../../git/ready-pack-format.ts';
import { declineReason, RESULT_TYPE } from '../../../git/smart-http.ts';
import { type Remote, storedHeaders } from '../remote.ts';
import { packPlan } from '../upload-pack/fetch.ts';
import type { CacheableFetch } from '../upload-pack/fetch-access.ts';
import type { Indexer, ScratchRepository } from './indexer.ts';
import { unwrapPack } from './unwrap.ts';

export interface TopUpTerms {
  /** Tips of the base that are no longer wanted. Each must be the parent of a commit in the top-up. */
  readonly mustExtend: readonly string[];
  readonly limitBytes: number;
}

export interface PartOptions {
  readonly topUp?: TopUpTerms;
  readonly built?: (address: EntryAddress, header: PartHeader) => Promise<void>;
}

/** Indexing a pack of this size takes no longer than the requests of an ordinary fetch. */
const MAX_QUICK_PACK_BYTES = MIB;

type Unsuitability = 'too-large' | 'shallow-origin' | 'history-changed';

export function unsuitable(reason: string): Reply {
  return textReply(422, `cachew: there is no ready pack for this fetch (${reason})`);
}

export function beingMade(): Plan {
  return replyPlan('being-made', textReply(ABSENT_STATUS, 'cachew: the ready pack is being made'));
}

/** `undefined` if the part is slow to make, and the caller will not wait. */
export function loadPart(remote: Remote, plan: CachePlan, indexer: Indexer, call: Call): Promise<Answer | undefined> {
  const loading = remote.context.cache.load(plan, call);
  return ifAbsentOf(remote.request.headers) === 'wait' ? loading : indexer.slowParts.unlessSlow(plan.address, loading);
}

async function makePart(
  { remote, fetch }: CacheableFetch,
  plan: CachePlan,
  scratch: ScratchRepository,
  topUp: TopUpTerms | undefined,
  { signal, onSlow }: { readonly signal: AbortSignal; readonly onSlow: () => void },
): Promise<PartHeader | Unsuitability> {
  const { cache } = remote.context;
  const limitBytes = Math.min(cache.limits.maxObjectBytes, topUp?.limitBytes ?? Number.POSITIVE_INFINITY);
  const { reply } = await cache.load(plan, { signal });
  let slow = false;
  // A top-up of any size spares its client the indexing of the base.
  const onGrowth = (sizeBytes: number): void => {
    if (slow || topUp || sizeBytes <= MAX_QUICK_PACK_BYTES) return;
    slow = true;
    onSlow();
  };
  let unwrapped: Awaited<ReturnType<typeof unwrapPack>>;
  try {
    // The helper then sends the fetch the ordinary way, and git shows the origin's own words.
    if (declineReason(reply, RESULT_TYPE)) {
      throw new CacheError('no-pack', `the origin answered ${reply.status}, with no pack`, { status: 502 });
    }
    unwrapped = await unwrapPack(reply.body, fetch, scratch.packFile, limitBytes, onGrowth);
  } finally {
    closeBody(reply.body);
  }
  if (!unwrapped) return 'too-large';
  const { shallows, gmac } = unwrapped;
  if (topUp && shallows) return 'shallow-origin';

  const connected = !topUp && !shallows && !isShallowFetch(fetch);
  const background = slow && ifAbsentOf(remote.request.headers) !== 'wait';
  // Indexing checks git's own checksum, of the bytes that the GMAC was made of.
  const { pack, index } = await scratch.index({ connected, background });
  const files = { pack: { ...pack, gmac }, index };
  const tips = connected ? [...new Set(fetch.wants.items)] : [];
  if (!(await scratch.holds(tips))) {
    throw new CacheError('bad-pack', 'the pack from the origin lacks what was asked for', { status: 502 });
  }
  if (topUp && !(await scratch.hasChildrenOf(topUp.mustExtend))) return 'history-changed';
  const header: PartHeader = { version: FORMAT_VERSION, ...files, topUp: topUp !== undefined, tips, shallows };
  return sizeOf(header) > cache.limits.maxObjectBytes ? 'too-large' : header;
}

function sizeOf(header: PartHeader): number {
  return encodeHeader(header).length + header.pack.sizeBytes + header.index.sizeBytes;
}

/** A fetch that cannot have a part is stored too, as a 422, so that the next caller does not pay to find that out. */
export function partPlan(request: CacheableFetch, indexer: Indexer, { topUp, built }: PartOptions): CachePlan {
  const { remote, fetch, access } = request;
  const plan = packPlan(request);
  const terms = topUp ? [topUp.limitBytes, ...topUp.mustExtend].join(' ') : '';
  const address = { ...plan.address, key: ['ready-pack', String(FORMAT_VERSION), terms, ...plan.address.key] };

  async function open(signal: AbortSignal): Promise<Reply> {
    const onSlow = (): void => indexer.slowParts.add(address);
    const scratch = await indexer.open(fetch.objectFormat, signal, onSlow);
    try {
      const made = await makePart(request, plan, scratch, topUp, { signal, onSlow });
      if (typeof made === 'string') {
        scratch.close();
        return unsuitable(made);
      }
      await built?.(address, made);
      return {
        status: 200,
        headers: { ...storedHeaders(READY_PACK_TYPE), 'content-length': String(sizeOf(made)) },
        body: bodyStream(scratch.contents(encodeHeader(made)), () => scratch.close()),
      };
    } catch (error) {
      scratch.close();
      throw error;
    }
  }

  return {
    kind: 'cache',
    address,
    subject: remote.subject,
    access,
    wants: plan.wants,
    source: {
      kind: 'source',
      checksAccess: false,
      recordable: false,
      open: ({ signal }) => open(signal).finally(() => indexer.slowParts.delete(address)),
      admit: ({ status, headers }) => ({ status, headers, sizeBytes: contentLength(headers) }),
      // A pack that raced with a new tag is not stored, and neither is what was made of it.
      confirm: plan.source.kind === 'source' ? plan.source.confirm : undefined,
    },
  };
}
