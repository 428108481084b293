import { open } from 'node:fs/promises';
import { type Body, chunksOf } from '../../../base/http.ts';
import { linesAmong, packBytesOf, readFetchAnswer } from '../../../git/fetch-answer.ts';
import { PackGmac } from '../../../git/pack-gmac.ts';
import type { FetchRequest } from '../../../git/upload-pack-request.ts';

/** Keeps a part's header within its limit. */
const MAX_SHALLOWS = 100_000;

/**
 * Writes the pack in a v2 answer to a file, and gives its shallow boundary. `undefined` if either is too large. `onGrowth`
 * is told the size so far.
 */
export async function unwrapPack(
  body: Body,
  { sideband }: Pick<FetchRequest, 'sideband'>,
  path: string,
  limitBytes: number,
  onGrowth: (sizeBytes: number) => void,
): Promise<{ readonly shallows: string[] | null; readonly gmac: string } | undefined> {
  let shallows: string[] | null = null;
  let sizeBytes = 0;
  const gmac = new PackGmac();
  const file = await open(path, 'wx');
  try {
    for await (const parts of readFetchAnswer(chunksOf(body), { version: 2, sideband })) {
      for (const line of linesAmong(parts)) {
        if (line === 'shallow-info') shallows = [];
        else if (line.startsWith('shallow ')) shallows?.push(line.slice('shallow '.length));
      }
      const bytes = packBytesOf(parts);
      sizeBytes += bytes.length;
      if (sizeBytes > limitBytes || (shallows?.length ?? 0) > MAX_SHALLOWS) return undefined;
      onGrowth(sizeBytes);
      gmac.update(bytes);
      await file.appendFile(bytes);
    }
  } finally {
    await file.close();
  }
  return { shallows, gmac: gmac.digest() };
}
