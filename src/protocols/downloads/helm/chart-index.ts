/**
 * `index.yaml`, which is `entries: { chart: [ { urls, digest }, … ] }`. The parser's tree of a large one would take
 * gigabytes, so each version is taken out of it as soon as it is whole. Rewriting changes the text of the URLs alone.
 */
import type { CST } from 'yaml';
import { MIB } from '../../../base/units.ts';
import {
  addFile,
  checkPieceSize,
  indexTooLarge,
  MAX_NESTING,
  malformedIndex,
  textPieces,
} from '../../http-cache/packages/index-text.ts';
import {
  absoluteLink,
  type IndexFormat,
  type ListedFile,
  strongestDigest,
} from '../../http-cache/packages/registry.ts';

interface ChartLink extends ListedFile {
  /** Where its text is in the index, in characters. */
  readonly start: number;
  readonly end: number;
}

type Token = CST.Token | null | undefined;

/** The parser's tree takes many times the room of its text. */
const MAX_VERSION_BYTES = 4 * MIB;
/** The parser looks back at this many of a collection's items. */
const ITEMS_IN_USE = 2;
const LONG_LINE_CHARACTERS = 200;

function itemsOf(token: Token): CST.CollectionItem[] {
  return token && 'items' in token ? token.items : [];
}

/** Until a list in brackets is closed, its items are held as keys. */
function elementOf(item: CST.CollectionItem): Token {
  return item.value ?? item.key;
}

/** The lexer misreads a line that is cut within its indentation, so only a long one is cut at all. */
async function* wholeLines(bytes: AsyncIterable<Buffer>): AsyncGenerator<string> {
  let rest = '';
  for await (const piece of textPieces(bytes)) {
    rest += piece;
    const end = rest.lastIndexOf('\n') + 1 || (rest.length > LONG_LINE_CHARACTERS ? rest.length : 0);
    if (end > 0) yield rest.slice(0, end);
    rest = rest.slice(end);
  }
  yield rest;
}

class ChartReader {
  readonly links: ChartLink[] = [];
  /** Where the last version began. */
  reached = 0;
  hasEntries = false;
  readonly #tokens: typeof CST;
  readonly #base: string;
  readonly #taken = new WeakSet<CST.Token>();

  constructor(tokens: typeof CST, base: string) {
    this.#tokens = tokens;
    this.#base = base;
  }

  /** `open` are the collections that the parser is still in, from the outermost. */
  take([root, entries, versions]: readonly Token[]): void {
    const [item] = itemsOf(root).filter(({ key }) => this.#text(key) === 'entries');
    this.hasEntries ||= item !== undefined;
    const inEntries = item !== undefined && !item.value && item === itemsOf(root).at(-1);
    for (const { value } of this.#finished(inEntries ? entries : item?.value)) this.#takeVersions(value);
    if (inEntries) this.#takeVersions(versions);
  }

  #finished(collection: Token): CST.CollectionItem[] {
    const items = itemsOf(collection);
    return [...items.splice(0, Math.max(0, items.length - ITEMS_IN_USE)), ...items];
  }

  #takeVersions(list: Token): void {
    for (const version of this.#finished(list).map(elementOf)) {
      if (!version || this.#taken.has(version)) continue;
      this.#taken.add(version);
      this.reached = Math.max(this.reached, version.offset);
      const field = (name: string): Token => itemsOf(version).find(({ key }) => this.#text(key) === name)?.value;
      const digest = strongestDigest({ sha256: this.#text(field('digest'))?.replace(/^sha256:/, '') });
      for (const token of itemsOf(field('urls')).map(elementOf)) {
        const scalar = this.#scalar(token);
        const url = absoluteLink(scalar?.value, this.#base);
        if (scalar && url) addFile(this.links, { url, digest, start: scalar.range[0], end: scalar.range[1] });
      }
    }
  }

  #scalar(token: Token): ReturnType<typeof CST.resolveAsScalar> {
    return this.#tokens.resolveAsScalar(token, true, () => {
      throw malformedIndex('YAML');
    });
  }

  #text(token: Token): string | undefined {
    return this.#scalar(token)?.value;
  }
}

export const chartIndexFormat: IndexFormat<ChartLink> = {
  async read({ bytes, url }) {
    const { CST: tokens, Parser } = await import('yaml');
    const parser = new Parser();
    const reader = new ChartReader(tokens, url);
    const feed = (text: string, more: boolean): void => {
      for (const token of parser.parse(text, more)) {
        if (token.type === 'error') throw malformedIndex('YAML');
        if (token.type === 'document') reader.take([token.value]);
      }
    };
    let read = 0;
    for await (const piece of wholeLines(bytes)) {
      feed(piece, true);
      if (parser.stack.length > MAX_NESTING) throw indexTooLarge(`is nested more than ${MAX_NESTING} deep`);
      reader.take(parser.stack.slice(1));
      read += piece.length;
      checkPieceSize(read - reader.reached, MAX_VERSION_BYTES);
    }
    feed('', false);
    if (!reader.hasEntries) throw malformedIndex("a chart repository's");
    return { files: reader.links.sort((left, right) => left.start - right.start) };
  },

  async *rewrite({ bytes }, links, view) {
    let [text, offset, next] = ['', 0, 0];
    const cutAt = (end: number): string => {
      const cut = text.slice(0, end - offset);
      [text, offset] = [text.slice(cut.length), offset + cut.length];
      return cut;
    };
    for await (const piece of textPieces(bytes)) {
      text += piece;
      for (let link = links[next]; link && link.end <= offset + text.length; link = links[++next]) {
        yield cutAt(link.start);
        // A URL that was folded onto a line of its own ends with that line's end.
        yield JSON.stringify(view.linkTo(link.url) ?? link.url) + cutAt(link.end).replace(/^.*\S/s, '');
      }
      yield cutAt(links[next]?.start ?? Infinity);
    }
  },
};
