/** Where a redirect leads. */
import type { ReplyHead } from './http.ts';

const REDIRECT_STATUSES = [301, 302, 303, 307, 308];

/** A header holds one character for each byte, which `URL` would encode as UTF-8 once more. */
function escaped(reference: string): string {
  return reference
    .replace(/^[ \t]+|[ \t]+$/g, '')
    .replace(/[^!-~]/g, (byte) => `%${byte.charCodeAt(0).toString(16).padStart(2, '0').toUpperCase()}`);
}

/** The URL in a header such as `Location`, for reading only. */
export function resolveReference(reference: string | undefined, base: string): URL | undefined {
  const text = reference === undefined ? undefined : escaped(reference);
  if (text === undefined || !URL.canParse(text, base)) return undefined;
  const url = new URL(text, base);
  // `URL` escapes a quote in the query, which would break a signature.
  const search = /^[^?#]*(\?[^#]+)/.exec(text)?.[1] ?? url.search;
  const href = url.href.replace(/^([^?#]*)\?[^#]+/, (_, start) => start + search);
  return Object.defineProperties(url, { search: { value: search }, href: { value: href } });
}

export function isRedirect({ status, headers }: ReplyHead): boolean {
  return REDIRECT_STATUSES.includes(status) && headers.location !== undefined;
}
