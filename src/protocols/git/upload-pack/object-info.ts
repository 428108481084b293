/** Answers v2's `object-info` from a mirror, since few origins offer it. */
import { withDeadline } from '../../../base/async.ts';
import { CacheError } from '../../../base/errors.ts';
import type { Plan } from '../../../engine/plan.ts';
import type { RequestBody } from '../../../engine/request.ts';
import { objectFormatOf } from '../../../git/object-format.ts';
import { FLUSH, lineOf, PktLineDecoder, pktLine } from '../../../git/pkt-line.ts';
import { RESULT_TYPE } from '../../../git/smart-http.ts';
import { withheldAmong } from '../access/objects.ts';
import type { Mirror } from '../mirror/mirror.ts';
import { type Remote, storedHeaders } from '../remote.ts';
import { patienceMs } from './from-mirror.ts';
import { decodedBody } from './request-body.ts';

const MAX_IDS = 100_000;
const CAPABILITY = /^(command=object-info|(agent|session-id)=.*)$/;

interface ObjectInfoRequest {
  readonly withSize: boolean;
  readonly ids: readonly string[];
}

/** `undefined` for a request with anything else in it. */
async function readRequest(remote: Remote, body: RequestBody, format: string): Promise<ObjectInfoRequest | undefined> {
  const oid = format === 'sha1' ? /^oid [0-9a-f]{40}$/ : /^oid [0-9a-f]{64}$/;
  const decoder = new PktLineDecoder();
  const ids: string[] = [];
  let withSize = false;
  let section: 'data' | 'delimiter' | 'flush' | 'response-end' = 'data';
  for await (const chunk of decodedBody(body, remote.request.headers)) {
    for (const { kind, payload } of decoder.decode(chunk)) {
      const line = lineOf(payload);
      if (section === 'flush' || kind === 'response-end') return undefined;
      if (kind !== 'data') section = kind;
      else if (section === 'data' && (CAPABILITY.test(line) || line === `object-format=${format}`)) continue;
      else if (section === 'delimiter' && line === 'size') withSize = true;
      else if (section === 'delimiter' && oid.test(line)) ids.push(line.slice('oid '.length));
      else return undefined;
    }
    if (ids.length > MAX_IDS) {
      throw new CacheError('too-many-objects', `object-info takes ${MAX_IDS} ids at most`, { status: 413 });
    }
  }
  return section === 'flush' && decoder.pending.length === 0 ? { withSize, ids } : undefined;
}

async function sizesOf(remote: Remote, mirror: Mirror, ids: readonly string[]): Promise<(number | undefined)[]> {
  const hasAll = async (): Promise<boolean> => (await mirror.lookup.missing(ids)).length === 0;
  await mirror.checkFiles('changed');
  if (!(await hasAll())) await remote.context.mirrors.refresh(mirror, remote, { satisfied: hasAll });
  const sizes = await mirror.lookup.sizes(ids);
  const found = ids.filter((_, index) => sizes[index] !== undefined);
  const withheld = await withheldAmong(remote, found, {
    version: 2,
    objectFormat: objectFormatOf(ids[0] ?? ''),
    flags: [],
  });
  return sizes.map((size, index) => (withheld.has(ids[index] as string) ? undefined : size));
}

/** As git writes it: no line feeds, and no size after an object that is unknown. */
function answerText({ withSize, ids }: ObjectInfoRequest, sizes: readonly (number | undefined)[]): string {
  const lines = ids.map((id, index) => (withSize ? `${id} ${sizes[index] ?? ''}` : id));
  return [...(withSize && ids.length > 0 ? ['size'] : []), ...lines].map(pktLine).join('') + FLUSH;
}

/** `toOrigin` runs when there is no mirror, or it cannot answer. */
export function objectInfoPlan(remote: Remote, body: RequestBody, toOrigin: Plan): Plan {
  const { mirrors, cache } = remote.context;
  return {
    kind: 'deferred',
    async next() {
      const mirror = mirrors.ready(remote.location);
      // A caller with no grant must not be able to tell that there is a mirror.
      if (!mirror?.record || (await cache.refusalOf(remote.access))) return toOrigin;
      const request = await readRequest(remote, body, mirror.record.objectFormat);
      if (!request) return toOrigin;
      const asked = mirror.use(() => sizesOf(remote, mirror, request.ids)).catch(() => undefined);
      const sizes = await withDeadline(asked, patienceMs(remote), () => undefined);
      if (!sizes) return toOrigin;
      mirrors.noteUse(mirror, remote);
      const reply = {
        status: 200,
        headers: storedHeaders(RESULT_TYPE),
        body: Buffer.from(answerText(request, sizes)),
      };
      return { kind: 'reply', reply, outcome: { result: 'hit', reason: 'mirror' } };
    },
  };
}
