import { open } from 'node:fs/promises';
import { CacheError } from '../../../base/errors.ts';
import { type Body, chunksOf } from '../../../base/http.ts';
import { lineOf, PktLineDecoder } from '../../../git/pkt-line.ts';
import type { FetchRequest } from '../../../git/upload-pack-request.ts';

const DATA_BAND = 1;
const PROGRESS_BAND = 2;
/** Keeps a part's header within its limit. */
const MAX_SHALLOWS = 100_000;

function noPack(): CacheError {
  return new CacheError('no-pack', 'the origin answered the fetch with an error, and no pack', { status: 502 });
}

/** Writes the pack in a v2 answer to a file, and gives its shallow boundary. `undefined` if either is too large. */
export async function unwrapPack(
  body: Body,
  { sideband }: Pick<FetchRequest, 'sideband'>,
  path: string,
  limitBytes: number,
): Promise<{ readonly shallows: string[] | null } | undefined> {
  const decoder = new PktLineDecoder();
  let shallows: string[] | null = null;
  let inPack = false;
  let sizeBytes = 0;
  const file = await open(path, 'wx');
  try {
    for await (const chunk of chunksOf(body)) {
      const pieces: Buffer[] = [];
      for (const { kind, payload } of decoder.decode(chunk)) {
        const banded = inPack || sideband === 'all';
        if (kind !== 'data' || (banded && payload[0] === PROGRESS_BAND)) continue;
        if (banded && payload[0] !== DATA_BAND) throw noPack();
        const data = banded ? payload.subarray(1) : payload;
        const line = inPack ? '' : lineOf(data);
        if (inPack) pieces.push(data);
        else if (line === 'packfile') inPack = true;
        else if (line === 'shallow-info') shallows = [];
        else if (shallows && line.startsWith('shallow ')) shallows.push(line.slice('shallow '.length));
        else throw noPack();
      }
      const bytes = Buffer.concat(pieces);
      sizeBytes += bytes.length;
      if (sizeBytes > limitBytes || (shallows?.length ?? 0) > MAX_SHALLOWS) return undefined;
      await file.appendFile(bytes);
    }
  } finally {
    await file.close();
  }
  if (!inPack) throw noPack();
  return { shallows };
}
