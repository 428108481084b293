/** Refs, and the answers that list them: the advertisement (gitprotocol-pack) and `ls-refs` (gitprotocol-v2). */
import { isObjectId, type ObjectFormat } from './object-format.ts';
import { badAnswer, lineOf, PktLineDecoder, serverError } from './pkt-line.ts';
import { encodeLsRefs } from './requests.ts';
import type { ProtocolVersion, ServiceRequest } from './smart-http.ts';

/** Names have one character for each byte, so that they compare in the order in which git sorts them. */
export interface Ref {
  readonly name: string;
  readonly id: string;
  /** What an annotated tag leads to in the end. */
  readonly peeled?: string | undefined;
}

export interface Head {
  /** The branch that HEAD names, unless it is detached or the server does not say. */
  readonly target?: string | undefined;
  /** `undefined` while that branch has no commit. */
  readonly id?: string | undefined;
}

/** What a server says of itself, in its advertisement. */
export interface ServerTraits {
  readonly version: ProtocolVersion;
  readonly capabilities: readonly string[];
  readonly objectFormat: ObjectFormat;
}

export const BRANCH_PREFIX = 'refs/heads/';
export const TAG_PREFIX = 'refs/tags/';

export const PACKED_REFS = 'packed-refs';
export const SORTED_HEADER = '# pack-refs with: peeled fully-peeled sorted \n';
export const UNSORTED_HEADER: string = SORTED_HEADER.replace('sorted', '      ');

