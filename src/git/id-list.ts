import { createHash, type Hash } from 'node:crypto';
import { sha256Hex } from '../base/hash.ts';

const MAX_KEPT_CHARACTERS = 1024 * 1024;

/**
 * The object ids or ref prefixes of one kind in a request. A long list is only hashed, in the order sent, so memory does
 * not grow with it. Equal requests still get equal digests; only reordered ones no longer do.
 */
export class IdList {
  /** Those that are not in `#overflow` yet. */
  #items: string[] = [];
  #overflow: Hash | undefined;
  #characters = 0;
  #count = 0;

  get count(): number {
    return this.#count;
  }

  /** `undefined` when there were too many to keep. */
  get items(): readonly string[] | undefined {
    return this.#overflow ? undefined : this.#items;
  }

  add(item: string): void {
    this.#count++;
    this.#characters += item.length + 1;
    this.#items.push(item);
    if (this.#characters <= MAX_KEPT_CHARACTERS) return;
    this.#overflow = (this.#overflow ?? createHash('sha256')).update(`${this.#items.join('\n')}\n`);
    this.#items = [];
    this.#characters = 0;
  }

  /** As a `set`, order and repeats make no difference. */
  digest(as: 'set' | 'sequence'): string {
    if (this.#overflow) return `long ${this.#overflow.copy().update(this.#items.join('\n')).digest('hex')}`;
    const text = (as === 'set' ? [...new Set(this.#items)].sort() : this.#items).join('\n');
    return text.length < 100 ? `=${text}` : sha256Hex(text);
  }
}
