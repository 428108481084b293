/** Puts downloaded packs into a repository. Git sees none of them until every byte of all of them is verified. */
import { randomUUID } from 'node:crypto';
import { mkdirSync, renameSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import type { ObjectFormat } from '../../../git/object-format.ts';
import {
  damaged,
  HEADER_START_BYTES,
  headerBytesAfter,
  type PartFile,
  type PartHeader,
  parseHeader,
} from '../../../git/ready-pack-format.ts';
import { fileCheck, IncomingFile } from '../transport/pack-file.ts';

const MAX_PARTS = 2;

/** Hands `take` the body until that has had enough, or the body ends or breaks. A chunk's buffer may be reused. */
export type PackDownload = (take: (chunk: Buffer) => 'more' | 'enough') => Promise<void>;

/** The next bytes of an answer, and where they go. */
interface Section {
  readonly sizeBytes: number;
  readonly take: (piece: Buffer, offset: number) => void;
}

interface Arrival {
  readonly file: IncomingFile;
  readonly temporary: string;
  readonly final: string;
}

function* inMemory(sizeBytes: number): Generator<Section, Buffer> {
  const bytes = Buffer.alloc(sizeBytes);
  yield { sizeBytes, take: (piece, offset) => void piece.copy(bytes, offset) };
  return bytes;
}

function* intoFile(file: IncomingFile, expected: PartFile, format: ObjectFormat): Generator<Section> {
  const check = fileCheck(format, expected.checksum, expected.gmac);
  const take = (piece: Buffer, offset: number): void => {
    check.update(piece);
    file.write(piece, offset);
  };
  yield { sizeBytes: expected.sizeBytes, take };
  if (!check.matches()) throw damaged('does not match its checksum');
}

function* sectionsOf(format: ObjectFormat, create: (name: string) => IncomingFile): Generator<Section, PartHeader[]> {
  const parts: PartHeader[] = [];
  do {
    if (parts.length === MAX_PARTS) throw damaged('has too many parts');
    const start = yield* inMemory(HEADER_START_BYTES);
    const header = parseHeader(start, yield* inMemory(headerBytesAfter(start)), format);
    parts.push(header);
    // Git finds a pack by its index, so that comes last.
    yield* intoFile(create(`pack-${header.pack.checksum}.pack`), header.pack, format);
    yield* intoFile(create(`pack-${header.pack.checksum}.idx`), header.index, format);
  } while (parts.at(-1)?.topUp);
  return parts;
}

async function receive<T>(download: PackDownload, sections: Generator<Section, T>): Promise<T> {
  let section = sections.next();
  let offset = 0;
  let failure: unknown;
  const share = (chunk: Buffer): void => {
    for (let rest = chunk; rest.length > 0; ) {
      if (section.done) throw damaged('has bytes after its end');
      const piece = rest.subarray(0, section.value.sizeBytes - offset);
      section.value.take(piece, offset);
      rest = rest.subarray(piece.length);
      offset += piece.length;
      if (offset === section.value.sizeBytes) [section, offset] = [sections.next(), 0];
    }
  };
  await download((chunk) => {
    try {
      share(chunk);
    } catch (error) {
      failure ??= error;
    }
    return failure ? 'enough' : 'more';
  });
  if (failure) throw failure;
  if (!section.done) throw damaged('was cut short');
  return section.value;
}

/** Gives the parts' headers, the base's last. If it throws, it has left nothing behind. */
export async function installParts(
  download: PackDownload,
  folder: string,
  format: ObjectFormat,
  durable: boolean,
): Promise<PartHeader[]> {
  const arrivals: Arrival[] = [];
  const create = (name: string): IncomingFile => {
    // `git gc` removes a `tmp_` file that a kill leaves.
    const temporary = join(folder, `tmp_pack_${randomUUID()}`);
    const file = new IncomingFile(temporary, durable);
    arrivals.push({ file, temporary, final: join(folder, name) });
    return file;
  };
  const removeUnfinished = (): void => {
    for (const { temporary } of arrivals) rmSync(temporary, { force: true });
  };
  process.once('exit', removeUnfinished);
  try {
    mkdirSync(folder, { recursive: true });
    const parts = await receive(download, sectionsOf(format, create));
    await Promise.all(arrivals.map(({ file }) => file.sync()));
    for (const { temporary, final } of arrivals) renameSync(temporary, final);
    return parts;
  } finally {
    process.off('exit', removeUnfinished);
    removeUnfinished();
    await Promise.all(arrivals.map(({ file }) => file.close()));
  }
}
