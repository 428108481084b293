/** One stored file, as the disk tier remembers it. Everything else about an entry is read from the file. */
export interface IndexedFile {
  readonly sizeBytes: number;
  expiresAtMs: number;
  /** The file's modification time when this process wrote it or checked all of it; 0 if it has done neither. */
  checkedMtimeMs: number;
}

/** The stored files by relative path, least recently used first, and their total size. */
export class DiskIndex {
  /** Found by the start-up scan and not used since, so older than anything in `#used`. */
  readonly #found = new Map<string, IndexedFile>();
  readonly #used = new Map<string, IndexedFile>();
  readonly #oldestFound = new ListenerContext(this.#found);
  readonly #oldestUsed = new ListenerContext(this.#used);
  #sizeBytes = 0;

  get sizeBytes(): number {
    return this.#sizeBytes;
  }

  get count(): number {
    return this.#found.size + this.#used.size;
  }

  get(path: string): IndexedFile | undefined {
    return this.#used.get(path) ?? this.#found.get(path);
  }

  use(path: string, file: IndexedFile): void {
    this.remove(path);
    this.#used.set(path, file);
    this.#sizeBytes += file.sizeBytes;
  }

  /** Call in order of last use. */
  addFound(path: string, file: IndexedFile): void {
    if (this.get(path)) return;
    this.#found.set(path, file);
    this.#sizeBytes += file.sizeBytes;
  }

  remove(path: string): void {
    this.#sizeBytes -= this.get(path)?.sizeBytes ?? 0;
    if (!this.#used.delete(path)) this.#found.delete(path);
  }

  /** Removes the least recently used file, and gives its path. */
  takeOldest(): string | undefined {
    const path = this.#oldestFound.next() ?? this.#oldestUsed.next();
    if (path !== undefined) this.remove(path);
    return path;
  }

  /** Call it regularly. */
  expiredBy(nowMs: number): string[] {
    this.#oldestFound.rest();
    this.#oldestUsed.rest();
    const paths: string[] = [];
    for (const files of [this.#found, this.#used]) {
      files.forEach(({ expiresAtMs }, path) => void (expiresAtMs <= nowMs && paths.push(path)));
    }
    return paths;
  }
}

/**
 * The oldest key of a map, for a caller who deletes each key that it is given. A new iterator would first step over
 * every deleted slot, which at a million entries is a millisecond for each eviction.
 */
class ListenerContext {
  readonly #map: ReadonlyMap<string, unknown>;
  #keys: Iterator<string, undefined> | undefined;

  constructor(map: ReadonlyMap<string, unknown>) {
    this.#map = map;
  }

  next(): string | undefined {
    if (this.#map.size === 0) return undefined;
    this.#keys ??= this.#map.keys();
    return this.#keys.next().value;
  }

  /** An iterator that is not used keeps alive every table that the map has since outgrown. */
  rest(): void {
    this.#keys = undefined;
  }
}
