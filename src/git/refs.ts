/** Reads a server's list of refs. `cachew git restore` loads this too, so it imports nothing large. */

import { badAnswer, shallowOrigin } from '../protocols/git/mirror/faults.ts';
import { type Head, isRefName } from '../protocols/git/mirror/packed-refs.ts';
import { DELIMITER, pktLine } from './pkt-line.ts';
import type { ObjectFormat } from './smart-http.ts';

export interface Listing {
  readonly version: 0 | 2;
  readonly capabilities: readonly string[];
  readonly objectFormat: ObjectFormat;
  /** Its target has one character for each byte. */
  readonly head: Head;
  readonly refs: number;
}

const MAX_CAPABILITIES = 1000;
const OBJECT_ID = { sha1: /^[0-9a-f]{40}$/, sha256: /^[0-9a-f]{64}$/ };

/** The start of a v2 request. An origin that did not offer `object-format` would refuse it. */
export function commandLines(command: string, { objectFormat }: Pick<Listing, 'objectFormat'>): string[] {
  const format = objectFormat === 'sha1' ? [] : [pktLine(`object-format=${objectFormat}\n`)];
  return [pktLine(`command=${command}\n`), ...format, DELIMITER];
}

/** Turns the lines of an advertisement, and in v2 those of `ls-refs` after it, into the lines of `packed-refs`. */
export class ListingParser implements Listing {
  version: 0 | 2 = 0;
  readonly capabilities: string[] = [];
  objectFormat: ObjectFormat = 'sha1';
  head: Head = {};
  refs = 0;
  sorted = true;
  #lastName = '';
  #mayPeel = false;

  advertised(line: string): string {
    if (line === 'version 2') this.version = 2;
    else if (this.version === 2) this.#capability(line);
    else if (line.startsWith('shallow ')) throw shallowOrigin();
    else if (!line.startsWith('# service=') && line !== 'version 1') return this.#v0Ref(line);
    return '';
  }

  listed(line: string): string {
    const [id = '', name = '', ...attributes] = line.split(' ');
    const attribute = (key: string): string | undefined =>
      attributes.find((each) => each.startsWith(key))?.slice(key.length);
    if (name !== 'HEAD') {
      const peeled = attribute('peeled:');
      return this.#ref(id, name) + (peeled === undefined ? '' : this.#peeled(peeled));
    }
    this.#setHead({ target: attribute('symref-target:'), id: id === 'unborn' ? undefined : this.#checked(id) });
    return '';
  }

  #v0Ref(line: string): string {
    const [text = '', capabilities] = line.split('\0');
    for (const capability of capabilities?.split(' ') ?? []) this.#capability(capability);
    const [id = '', name = ''] = text.split(' ');
    if (name === 'HEAD') this.#setHead({ ...this.head, id: this.#checked(id) });
    return name === `${this.#lastName}^{}` ? this.#peeled(id) : this.#ref(id, name);
  }

  #capability(text: string): void {
    if (this.capabilities.push(text) > MAX_CAPABILITIES) throw badAnswer('has too many capabilities');
    if (text.startsWith('symref=HEAD:')) this.#setHead({ ...this.head, target: text.slice('symref=HEAD:'.length) });
    if (text === 'object-format=sha256') this.objectFormat = 'sha256';
  }

  #setHead({ target, id }: Head): void {
    this.head = { target: target !== undefined && isRefName(target) ? target : undefined, id };
  }

  /** Git ignores a ref whose name is not valid, and so does the mirror. */
  #ref(id: string, name: string): string {
    this.#checked(id);
    this.#mayPeel = isRefName(name) && name !== this.#lastName;
    if (!this.#mayPeel) return '';
    this.sorted &&= this.#lastName < name;
    this.#lastName = name;
    this.refs++;
    return `${id} ${name}\n`;
  }

  #peeled(id: string): string {
    const line = this.#mayPeel ? `^${this.#checked(id)}\n` : '';
    this.#mayPeel = false;
    return line;
  }

  #checked(id: string): string {
    if (OBJECT_ID[this.objectFormat].test(id)) return id;
    throw badAnswer(id === 'ERR' ? 'is an error' : 'has a line that is not a ref');
  }
}
