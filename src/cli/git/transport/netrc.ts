/** `~/.netrc`, as curl reads it for git. */
import { readFileSync } from 'node:fs';
import { homedir } from 'node:os';
import { join } from 'node:path';

export interface NetrcEntry {
  /** In lower case. A `default` entry has none. */
  machine?: string;
  login?: string;
  password?: string;
}

/** A macro runs to the next empty line. A `#` starts a comment only where a keyword is due, as passwords may have one. */
const ITEM = /#.*|macdef\s[\s\S]*?(?:\n\s*\n|$)|(machine|login|password|account)\s+(?:"((?:[^"\\]|\\.)*)"|(\S+))|\S+/gi;
const ESCAPES: Readonly<Record<string, string>> = { n: '\n', r: '\r', t: '\t' };

export function parseNetrc(text: string): NetrcEntry[] {
  const entries: NetrcEntry[] = [];
  for (const [item, word = '', quoted, bare = ''] of text.matchAll(ITEM)) {
    const value = quoted?.replace(/\\(.)/g, (_, letter: string) => ESCAPES[letter] ?? letter) ?? bare;
    const [keyword, entry] = [word.toLowerCase(), entries.at(-1)];
    if (item.toLowerCase() === 'default') entries.push({});
    else if (keyword === 'machine') entries.push({ machine: value.toLowerCase() });
    else if (entry && (keyword === 'login' || keyword === 'password')) entry[keyword] = value;
  }
  return entries;
}

/** Like curl, it passes over a file that it cannot read. */
export function readNetrc(env: NodeJS.ProcessEnv): NetrcEntry[] {
  return [env.NETRC ?? '', join(env.HOME ?? homedir(), '.netrc')].flatMap((file) => {
    try {
      return parseNetrc(readFileSync(file, 'utf8'));
    } catch {
      return [];
    }
  });
}
