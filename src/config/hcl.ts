/** The part of HCL that a config needs: blocks, labels, strings, numbers, booleans, lists, maps and heredocs. */
import { type Environment, expandVariables, isForeignReference } from './variables.ts';

export type { Environment };

export type HclValue = string | number | boolean | HclValue[] | { [key: string]: HclValue };

export type HclItem =
  { readonly kind: 'attribute'; readonly name: string; readonly line: number; readonly value: HclValue } | HclBlock;

export interface HclBlock {
  readonly kind: 'block';
  readonly name: string;
  readonly line: number;
  readonly labels: readonly string[];
  readonly items: readonly HclItem[];
}

export class HclError extends Error {
  readonly line: number;

  constructor(line: number, message: string) {
    super(message);
    this.line = line;
  }
}

export const NOT_UTF8 = 'this is not UTF-8 text; save it as UTF-8';

const MAX_DEPTH = 32;
const BLANK = /(?:\s+|#[^\n]*|\/\/[^\n]*|\/\*[\s\S]*?\*\/)/y;
const NAME = /[A-Za-z_][\w-]*/y;
/** Three decimals may be thousands, as in 200.000. */
const NUMBER = /^-?\d+(?:\.(?!\d{3}$)\d+)?(?:[eE][+-]?\d+)?$/;
/** A number, or something else that starts as one, such as `5m`, `10 GB` or `200,000`. A key's own type then judges it. */
const NUMBER_LIKE = /-?\d(?:[\w.:+%-]|[,' \u00a0\u202f](?=\d)|\/(?![/*]))*(?: [A-Za-z]+(?=[ \t]*(?:$|[#}]|\/\/)))?/my;
const NUMBER_IN_LIST = /-?\d[\w.:+-]*/y;
const STRING_PIECE = /[^"\\\n]+|\\[^\n]/y;
/** They come along when text is copied from a page or a chat. */
const INVISIBLE = /[\u00ad\u200b\u2060\ufeff]/;
const HEREDOC_OPENING = /<<(-?)([A-Za-z_]\w*)[ \t]*\n/y;
const ESCAPES: Readonly<Record<string, string>> = { n: '\n', r: '\r', t: '\t', '"': '"', '\\': '\\' };

/** What people type from habit or paste from a document, by its first character. */
const ADVICE: readonly (readonly [RegExp, string])[] = [
  [/^[“”„‟‘’«»]/, 'use straight double quotes (") in place of curly ones'],
  [/^['`]/, 'text goes in double quotes'],
  [/^:/, 'write key = value, since this is HCL and not YAML or JSON'],
  [/^\$/, 'a variable goes in double quotes, as in "${NAME}"'],
  [/^[\u2010-\u2015\u2212]/, 'use a plain hyphen (-)'],
  [/^\uFFFD/, NOT_UTF8],
];

/** The attributes whose variables follow other rules. */
export interface SpecialAttributes {
  readonly mayBeUnset?: readonly string[];
  readonly verbatim?: readonly string[];
}

/** Parses a file, replacing the variables in its strings. Throws `HclError`. */
export function parseHcl(source: string, environment: Environment, special: SpecialAttributes = {}): HclItem[] {
  return new Parser(source.replace(/^\uFEFF/, '').replace(/\r\n?/g, '\n'), environment, special).file();
}

function codePointOf(character: string): string {
  return `U+${character.charCodeAt(0).toString(16).toUpperCase().padStart(4, '0')}`;
}

class Parser {
  readonly #source: string;
  readonly #environment: Environment;
  readonly #special: SpecialAttributes;
  #itemName = '';
  #position = 0;
  #line = 1;

  constructor(source: string, environment: Environment, special: SpecialAttributes) {
    this.#special = special;
    this.#source = source;
    this.#environment = environment;
  }

  file(): HclItem[] {
    const items = this.#items(0);
    if (this.#peek() !== '') this.#fail('this "}" closes nothing');
    return items;
  }

  #items(depth: number): HclItem[] {
    const items: HclItem[] = [];
    while (this.#peek() !== '' && this.#peek() !== '}') {
      items.push(this.#item(depth));
      if (!this.#skip(',')) this.#skip(';');
    }
    return items;
  }

  #item(depth: number): HclItem {
    const line = this.#line;
    const name = this.#take(NAME)?.[0] ?? this.#fail(`expected a name, found ${this.#found()}${this.#advice()}`);
    this.#itemName = name;
    if (this.#skip('=')) return { kind: 'attribute', name, line, value: this.#value(depth, NUMBER_LIKE) };
    const labels: string[] = [];
    while (!this.#skip('{')) {
      const sameLine = this.#line === line;
      const label = sameLine && (this.#peek() === '"' ? this.#string() : this.#take(NAME)?.[0]);
      if (typeof label !== 'string') throw new HclError(line, `expected "=" or "{" after ${name}${this.#advice()}`);
      labels.push(label);
    }
    const items = this.#items(this.#deeper(depth));
    if (!this.#skip('}')) throw new HclError(line, `the ${name} block is never closed`);
    return { kind: 'block', name, line, labels, items };
  }

  #value(depth: number, numberLike = NUMBER_IN_LIST): HclValue {
    if (this.#peek() === '"') return this.#string();
    if (this.#skip('[')) return this.#sequence(']', () => this.#value(this.#deeper(depth)));
    if (this.#skip('{')) return Object.fromEntries(this.#sequence('}', () => this.#pair(this.#deeper(depth))));
    const heredoc = this.#take(HEREDOC_OPENING);
    if (heredoc) return this.#heredoc(heredoc[2] ?? '', heredoc[1] === '-');
    const number = this.#take(numberLike)?.[0];
    if (number) return NUMBER.test(number) ? Number(number) : number;
    const advice = this.#advice();
    const word = this.#take(NAME)?.[0] ?? '';
    if (/^(true|false)$/i.test(word)) return word.toLowerCase() === 'true';
    if (/^(yes|no|on|off)$/i.test(word)) this.#fail('expected true or false, or text in double quotes');
    // The text is not repeated, since it may be a secret.
    return this.#fail(`expected a value${advice || '; text goes in double quotes, and a variable as "${NAME}"'}`);
  }

  #pair(depth: number): [string, HclValue] {
    const key = this.#peek() === '"' ? this.#string() : this.#take(NAME)?.[0];
    if (key === undefined || !(this.#skip('=') || this.#skip(':'))) this.#fail('expected key = value');
    return [key, this.#value(depth)];
  }

  #sequence<T>(closer: string, element: () => T): T[] {
    const line = this.#line;
    const elements: T[] = [];
    while (!this.#skip(closer)) {
      if (this.#peek() === '') throw new HclError(line, `the closing "${closer}" is missing`);
      elements.push(element());
      const separated = this.#skip(',') || closer === '}' || this.#peek() === closer;
      if (!separated) throw new HclError(line, `expected "," or "${closer}" in this list`);
    }
    return elements;
  }

  #string(): string {
    const start = ++this.#position;
    while (this.#take(STRING_PIECE));
    const written = this.#source.slice(start, this.#position);
    if (this.#source[this.#position++] !== '"') {
      this.#fail(`this string is never closed${/[“”]/.test(written) ? '; a curly quote does not close it' : ''}`);
    }
    if (written.includes('\uFFFD')) this.#fail(NOT_UTF8);
    const [invisible] = INVISIBLE.exec(written) ?? [];
    if (invisible) this.#fail(`this string has the invisible character ${codePointOf(invisible)}; type it again`);
    if (isForeignReference(written))
      this.#fail('this placeholder was never filled in; a variable is written "${NAME}"');
    const text = written.replace(/\\(?:u([0-9a-fA-F]{4})|(.))/g, (_, code: string | undefined, letter: string) =>
      code
        ? String.fromCharCode(Number.parseInt(code, 16))
        : (ESCAPES[letter] ?? this.#fail(`\\${letter} is no escape; write \\\\ for a backslash`)),
    );
    return this.#expand(text, this.#line);
  }

  #heredoc(marker: string, dedent: boolean): string {
    const firstLine = this.#line;
    const body = this.#take(new RegExp(`([\\s\\S]*?)^[ \\t]*${marker}[ \\t]*$`, 'my'))?.[1];
    if (body === undefined) throw new HclError(firstLine - 1, `no line ends this heredoc with ${marker}`);
    if (/^(?!\s*#).*\uFFFD/m.test(body)) throw new HclError(firstLine - 1, NOT_UTF8);
    const lines = body.split('\n');
    const indent = dedent
      ? lines.filter((line) => line.trim()).reduce((least, line) => Math.min(least, line.search(/\S/)), body.length)
      : 0;
    return lines.map((line, index) => this.#expand(line.slice(indent), firstLine + index)).join('\n');
  }

  #expand(text: string, line: number): string {
    return expandVariables(text, {
      environment: this.#environment,
      mayBeUnset: this.#special.mayBeUnset?.includes(this.#itemName) ?? false,
      verbatim: this.#special.verbatim?.includes(this.#itemName) ?? false,
      fail(message) {
        throw new HclError(line, message);
      },
    });
  }

  #deeper(depth: number): number {
    return depth < MAX_DEPTH ? depth + 1 : this.#fail(`nested more than ${MAX_DEPTH} deep`);
  }

  #take(pattern: RegExp): RegExpExecArray | undefined {
    pattern.lastIndex = this.#position;
    const match = pattern.exec(this.#source);
    if (!match) return undefined;
    this.#position += match[0].length;
    this.#line += match[0].split('\n').length - 1;
    return match;
  }

  /** The next character that is neither blank nor part of a comment. */
  #peek(): string {
    while (this.#take(BLANK));
    if (this.#source.startsWith('/*', this.#position)) this.#fail('this comment is never closed');
    return this.#source[this.#position] ?? '';
  }

  #skip(character: string): boolean {
    const found = this.#peek() === character;
    if (found) this.#position++;
    return found;
  }

  #found(): string {
    const character = this.#peek();
    return /[!-~]/.test(character) ? JSON.stringify(character) : codePointOf(character);
  }

  #advice(): string {
    const [, advice] = ADVICE.find(([start]) => start.test(this.#peek())) ?? [];
    return advice ? `; ${advice}` : '';
  }

  #fail(message: string): never {
    throw new HclError(this.#line, message);
  }
}
