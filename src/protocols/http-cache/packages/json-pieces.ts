/**
 * Cuts a JSON object into its members, and one of those into its items, as it streams. Only the cuts are found here:
 * `JSON.parse` reads and checks each piece, at many times the speed of a streaming parser written in JavaScript.
 */
import { parseJson } from '../../../base/json.ts';
import { checkPieceSize, malformedIndex } from './index-text.ts';

export type JsonPiece =
  | { readonly kind: 'member'; readonly key: string; readonly value: unknown }
  /** The member that is cut up begins or ends. */
  | { readonly kind: 'open' | 'close'; readonly key: string; readonly bracket: string }
  /** An array's items have no key. */
  | { readonly kind: 'item'; readonly key: string | undefined; readonly value: unknown };

const [QUOTE, BACKSLASH, COMMA, OPEN_OBJECT, CLOSE_OBJECT, OPEN_ARRAY, CLOSE_ARRAY] = Buffer.from('"\\,{}[]');

/** Anything but an object counts as an empty one. */
export function fieldsOf(value: unknown): Record<string, unknown> {
  return typeof value === 'object' && value !== null ? (value as Record<string, unknown>) : {};
}

function check(holds: unknown): asserts holds {
  if (!holds) throw malformedIndex('a JSON object');
}

function memberIn(text: string): { key: string; value: unknown } {
  const [member] = Object.entries(fieldsOf(parseJson(`{${text}}`)));
  check(member);
  return { key: member[0], value: member[1] };
}

class Cutter {
  readonly #container: string;
  #place: 'before' | 'members' | 'items' | 'after-items' | 'after' = 'before';
  #itemsAreKeyed = false;
  /** No piece has come since the last opening bracket, so a closing one may. */
  #empty = true;
  /** Brackets that are open within the present piece. */
  #depth = 0;
  #inString = false;
  #escaped = false;
  #carried: Buffer[] = [];
  #carriedBytes = 0;

  constructor(container: string) {
    this.#container = container;
  }

  push(chunk: Buffer): JsonPiece[] {
    const pieces: JsonPiece[] = [];
    let start = 0;
    for (let at = 0; at < chunk.length; at++) {
      const byte = chunk[at];
      if (this.#inString) {
        this.#inString = this.#escaped || byte !== QUOTE;
        this.#escaped = !this.#escaped && byte === BACKSLASH;
        continue;
      }
      this.#inString = byte === QUOTE;
      const step =
        byte === OPEN_OBJECT || byte === OPEN_ARRAY ? 1 : byte === CLOSE_OBJECT || byte === CLOSE_ARRAY ? -1 : 0;
      if (step === 0 && byte !== COMMA) continue;
      if (this.#depth > 0 || !this.#cut(chunk.subarray(start, at), String.fromCharCode(byte as number), pieces)) {
        this.#depth += step;
        continue;
      }
      [this.#carried, this.#carriedBytes, start] = [[], 0, at + 1];
    }
    this.#carried.push(Buffer.from(chunk.subarray(start)));
    this.#carriedBytes += chunk.length - start;
    checkPieceSize(this.#carriedBytes);
    return pieces;
  }

  end(): void {
    check(this.#place === 'after' && Buffer.concat(this.#carried).toString().trim() === '');
  }

  /** `mark` is a bracket or a comma outside every piece's own brackets. False if it only opens a piece's value. */
  #cut(last: Buffer, mark: string, pieces: JsonPiece[]): boolean {
    const opens = mark === '{' || mark === '[';
    if (opens && this.#place === 'items') return false;
    const text = Buffer.concat([...this.#carried, last])
      .toString()
      .trim();
    const blank = text === '';
    const absent = blank && this.#empty && mark !== ',';
    switch (this.#place) {
      case 'before':
        check(blank && mark === '{');
        this.#place = 'members';
        return true;
      case 'items':
        check(mark === ',' || mark === (this.#itemsAreKeyed ? '}' : ']'));
        if (!absent) pieces.push(this.#itemIn(text));
        if (mark !== ',') pieces.push({ kind: 'close', key: this.#container, bracket: mark });
        this.#place = mark === ',' ? 'items' : 'after-items';
        break;
      case 'members':
      case 'after-items':
        if (opens) return this.#open(text, mark, pieces);
        check(mark !== ']' && (this.#place === 'members' || blank));
        if (this.#place === 'members' && !absent) pieces.push({ kind: 'member', ...memberIn(text) });
        this.#place = mark === ',' ? 'members' : 'after';
        break;
      case 'after':
        check(false);
    }
    this.#empty = false;
    return true;
  }

  #open(text: string, bracket: string, pieces: JsonPiece[]): boolean {
    check(this.#place === 'members' && text.endsWith(':'));
    if (memberIn(`${text}0`).key !== this.#container) return false;
    pieces.push({ kind: 'open', key: this.#container, bracket });
    [this.#place, this.#itemsAreKeyed, this.#empty] = ['items', bracket === '{', true];
    return true;
  }

  #itemIn(text: string): JsonPiece {
    if (this.#itemsAreKeyed) return { kind: 'item', ...memberIn(text) };
    const value = parseJson(text);
    check(value !== undefined);
    return { kind: 'item', key: undefined, value };
  }
}

/** `container` is the key of the member that is cut into items, if its value is an object or an array. */
export async function* jsonPieces(bytes: AsyncIterable<Buffer>, container: string): AsyncGenerator<JsonPiece> {
  const cutter = new Cutter(container);
  for await (const chunk of bytes) yield* cutter.push(chunk);
  cutter.end();
}

/** The same document, with the value that `change` gives for each member and item. `undefined` leaves one out. */
export async function* changedJson(
  pieces: AsyncIterable<JsonPiece>,
  change: (piece: JsonPiece & { kind: 'member' | 'item' }) => unknown,
): AsyncGenerator<string> {
  let separator = '';
  yield '{';
  for await (const piece of pieces) {
    const name = piece.key === undefined ? '' : `${JSON.stringify(piece.key)}:`;
    const text = 'bracket' in piece ? piece.bracket : JSON.stringify(change(piece));
    if (text === undefined) continue;
    yield piece.kind === 'close' ? text : separator + name + text;
    separator = piece.kind === 'open' ? '' : ',';
  }
  yield '}';
}
