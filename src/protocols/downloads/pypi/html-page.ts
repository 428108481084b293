/** A project's page as HTML (PEP 503). */
import type { Handler } from 'htmlparser2';
import { checkPieceSize, indexTooLarge, MAX_NESTING, textPieces } from '../../http-cache/packages/index-text.ts';
import {
  absoluteLink,
  type IndexFormat,
  type IndexSource,
  type ListedFile,
  publishedMsOf,
  strongestDigest,
} from '../../http-cache/packages/registry.ts';
import { addDistribution, fragmentOf, statedHashes } from './distributions.ts';

type Attributes = Record<string, string>;

interface PageHandler extends Partial<Pick<Handler, 'ontext' | 'onclosetag' | 'onprocessinginstruction'>> {
  /** `url` is where the tag leads, if it is a link. */
  onTag(name: string, attributes: Attributes, url: string | undefined): void;
}

function escaped(text: string): string {
  return text.replaceAll('&', '&amp;').replaceAll('<', '&lt;').replaceAll('>', '&gt;').replaceAll('"', '&quot;');
}

/** Yields after each piece of the page. */
async function* walk({ bytes, finalUrl }: IndexSource, handler: PageHandler): AsyncGenerator<void> {
  const { Parser } = await import('htmlparser2');
  let base: string | undefined;
  let depth = 0;
  let sinceTag = 0;
  const parser = new Parser({
    ...handler,
    onopentag(name, attributes) {
      if (++depth > MAX_NESTING) throw indexTooLarge(`is nested more than ${MAX_NESTING} deep`);
      sinceTag = 0;
      if (name === 'base') base ??= absoluteLink(attributes.href, finalUrl);
      handler.onTag(name, attributes, name === 'a' ? absoluteLink(attributes.href, base ?? finalUrl) : undefined);
    },
    onclosetag(name, implied) {
      depth--;
      handler.onclosetag?.(name, implied);
    },
  });
  for await (const piece of textPieces(bytes)) {
    sinceTag += piece.length;
    checkPieceSize(sinceTag);
    parser.write(piece);
    yield;
  }
  parser.end();
  yield;
}

export const htmlPageFormat: Required<IndexFormat> = {
  async read(source) {
    const files: ListedFile[] = [];
    const onTag: PageHandler['onTag'] = (_name, attributes, url) => {
      if (!url) return;
      const digest = strongestDigest(statedHashes(fragmentOf(attributes.href ?? '').slice(1)));
      const metadata = attributes['data-core-metadata'] ?? attributes['data-dist-info-metadata'];
      const file = { url, digest, publishedMs: publishedMsOf(attributes['data-upload-time']) };
      addDistribution(files, file, metadata === undefined ? undefined : statedHashes(metadata));
    };
    for await (const _ of walk(source, { onTag }));
    return { files };
  },

  /** The page is written anew from what the parser finds, less its comments. */
  async *rewrite(source, _files, { hidden, linkTo, prefix }) {
    const written: string[] = [];
    let hiding = false;
    const write = (text: string): void => void (hiding || written.push(text));
    const handler: PageHandler = {
      onTag(name, attributes, url) {
        if (name === 'a') hiding = url !== undefined && hidden.has(url);
        if (url && prefix) attributes.href = (linkTo(url) ?? url) + fragmentOf(attributes.href ?? '');
        write(
          `<${name}${Object.entries(attributes)
            .map(([key, value]) => ` ${key}="${escaped(value)}"`)
            .join('')}>`,
        );
      },
      onclosetag(name, implied) {
        if (!implied) write(`</${name}>`);
        if (name === 'a') hiding = false;
      },
      ontext: (text) => write(escaped(text)),
      onprocessinginstruction: (_name, text) => write(`<${text}>`),
    };
    for await (const _ of walk(source, handler)) yield written.splice(0).join('');
  },
};
