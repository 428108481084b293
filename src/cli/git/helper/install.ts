/** Puts downloaded packs into a repository. Git sees none of them until every byte of all of them is verified. */
import { randomUUID } from 'node:crypto';
import { mkdirSync, renameSync, rmSync } from 'node:fs';
import { type FileHandle, open } from 'node:fs/promises';
import { join } from 'node:path';
import { MIB } from '../../../base/units.ts';
import { TrailerChecksum } from '../../../git/checksum.ts';
import type { ObjectFormat } from '../../../git/object-format.ts';
import { damaged, type PartFile, type PartHeader, readHeader } from '../../../git/ready-pack-format.ts';
import { ByteReader } from './byte-reader.ts';

const WRITE_BYTES = MIB;
const FLUSH_BYTES = 16 * MIB;
const MAX_PARTS = 2;

/** Writes one batch while the next is received, and flushes as it goes, so that little is left for the last fsync. */
class FileWriter {
  readonly #file: FileHandle;
  readonly #fsync: boolean;
  #batch: Buffer[] = [];
  #batchBytes = 0;
  #unflushedBytes = 0;
  #writing: Promise<unknown> = Promise.resolve();
  #flushing: Promise<unknown> = Promise.resolve();
  #failure: unknown;

  constructor(file: FileHandle, fsync: boolean) {
    this.#file = file;
    this.#fsync = fsync;
  }

  async write(piece: Buffer): Promise<void> {
    this.#batch.push(piece);
    this.#batchBytes += piece.length;
    if (this.#batchBytes >= WRITE_BYTES) await this.#writeBatch();
  }

  async end(): Promise<void> {
    await this.#writeBatch();
    await this.#writing;
    await Promise.all([this.#flushing, this.#fsync && this.#file.datasync()]);
    if (this.#failure) throw this.#failure;
  }

  async #writeBatch(): Promise<void> {
    await this.#writing;
    if (this.#failure) throw this.#failure;
    const note = (error: unknown): void => {
      this.#failure ??= error;
    };
    if (this.#fsync && this.#unflushedBytes >= FLUSH_BYTES) {
      this.#unflushedBytes = 0;
      this.#flushing = this.#flushing.then(() => this.#file.datasync()).catch(note);
    }
    const sizeBytes = this.#batchBytes;
    this.#writing = this.#file
      .writev(this.#batch)
      .then(({ bytesWritten }) => bytesWritten < sizeBytes && note(new Error('the disk is full')), note);
    this.#unflushedBytes += sizeBytes;
    this.#batch = [];
    this.#batchBytes = 0;
  }
}

async function* endingQuietly(body: AsyncIterable<Buffer>): AsyncGenerator<Buffer> {
  try {
    yield* body;
  } catch {
    // Every size is known, so the reader reports the cut in its own words.
  }
}

async function readExactly(reader: ByteReader, sizeBytes: number): Promise<Buffer> {
  const bytes = await reader.read(sizeBytes);
  if (bytes.length < sizeBytes) throw damaged('was cut short');
  return bytes;
}

async function receiveFile(
  reader: ByteReader,
  expected: PartFile,
  format: ObjectFormat,
  writer: FileWriter,
): Promise<void> {
  const checksum = new TrailerChecksum(format);
  for (let left = expected.sizeBytes; left > 0; ) {
    const piece = await reader.some(left);
    if (piece.length === 0) throw damaged('was cut short');
    left -= piece.length;
    checksum.update(piece);
    await writer.write(piece);
  }
  if (checksum.verified() !== expected.checksum) throw damaged('does not match its checksum');
  await writer.end();
}

/** Gives the parts' headers, the base's last. If it throws, it has left nothing behind. */
export async function installParts(
  body: AsyncIterable<Buffer>,
  folder: string,
  format: ObjectFormat,
  fsync: boolean,
): Promise<PartHeader[]> {
  const chunks = endingQuietly(body);
  const reader = new ByteReader(chunks);
  const parts: PartHeader[] = [];
  const moves: [from: string, to: string][] = [];
  const removeUnfinished = (): void => {
    for (const [temporary] of moves) rmSync(temporary, { force: true });
  };
  process.once('exit', removeUnfinished);
  try {
    mkdirSync(folder, { recursive: true });
    do {
      if (parts.length === MAX_PARTS) throw damaged('has too many parts');
      const header = await readHeader((sizeBytes) => readExactly(reader, sizeBytes), format);
      parts.push(header);
      // Git finds a pack by its index, so that is moved last. `git gc` removes a `tmp_` file that a kill leaves.
      for (const [extension, expected] of Object.entries({ pack: header.pack, idx: header.index })) {
        const temporary = join(folder, `tmp_${extension}_${randomUUID()}`);
        moves.push([temporary, join(folder, `pack-${header.pack.checksum}.${extension}`)]);
        const file = await open(temporary, 'wx', 0o444);
        await receiveFile(reader, expected, format, new FileWriter(file, fsync)).finally(() => file.close());
      }
    } while (parts.at(-1)?.topUp);
    if ((await reader.some()).length > 0) throw damaged('has bytes after its end');
    for (const [temporary, final] of moves) renameSync(temporary, final);
    return parts;
  } finally {
    await chunks.return(undefined);
    process.off('exit', removeUnfinished);
    removeUnfinished();
  }
}
