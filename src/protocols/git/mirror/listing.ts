/** Writes down the refs that a mirror is to have, as `packed-refs`. */
import { open } from 'node:fs/promises';
import { formatBytes, MIB } from '../../../base/units.ts';
import { badAnswer } from '../../../git/pkt-line.ts';
import {
  discoverRefs,
  type Head,
  packedRefLines,
  type Ref,
  RefParser,
  type ServerTraits,
  SORTED_HEADER,
  UNSORTED_HEADER,
} from '../../../git/refs.ts';
import { covers, type Listing } from '../refs/listing.ts';
import { askThrough, type GitTransport } from '../transport.ts';
import { shallowOrigin } from './faults.ts';
import { readRefs } from './packed-refs.ts';

export interface SavedRefs {
  readonly server: ServerTraits;
  readonly head: Head;
  readonly count: number;
}

/** About twenty million refs. */
const MAX_LISTING_BYTES = 2048 * MIB;
const REFS_PER_WRITE = 10_000;

async function writeRefs(file: string, batches: AsyncIterable<readonly Ref[]>): Promise<number> {
  const handle = await open(file, 'w');
  let [count, sizeBytes, sorted, lastName] = [0, 0, true, ''];
  try {
    await handle.appendFile(SORTED_HEADER);
    for await (const refs of batches) {
      for (const { name } of refs) [sorted, lastName] = [sorted && lastName < name, name];
      const text = refs.map(packedRefLines).join('');
      count += refs.length;
      sizeBytes += text.length;
      if (sizeBytes > MAX_LISTING_BYTES) throw badAnswer(`lists over ${formatBytes(MAX_LISTING_BYTES)} of refs`);
      await handle.appendFile(text, 'latin1');
    }
    if (!sorted) await handle.write(UNSORTED_HEADER, 0);
    await handle.sync();
    return count;
  } finally {
    await handle.close();
  }
}

/** Asks the origin for all its refs, in whichever protocol version it speaks. A `known` server is not asked which. */
export async function saveAllRefs(
  transport: GitTransport,
  known: ServerTraits | undefined,
  file: string,
  signal: AbortSignal,
): Promise<SavedRefs> {
  const parser = new RefParser(known);
  const count = await writeRefs(file, discoverRefs(askThrough(transport, signal), parser, []));
  if (parser.shallow) throw shallowOrigin();
  return { server: parser, head: parser.head, count };
}

/** Takes what a caller's listing covers from that listing, and leaves the mirror's other refs as they are. */
export async function saveMergedRefs(
  listing: Listing,
  oldFile: string,
  oldHead: Head,
  file: string,
): Promise<SavedRefs> {
  const listed = [...(listing.refs?.values() ?? [])].sort((left, right) => (left.name < right.name ? 1 : -1));
  async function* merged(): AsyncGenerator<Ref[]> {
    const batch: Ref[] = [];
    for await (const old of readRefs(oldFile, 'latin1')) {
      if (covers(listing, old.name) || listing.refs?.has(old.name)) continue;
      for (let next = listed.at(-1); next && next.name < old.name; next = listed.at(-1))
        batch.push(listed.pop() as Ref);
      if (batch.push(old) >= REFS_PER_WRITE) yield batch.splice(0);
    }
    yield batch.concat(listed.reverse());
  }
  const head = covers(listing, 'HEAD') ? listing.head : oldHead;
  return { server: listing.server, head, count: await writeRefs(file, merged()) };
}