const MAX_CAPABILITIES = 1000;
const MAX_CAPABILITY_CHARACTERS = 256 * 1024;
/** The rules of git-check-ref-format. */
const BAD_NAME = /[^!-~\x80-\xff]|[~^:?*[\\]|\.\.|@\{|\/[/.]|\.lock(\/|$)|[/.]$/;

export function isRefName(name: string): boolean {
  return name.startsWith('refs/') && !BAD_NAME.test(name);
}

/** Whether `git clone` takes this ref. */
export function isBranchOrTag({ name }: Pick<Ref, 'name'>): boolean {
  return name.startsWith(BRANCH_PREFIX) || name.startsWith(TAG_PREFIX);
}

/** A ref as `packed-refs` holds it. */
export function packedRefLines({ id, name, peeled }: Ref): string {
  return `${id} ${name}\n${peeled ? `^${peeled}\n` : ''}`;
}

/**
 * Takes an advertisement in any pieces and, in version 2, the answer to `ls-refs` after it. It keeps no refs, so its
 * memory does not grow with them. As git does, it ignores a ref whose name is not valid. An `ERR` line throws.
 */
export class RefParser implements ServerTraits {
  version: ProtocolVersion = 0;
  capabilities: readonly string[] = [];
  objectFormat: ObjectFormat = 'sha1';
  head: Head = {};
  count = 0;
  sorted = true;
  /** The repository itself has a history that is cut off. Only version 0 says so. */
  shallow = false;
  readonly #decoder = new PktLineDecoder();
  #section: 'start' | 'banner' | 'v0-refs' | 'capabilities' | 'v2-refs' = 'start';
  #flushed = false;
  #lastName = '';
  #capabilityCharacters = 0;
  /** In version 0 a tag's peeled id is on the next line, so each ref waits for that. */
  #pending: Ref | undefined;

  /** With the traits of a version 2 server, it expects the answer to `ls-refs` and no advertisement. */
  constructor(known?: Pick<ServerTraits, 'objectFormat'> & Partial<ServerTraits>) {
    if (!known) return;
    this.version = 2;
    this.capabilities = known.capabilities ?? [];
    this.objectFormat = known.objectFormat;
    this.#section = 'v2-refs';
  }

  /** What has come so far is a whole answer. An empty list makes `fetch --prune` delete every ref, so this matters. */
  get whole(): boolean {
    return this.#flushed && this.#decoder.pending.length === 0;
  }

  /** The answer has shown itself to be git's own, and no login page or error. */
  get begun(): boolean {
    return this.#flushed || this.count > 0 || this.head.id !== undefined || this.capabilities.length > 0;
  }

  /** Gives the refs that this chunk completes, other than HEAD. */
  push(chunk: Buffer): Ref[] {
    const refs: Ref[] = [];
    for (const { kind, payload } of this.#decoder.decode(chunk)) {
      this.#flushed = kind === 'flush' && this.#section !== 'banner';
      if (kind === 'data') this.#readLine(lineOf(payload), refs);
      else if (kind === 'flush') this.#endSection(refs);
    }
    return refs;
  }

  /** Reads one answer to its end, and throws unless it is whole. */
  async *read(answer: AsyncIterable<Buffer> | Iterable<Buffer>): AsyncGenerator<Ref[]> {
    this.#flushed = false;
    for await (const chunk of answer) yield this.push(chunk);
    if (!this.whole) throw badAnswer('is cut short');
  }

  #endSection(refs: Ref[]): void {
    this.#release(refs);
    if (this.#section === 'banner') this.#section = 'start';
    else if (this.#section === 'capabilities') this.#section = 'v2-refs';
  }

  #readLine(line: string, refs: Ref[]): void {
    if (line.startsWith('ERR ')) throw serverError(line.slice('ERR '.length));
    if (this.#section === 'v2-refs') this.#readV2Ref(line, refs);
    else if (this.#section === 'capabilities') this.#readCapabilities([line], line);
    else if (this.#section === 'v0-refs') this.#readV0Ref(line, refs);
    else if (line.startsWith('# service=')) this.#section = 'banner';
    else if (line === 'version 2') [this.version, this.#section] = [2, 'capabilities'];
    else if (line !== 'version 1') {
      this.#section = 'v0-refs';
      this.#readV0Ref(line, refs);
    }
  }

  #readV2Ref(line: string, refs: Ref[]): void {
    const [id = '', name = '', ...attributes] = line.split(' ');
    const attribute = (key: string): string | undefined =>
      attributes.find((each) => each.startsWith(key))?.slice(key.length);
    if (name === 'HEAD') {
      this.#setHead({ target: attribute('symref-target:'), id: id === 'unborn' ? undefined : this.#checked(id) });
      return;
    }
    this.#hold(id, name);
    this.#release(refs, attribute('peeled:'));
  }

  #readV0Ref(line: string, refs: Ref[]): void {
    const [text = '', capabilities] = line.split('\0');
    if (capabilities) this.#readCapabilities(capabilities.split(' ').filter(Boolean), line);
    const [id = '', name = ''] = text.split(' ');
    const peels = name === `${this.#pending?.name}^{}`;
    this.#release(refs, peels ? id : undefined);
    if (id === 'shallow') this.shallow = true;
    else if (name === 'HEAD') this.#setHead({ ...this.head, id: this.#checked(id) });
    else if (!peels) this.#hold(id, name);
  }

  /** A part of a line keeps all of it in memory, so it is the lines that count. */
  #readCapabilities(texts: readonly string[], line: string): void {
    this.#capabilityCharacters += line.length;
    if (this.#capabilityCharacters > MAX_CAPABILITY_CHARACTERS) throw badAnswer('has over 256 KiB of capabilities');
    for (const text of texts) this.#readCapability(text);
  }

  #readCapability(text: string): void {
    if (this.capabilities.length === MAX_CAPABILITIES) throw badAnswer(`has over ${MAX_CAPABILITIES} capabilities`);
    this.capabilities = [...this.capabilities, text];
    if (text.startsWith('symref=HEAD:')) this.#setHead({ ...this.head, target: text.slice('symref=HEAD:'.length) });
    if (text === 'object-format=sha256') this.objectFormat = 'sha256';
  }

  #setHead({ target, id }: Head): void {
    this.head = { target: target !== undefined && isRefName(target) ? target : undefined, id };
  }

  #hold(id: string, name: string): void {
    this.#checked(id);
    if (!isRefName(name) || name === this.#lastName) return;
    this.sorted &&= this.#lastName < name;
    this.#lastName = name;
    this.count++;
    this.#pending = { id, name };
  }

  #release(refs: Ref[], peeled?: string): void {
    if (this.#pending)
      refs.push(peeled === undefined ? this.#pending : { ...this.#pending, peeled: this.#checked(peeled) });
    this.#pending = undefined;
  }

  #checked(id: string): string {
    if (isObjectId(id, this.objectFormat)) return id;
    throw badAnswer('has a line that is not a ref');
  }
}

export function offersUnborn({ capabilities }: Pick<ServerTraits, 'capabilities'>): boolean {
  return capabilities.some((line) => /^ls-refs=.*\bunborn\b/.test(line));
}

/** Sends a request, and gives the body of a successful answer. */
export type AskServer = (request: ServiceRequest) => AsyncIterable<Buffer>;

/**
 * Lists refs in whichever version the server speaks; version 0 knows no `prefixes`, and lists them all. `parser` is a
 * new one, and holds all else that the server said.
 */
export async function* discoverRefs(
  ask: AskServer,
  parser: RefParser,
  prefixes: readonly string[],
  version: ProtocolVersion = 2,
): AsyncGenerator<Ref[]> {
  if (parser.version === 0) yield* parser.read(ask({ version }));
  if (parser.version === 0) return;
  const body = encodeLsRefs({ objectFormat: parser.objectFormat, prefixes, unborn: offersUnborn(parser) });
  yield* parser.read(ask({ version: 2, body }));
}
