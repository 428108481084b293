/** Makes a mirror equal to its origin: the objects first, and then all the refs at once. */
import { appendFile, mkdir, rename, rm } from 'node:fs/promises';
import type { RepositorySettings } from '../../../config/blocks/git.ts';
import { badAnswer } from '../../../git/pkt-line.ts';
import { isBranchOrTag, PACKED_REFS } from '../../../git/refs.ts';
import type { Listing } from '../refs/listing.ts';
import type { GitTransport } from '../transport.ts';
import type { BareRepository } from './bare-repository.ts';
import { corrupt, isLasting } from './faults.ts';
import { fetchPack, STAGING, tooLarge } from './incoming-pack.ts';
import { type SavedRefs, saveAllRefs, saveMergedRefs } from './listing.ts';
import type { ObjectLookup } from './object-lookup.ts';
import { linesOf, readRefs } from './packed-refs.ts';
import type { MirrorRecord } from './record.ts';

/** `git http-backend` takes a request of up to 10 MiB, and a want is 50 or 74 bytes. */
const MAX_WANTS_PER_PACK = 100_000;
/** Of each kind: tips that have moved, branches and tags, and what an earlier pack of this sync brought. */
const MAX_HAVES = 2000;
/** After a force push the origin may have forgotten the old tip, and still know the commits below it. */
const ANCESTOR_HAVES = 256;
const IDS_PER_WRITE = 10_000;

export interface SyncOptions {
  readonly repository: BareRepository;
  readonly lookup: ObjectLookup;
  readonly transport: GitTransport;
  readonly settings: RepositorySettings;
  readonly limitBytes: number;
  /** What the mirror was made from last time, if it exists. */
  readonly before: Pick<MirrorRecord, 'objectFormat' | 'head'> | undefined;
  /** Used instead of asking the origin for its refs. */
  readonly listing: Listing | undefined;
}

interface Changes {
  changed: boolean;
  /** Old ids of the refs that have moved or gone. */
  readonly moved: Set<string>;
  readonly unmoved: Set<string>;
}

/** Walks two lists of refs side by side, and appends each new id to a file. Out of order, it only finds too many. */
async function compareRefs(oldFile: string, newFile: string, idsFile: string): Promise<Changes> {
  const changes: Changes = { changed: false, moved: new Set(), unmoved: new Set() };
  const oldRefs = readRefs(oldFile, 'latin1');
  const noteMoved = (id: string): void => {
    changes.changed = true;
    if (changes.moved.size < MAX_HAVES) changes.moved.add(id);
  };
  let ids: string[] = [];
  try {
    let old = await oldRefs.next();
    for await (const { name, id } of readRefs(newFile, 'latin1')) {
      while (!old.done && (old.value.name < name || (old.value.name === name && old.value.id !== id))) {
        noteMoved(old.value.id);
        old = await oldRefs.next();
      }
      if (!old.done && old.value.name === name) {
        if (changes.unmoved.size < MAX_HAVES && isBranchOrTag({ name })) changes.unmoved.add(id);
        old = await oldRefs.next();
        continue;
      }
      changes.changed = true;
      if (ids.push(`${id}\n`) < IDS_PER_WRITE) continue;
      await appendFile(idsFile, ids.join(''));
      ids = [];
    }
    for (; !old.done; old = await oldRefs.next()) noteMoved(old.value.id);
  } finally {
    await oldRefs.return(undefined);
  }
  await appendFile(idsFile, ids.join(''));
  return changes;
}

async function havesFor({ repository, lookup, before }: SyncOptions, { moved, unmoved }: Changes): Promise<string[]> {
  const tips = [...(before?.head.id ? [before.head.id] : []), ...moved, ...unmoved];
  if ((await lookup.missing(tips)).length > 0) throw corrupt('an object that a ref names is missing');
  if (moved.size === 0) return [...new Set(tips)];
  const input = [...moved].map((id) => `${id}\n`).join('');
  const ancestors = await repository.run(['rev-list', `--max-count=${ANCESTOR_HAVES}`, '--stdin'], { input });
  return [...new Set([...tips, ...ancestors.split('\n').filter(Boolean)])];
}

/** Batches of the listed ids that the mirror lacks. Each is worked out only once the one before it has been fetched. */
async function* missingBatches(lookup: ObjectLookup, idsFile: string): AsyncGenerator<string[]> {
  const batch = new Set<string>();
  for await (const ids of linesOf(idsFile)) {
    for (const id of await lookup.missing([...new Set(ids)].filter((each) => !batch.has(each)))) batch.add(id);
    if (batch.size < MAX_WANTS_PER_PACK) continue;
    yield [...batch];
    batch.clear();
  }
  if (batch.size > 0) yield [...batch];
}

function retryable(error: unknown): false {
  if (isLasting(error)) throw error;
  return false;
}

export async function sync(options: SyncOptions): Promise<{ saved: SavedRefs; changed: boolean }> {
  const { repository, lookup, transport, settings, before, limitBytes, listing } = options;
  const staging = repository.path(STAGING);
  const [refsFile, idsFile] = [repository.path(STAGING, PACKED_REFS), repository.path(STAGING, 'new-ids')];
  await rm(staging, { recursive: true, force: true });
  await mkdir(staging, { recursive: true });
  try {
    const saved =
      listing && before
        ? await saveMergedRefs(listing, repository.path(PACKED_REFS), before.head, refsFile)
        : await saveAllRefs(transport, transport.server, refsFile, repository.signal);
    const { head, server } = saved;
    const { objectFormat } = server;
    if (!before) await repository.create(objectFormat);
    else if (before.objectFormat !== objectFormat) throw corrupt('the origin now uses another hash function');

    await appendFile(idsFile, head.id ? `${head.id}\n` : '');
    const changes = await compareRefs(repository.path(PACKED_REFS), refsFile, idsFile);
    const haves = await havesFor(options, changes);
    let justFetched: string[] = [];
    for await (const wants of missingBatches(lookup, idsFile)) {
      const roomBytes = limitBytes - (await repository.stats()).sizeBytes;
      const incoming = { transport, server, wants, haves: [...haves, ...justFetched], settings, roomBytes };
      const { packTransport } = transport;
      // The operator's login may not open this repository, which the caller's does.
      const fetched =
        packTransport &&
        (await fetchPack(repository, { ...incoming, transport: packTransport }).then(() => true, retryable));
      if (!fetched) await fetchPack(repository, incoming);
      if ((await lookup.missing(wants)).length > 0) throw badAnswer('lacks an object that was asked for');
      const step = Math.ceil(wants.length / MAX_HAVES);
      justFetched = wants.filter((_, index) => index % step === 0 || index === wants.length - 1);
    }

    await rename(refsFile, repository.path(PACKED_REFS));
    const headMoved = head.id !== before?.head.id || head.target !== before?.head.target;
    if (headMoved) await repository.setHead(head);
    await rm(idsFile);
    const { sizeBytes } = await repository.stats();
    if (sizeBytes > limitBytes) throw tooLarge(sizeBytes);
    return { saved, changed: changes.changed || headMoved };
  } finally {
    await rm(staging, { recursive: true, force: true });
  }
}
