/** A pack or an index on its way from the cache to the disk. */
import { closeSync, fdatasync, openSync, writeSync } from 'node:fs';
import { promisify } from 'node:util';
import { MIB } from '../../../base/units.ts';
import { TrailerChecksum } from '../../../git/checksum.ts';
import type { ObjectFormat } from '../../../git/object-format.ts';
import { PackGmac } from '../../../git/pack-gmac.ts';

const FLUSH_BYTES = 16 * MIB;

export interface FileCheck {
  update(data: Buffer): void;
  /** Call it once, at the file's end. */
  matches(): boolean;
}

/** An index has no GMAC, and nor has a pack that an earlier release stored. */
export function fileCheck(format: ObjectFormat, checksum: string, gmac: string | undefined): FileCheck {
  if (gmac === undefined) {
    const trailer = new TrailerChecksum(format);
    return { update: (data) => trailer.update(data), matches: () => trailer.verified() === checksum };
  }
  const sum = new PackGmac();
  return { update: (data) => sum.update(data), matches: () => sum.digest() === gmac };
}

/** It is flushed as it grows, so that little is left for the last fsync. */
export class IncomingFile {
  readonly fd: number;
  readonly #durable: boolean;
  #unflushedBytes = 0;
  #flushing: Promise<void> | undefined;
  #failure: unknown;

  constructor(path: string, durable: boolean) {
    this.fd = openSync(path, 'wx+', 0o444);
    this.#durable = durable;
  }

  /** It blocks, which costs less than handing each chunk to another thread, and is its own back-pressure. */
  write(bytes: Buffer, position: number): void {
    for (let done = 0; done < bytes.length; ) {
      done += writeSync(this.fd, bytes, done, bytes.length - done, position + done);
    }
    this.#unflushedBytes += bytes.length;
    if (this.#unflushedBytes >= FLUSH_BYTES)
      this.#flushing ??= this.#flush().finally(() => (this.#flushing = undefined));
  }

  /** All that was written is on the disk, if git's settings ask for that. */
  async sync(): Promise<void> {
    await Promise.all([this.#flushing, this.#flush()]);
    if (this.#failure) throw this.#failure;
  }

  async close(): Promise<void> {
    await this.#flushing;
    closeSync(this.fd);
  }

  /** The kernel reports a failed write only once, so it is kept for `sync`. */
  async #flush(): Promise<void> {
    this.#unflushedBytes = 0;
    if (!this.#durable) return;
    await promisify(fdatasync)(this.fd).catch((error) => {
      this.#failure ??= error;
    });
  }
}
