/** Asks the origin for all its refs, in whichever protocol version it speaks, and writes them down as `packed-refs`. */
import { open } from 'node:fs/promises';
import { formatBytes, MIB } from '../../../base/units.ts';
import { badAnswer } from '../../../git/pkt-line.ts';
import { discoverRefs, packedRefLines, RefParser, SORTED_HEADER, UNSORTED_HEADER } from '../../../git/refs.ts';
import { askThrough, type GitTransport } from '../transport.ts';
import { shallowOrigin } from './faults.ts';

/** About twenty million refs. */
const MAX_LISTING_BYTES = 2048 * MIB;

export async function saveListing(transport: GitTransport, file: string, signal: AbortSignal): Promise<RefParser> {
  const parser = new RefParser();
  const handle = await open(file, 'w');
  let sizeBytes = 0;
  try {
    await handle.appendFile(SORTED_HEADER);
    for await (const refs of discoverRefs(askThrough(transport, signal), parser, [])) {
      const text = refs.map(packedRefLines).join('');
      sizeBytes += text.length;
      if (sizeBytes > MAX_LISTING_BYTES) throw badAnswer(`lists over ${formatBytes(MAX_LISTING_BYTES)} of refs`);
      await handle.appendFile(text, 'latin1');
    }
    if (parser.shallow) throw shallowOrigin();
    if (!parser.sorted) await handle.write(UNSORTED_HEADER, 0);
    await handle.sync();
    return parser;
  } finally {
    await handle.close();
  }
}
