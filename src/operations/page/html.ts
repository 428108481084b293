import { printable } from '../../base/text.ts';

/** Markup that is known to be safe. Only `html` makes it from anything that varies. */
export class Html {
  readonly markup: string;

  constructor(markup: string) {
    this.markup = markup;
  }
}

type Part = Html | string | number | false | readonly Part[];

function markupOf(part: Part): string {
  if (part === false) return '';
  if (part instanceof Html) return part.markup;
  if (typeof part === 'object') return part.map(markupOf).join('');
  return printable(String(part)).replace(/[&<>"']/g, (character) => `&#${character.charCodeAt(0)};`);
}

/** Every value is text, unless it came from this tag. Attributes must be quoted. */
export function html(literals: TemplateStringsArray, ...parts: Part[]): Html {
  return new Html(literals.map((literal, index) => literal + markupOf(parts[index] ?? false)).join(''));
}
