const MAX_QUOTED_CHARACTERS = 2000;

/** Names come from users. They must not steer a terminal, or turn the text around them backwards. */
export function printable(text: string): string {
  return text.replace(/[\p{Cc}\p{Bidi_Control}]/gu, '\ufffd');
}

/** The start of a server's own words, as one line that is safe to show. */
export function quotable(words: string): string {
  return printable(words.slice(0, MAX_QUOTED_CHARACTERS).trim().replace(/\s+/g, ' '));
}

/** Reads no more of a body than `quotable` keeps. */
export async function quotedStart(body: AsyncIterable<Buffer> | Iterable<Buffer>): Promise<string> {
  let start = Buffer.alloc(0);
  for await (const chunk of body) {
    start = Buffer.concat([start, chunk]);
    if (start.length > MAX_QUOTED_CHARACTERS) break;
  }
  return quotable(start.toString());
}
