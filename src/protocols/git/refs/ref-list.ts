import { LRUCache } from 'lru-cache';
import { sha256Hex } from '../../../base/hash.ts';
import { KIB, MIB } from '../../../base/units.ts';
import { packedRefLines, type Ref } from '../../../git/refs.ts';

const BLOCK_CHARACTERS = 64 * KIB;
const MAX_SHARED_CHARACTERS = 16 * MIB;
const PACKED_REF = /^(\w+) (.+)\n(?:\^(\w+)\n)?/gm;

/**
 * The refs of a listing that is still coming. Jobs with a token each get the same listing many times at once, so it is
 * kept as blocks of text, and all lists share one copy of each block.
 */
export class RefList {
  static readonly #shared = new LRUCache<string, string>({
    maxSize: MAX_SHARED_CHARACTERS,
    sizeCalculation: (block) => block.length,
  });
  count = 0;
  characters = 0;
  readonly #blocks: string[] = [];
  #lines: string[] = [];
  #blockStart = 0;

  add(ref: Ref): void {
    const lines = packedRefLines(ref);
    this.#lines.push(lines);
    this.count++;
    this.characters += lines.length;
    if (this.characters - this.#blockStart < BLOCK_CHARACTERS) return;
    const text = this.#lines.join('');
    const digest = sha256Hex(text);
    const block = RefList.#shared.get(digest) ?? text;
    RefList.#shared.set(digest, block);
    this.#blocks.push(block);
    [this.#lines, this.#blockStart] = [[], this.characters];
  }

  *[Symbol.iterator](): Generator<Ref> {
    for (const block of [...this.#blocks, this.#lines.join('')]) {
      for (const [, id = '', name = '', peeled] of block.matchAll(PACKED_REF)) yield { id, name, peeled };
    }
  }
}
