import { appendFile, mkdir, readFile, rename, writeFile } from 'node:fs/promises';
import { dirname } from 'node:path';
import { LRUCache } from 'lru-cache';
import { KeyedLock } from '../../base/async.ts';
import { ignoreMissing } from '../../base/errors.ts';

const MAX_NOTES = 50_000;

interface Note {
  readonly value: string;
  readonly expiresAtMs: number;
}

const lineOf = (name: string, { value, expiresAtMs }: Note): string => `${name} ${value} ${expiresAtMs}\n`;

/**
 * The newest notes of one kind, which outlive a restart. Each is a line in a file: a name, a value and an expiry, none of
 * which holds a space. A note that the disk does not take still holds in memory, and a damaged line is skipped.
 */
export class Journal {
  readonly #file: string;
  readonly #keepMs: number;
  readonly #onFault: (error: unknown) => void;
  readonly #notes = new LRUCache<string, Note>({ max: MAX_NOTES });
  readonly #order = new KeyedLock();
  #appendedLines = 0;

  private constructor(file: string, keepMs: number, onFault: (error: unknown) => void) {
    this.#file = file;
    this.#keepMs = keepMs;
    this.#onFault = onFault;
  }

  static async open(file: string, keepMs: number, onFault: (error: unknown) => void): Promise<Journal> {
    const journal = new Journal(file, keepMs, onFault);
    const text = await readFile(file, 'latin1').catch(ignoreMissing);
    for (const [, name = '', value = '', expiresAtMs] of text?.matchAll(/^(\S+) (\S+) (\d+)$/gm) ?? []) {
      journal.#notes.set(name, { value, expiresAtMs: Number(expiresAtMs) });
    }
    if (text) await journal.#rewrite().catch(onFault);
    return journal;
  }

  get(name: string): string | undefined {
    const note = this.#notes.peek(name);
    return note && note.expiresAtMs > Date.now() ? note.value : undefined;
  }

  /** Newest first. */
  names(): string[] {
    return [...this.#notes.keys()].filter((name) => this.get(name) !== undefined);
  }

  /** Holds at once, and resolves when it is in the file. Never rejects. */
  set(name: string, value: string): Promise<void> {
    const note = { value, expiresAtMs: Math.ceil(Date.now() + this.#keepMs) };
    this.#notes.set(name, note);
    const save = async (): Promise<void> => {
      await mkdir(dirname(this.#file), { recursive: true, mode: 0o700 });
      await (++this.#appendedLines > MAX_NOTES ? this.#rewrite() : appendFile(this.#file, lineOf(name, note)));
    };
    return this.#order.run('file', save).catch(this.#onFault);
  }

  async #rewrite(): Promise<void> {
    const lines = this.names().map((name) => lineOf(name, this.#notes.peek(name) as Note));
    this.#appendedLines = 0;
    await writeFile(`${this.#file}.new`, lines.reverse().join(''));
    await rename(`${this.#file}.new`, this.#file);
  }
}
