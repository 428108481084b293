/** Asks the origin for all its refs, in whichever protocol version it speaks, and writes them down as `packed-refs`. */
import { open } from 'node:fs/promises';
import { formatBytes, MIB } from '../../../base/units.ts';
import { FLUSH, lineOf, type Packet, pktLine } from '../../../git/pkt-line.ts';
import { commandLines, type Listing, ListingParser } from '../../../git/refs.ts';
import { ask, type OriginLink } from '../transport.ts';
import { badAnswer } from './faults.ts';
import { SORTED_HEADER, UNSORTED_HEADER } from './packed-refs.ts';

/** About twenty million refs. */
const MAX_LISTING_BYTES = 2048 * MIB;

export async function saveListing(link: OriginLink, file: string, signal: AbortSignal): Promise<Listing> {
  const parser = new ListingParser();
  const handle = await open(file, 'w');
  let receivedBytes = 0;

  async function copy(answer: AsyncIterable<Packet[]>, translate: (line: string) => string): Promise<void> {
    for await (const packets of answer) {
      let text = '';
      for (const { kind, payload, raw } of packets) {
        receivedBytes += raw.length;
        if (kind === 'data') text += translate(lineOf(payload));
      }
      if (receivedBytes > MAX_LISTING_BYTES) throw badAnswer(`lists over ${formatBytes(MAX_LISTING_BYTES)} of refs`);
      await handle.appendFile(text, 'latin1');
    }
  }

  try {
    await handle.appendFile(SORTED_HEADER);
    await copy(ask(link, { version: 2, signal }), (line) => parser.advertised(line));
    if (parser.version === 2) {
      const knowsUnborn = parser.capabilities.some((line) => /^ls-refs=.*\bunborn\b/.test(line));
      const options = ['peel\n', 'symrefs\n', ...(knowsUnborn ? ['unborn\n'] : [])];
      const lines = [...commandLines('ls-refs', parser), ...options.map(pktLine), FLUSH];
      await copy(ask(link, { version: 2, lines, signal }), (line) => parser.listed(line));
    }
    if (!parser.sorted) await handle.write(UNSORTED_HEADER, 0);
    await handle.sync();
    return parser;
  } finally {
    await handle.close();
  }
}
