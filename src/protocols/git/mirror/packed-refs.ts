/**
 * A mirror keeps all its refs in one `packed-refs` file, which is replaced whole. That takes time in proportion to the
 * refs and no memory, where `git fetch` would make a file for each, and readers never see half an update.
 */
import { createReadStream } from 'node:fs';
import { codeOf } from '../../../base/errors.ts';
import type { Ref } from '../../../git/refs.ts';
import { corrupt } from './faults.ts';

/** A file's lines, a chunk of them at a time. */
export async function* linesOf(file: string, encoding: 'latin1' | 'utf8' = 'latin1'): AsyncGenerator<string[]> {
  let rest = '';
  for await (const text of createReadStream(file, { encoding })) {
    const lines = (rest + text).split('\n');
    rest = lines.pop() ?? '';
    yield lines;
  }
  if (rest !== '') throw corrupt('a list of refs is cut short');
}

/** In `latin1`, names compare in the order that git sorts them. */
export async function* readRefs(file: string, encoding: 'latin1' | 'utf8'): AsyncGenerator<Ref> {
  let pending: Ref | undefined;
  try {
    for await (const lines of linesOf(file, encoding)) {
      for (const line of lines) {
        if (line.startsWith('#')) continue;
        if (line.startsWith('^') && pending) {
          pending = { ...pending, peeled: line.slice(1) };
          continue;
        }
        if (pending) yield pending;
        const space = line.indexOf(' ');
        if (space !== 40 && space !== 64) throw corrupt('its refs cannot be read');
        pending = { id: line.slice(0, space), name: line.slice(space + 1) };
      }
    }
  } catch (error) {
    throw codeOf(error) === 'ENOENT' ? corrupt('its refs are missing') : error;
  }
  if (pending) yield pending;
}
