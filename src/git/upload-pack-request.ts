/**
 * Reads the body of a `git-upload-pack` POST (gitprotocol-pack and gitprotocol-v2) into what decides its answer.
 *
 * A client accepts a wrong pack without complaint, so the rule is strict: a line is either known, and then is in the key
 * or known not to change the answer, or the whole request passes through uncached.
 */

import type { Sideband } from './fetch-answer.ts';
import { IdList } from './id-list.ts';
import { isObjectId, type ObjectFormat, objectFormatOf } from './object-format.ts';
import { lineOf, type Packet, PktLineDecoder } from './pkt-line.ts';
import type { ProtocolVersion } from './smart-http.ts';

export interface FetchRequest {
  readonly kind: 'fetch';
  readonly version: ProtocolVersion;
  /** Equal for requests that may have the same answer, tags aside. */
  readonly key: readonly string[];
  readonly objectFormat: ObjectFormat;
  readonly sideband: Sideband;
  readonly wants: IdList;
  readonly haves: IdList;
  readonly shallows: IdList;
  /** Arguments and capabilities by name. One that takes no value has an empty one. */
  readonly options: ReadonlyMap<string, string>;
}

export interface LsRefsRequest {
  readonly kind: 'ls-refs';
  readonly key: readonly string[];
  readonly objectFormat: ObjectFormat;
  /** `undefined` when there are too many to keep. */
  readonly prefixes: readonly string[] | undefined;
  readonly options: ReadonlyMap<string, string>;
}

export type UploadPackRequest = FetchRequest | LsRefsRequest | { readonly kind: 'bypass'; readonly reason: string };

const COMMON_FLAGS = ['thin-pack', 'ofs-delta', 'no-progress', 'include-tag', 'deepen-relative'];
const V2_FETCH_FLAGS = [...COMMON_FLAGS, 'sideband-all', 'done'];
const V2_LS_REFS_FLAGS = ['peel', 'symrefs', 'unborn'];
const V0_CAPABILITIES = [...COMMON_FLAGS, 'multi_ack', 'multi_ack_detailed', 'no-done', 'side-band', 'side-band-64k'];
/** These only say what the client could send, or who it is. */
const V0_IDLE_CAPABILITY =
  /^(shallow|deepen-since|deepen-not|allow-(tip|reachable)-sha1-in-want|(agent|session-id|symref)=.*|)$/;
/** Known, and uncacheable: the answer depends on the origin's refs at that moment, or means something opaque. */
const NAMED_BYPASSES = ['deepen-not', 'want-ref', 'packfile-uris', 'wait-for-done', 'server-option', 'promisor-remote'];
const BYPASSED_COMMANDS = ['object-info', 'bundle-uri'];
/** Beside its lists, a request has a dozen lines or so. Millions of tiny ones would only burn CPU. */
const MAX_OTHER_LINES = 100;
/** Git sends six for each name that it is asked to fetch, and whoever keeps them tries each on every ref. */
const MAX_KEPT_PREFIXES = 200;

/** What `--unshallow` asks for. Git reads a depth into 32 bits, so a larger one may mean this, or any other. */
export const INFINITE_DEPTH: number = 2 ** 31 - 1;

class Bypass extends Error {}

function bypassFor(name: string): Bypass {
  return new Bypass(NAMED_BYPASSES.includes(name) ? name : 'unknown-argument');
}

function splitOnce(text: string, separator: string): [string, string | undefined] {
  const at = text.indexOf(separator);
  return at < 0 ? [text, undefined] : [text.slice(0, at), text.slice(at + 1)];
}

export class UploadPackParser {
  readonly #version: ProtocolVersion;
  readonly #decoder = new PktLineDecoder();
  readonly #lists = { want: new IdList(), have: new IdList(), shallow: new IdList(), 'ref-prefix': new IdList() };
  readonly #options = new Map<string, string>();
  /** In v2 the capabilities come first; in v0, the wants. */
  #section: 'first' | 'second' | 'ended' = 'first';
  #command: string | undefined;
  #objectFormat: ObjectFormat | undefined;
  #packets = 0;
  #bypass: string | undefined;

  constructor(version: ProtocolVersion) {
    this.#version = version;
  }

  /** Nothing more can change the result. */
  get bypassed(): boolean {
    return this.#bypass !== undefined;
  }

  push(chunk: Buffer): void {
    if (this.#bypass) return;
    try {
      for (const packet of this.#decoder.decode(chunk)) this.#read(packet);
    } catch (error) {
      this.#bypass = error instanceof Bypass ? error.message : 'malformed-request';
    }
  }

  end(): UploadPackRequest {
    const bypass = (reason: string): UploadPackRequest => ({ kind: 'bypass', reason });
    const { want: wants, have: haves, shallow: shallows } = this.#lists;
    if (this.#bypass) return bypass(this.#bypass);
    if (this.#decoder.pending.length > 0) return bypass('malformed-request');
    // Git sends a lone flush before a chunked POST, to draw a 401 while it can still retry.
    if (this.#packets === 1 && this.#section !== 'first' && !this.#command) return bypass('probe');
    if (this.#version === 0 && this.#section === 'second' && haves.count === 0) return bypass('shallow-list');
    if (this.#section !== 'ended') return bypass('malformed-request');

    const objectFormat = this.#objectFormat ?? 'sha1';
    const key = [String(this.#version), objectFormat, this.#keyedOptions()];
    const options = this.#options;
    if (this.#command === 'ls-refs') {
      const list = this.#lists['ref-prefix'];
      const prefixes = list.count > MAX_KEPT_PREFIXES ? undefined : list.items?.map((item) => item.slice(':'.length));
      return { kind: 'ls-refs', key: [...key, list.digest('set')], objectFormat, prefixes, options };
    }
    if (wants.count === 0) return bypass('no-wants');
    // Acknowledgments follow the order of the haves, and only v2's `done` does without them.
    const havesAs = this.#version === 2 && this.#options.has('done') ? 'set' : 'sequence';
    key.push(wants.digest('set'), shallows.digest('set'), haves.digest(havesAs));
    const banded = this.#version === 2 || options.has('side-band') || options.has('side-band-64k');
    const sideband = options.has('sideband-all') ? 'all' : banded ? 'pack' : 'none';
    return { kind: 'fetch', version: this.#version, key, objectFormat, sideband, wants, haves, shallows, options };
  }

  /** Progress is never stored, and a pack can only be thin against something that the client has. */
  #keyedOptions(): string {
    const hasNothing = this.#lists.have.count + this.#lists.shallow.count === 0;
    const keyed = [...this.#options].filter(
      ([name]) => name !== 'no-progress' && !(name === 'thin-pack' && hasNothing),
    );
    return keyed
      .map(([name, value]) => `${name} ${value}`)
      .sort()
      .join('\n');
  }

  #read(packet: Packet): void {
    this.#packets++;
    if (this.#section === 'ended') throw new Bypass('trailing-bytes');
    const { want, have, shallow, 'ref-prefix': prefixes } = this.#lists;
    const listed = want.count + have.count + shallow.count + prefixes.count;
    if (this.#packets - listed > MAX_OTHER_LINES) throw new Bypass('malformed-request');
    if (packet.kind === 'data') {
      const line = lineOf(packet.payload);
      if (/[\0\n]/.test(line)) throw new Bypass('malformed-request');
      if (this.#version === 0) this.#readV0(line);
      else if (this.#section === 'first') this.#readCapability(line);
      else this.#readV2Argument(line);
    } else if (packet.kind === 'flush') {
      this.#section = this.#version === 0 && this.#section === 'first' ? 'second' : 'ended';
    } else if (packet.kind === 'delimiter' && this.#version === 2 && this.#section === 'first') {
      this.#section = 'second';
    } else {
      throw new Bypass('malformed-request');
    }
  }

  #readCapability(line: string): void {
    const [name, value = ''] = splitOnce(line, '=');
    if (name === 'command' && !this.#command) {
      if (value !== 'fetch' && value !== 'ls-refs')
        throw new Bypass(BYPASSED_COMMANDS.includes(value) ? value : 'unknown-command');
      this.#command = value;
    } else if (name === 'object-format' && !this.#objectFormat && (value === 'sha1' || value === 'sha256')) {
      this.#objectFormat = value;
    } else if (name !== 'agent' && name !== 'session-id') {
      throw bypassFor(name);
    }
  }

  #readV2Argument(line: string): void {
    const [name, value] = splitOnce(line, ' ');
    const flags = this.#command === 'fetch' ? V2_FETCH_FLAGS : V2_LS_REFS_FLAGS;
    if (!this.#command) throw new Bypass('malformed-request');
    if (value === undefined && flags.includes(name)) this.#options.set(name, '');
    else if (this.#command === 'fetch') this.#readFetchArgument(name, value ?? '');
    // An empty prefix matches every ref, so it must not look like no line at all.
    else if (name === 'ref-prefix' && value !== undefined) this.#lists[name].add(`:${value}`);
    else throw bypassFor(name);
  }

  #readV0(line: string): void {
    const [name, value = ''] = splitOnce(line, ' ');
    if (this.#section === 'second' && line === 'done') {
      this.#options.set('done', '');
      this.#section = 'ended';
    } else if ((name === 'have') !== (this.#section === 'second')) {
      throw new Bypass('malformed-request');
    } else if (name === 'want' && this.#packets === 1) {
      const [id = '', ...capabilities] = value.split(' ');
      this.#objectFormat = objectFormatOf(id);
      this.#readFetchArgument(name, id);
      for (const capability of capabilities) this.#readV0Capability(capability);
    } else {
      this.#readFetchArgument(name, value);
    }
  }

  #readV0Capability(capability: string): void {
    if (V0_CAPABILITIES.includes(capability)) this.#options.set(capability, '');
    // The server refuses a filter line unless this came first.
    else if (capability === 'filter') this.#options.set('may-filter', '');
    else if (capability !== `object-format=${this.#objectFormat}` && !V0_IDLE_CAPABILITY.test(capability)) {
      throw bypassFor(capability);
    }
  }

  #readFetchArgument(name: string, value: string): void {
    if (name === 'want' || name === 'have' || name === 'shallow') {
      if (!isObjectId(value, this.#objectFormat ?? 'sha1')) throw new Bypass('malformed-request');
      this.#lists[name].add(value);
      return;
    }
    if (name !== 'deepen' && name !== 'deepen-since' && name !== 'filter') throw bypassFor(name);
    // A sparse filter may name a ref, and inside `combine:` it may be percent-encoded.
    if (name === 'filter' && /sparse|%/.test(value)) throw new Bypass('sparse-filter');
    // Git reads these numbers in any base, and lets a later line win.
    if (this.#options.has(name) || (name !== 'filter' && !/^[1-9]\d{0,11}$/.test(value))) throw bypassFor(name);
    if (name === 'deepen' && Number(value) > INFINITE_DEPTH) throw bypassFor(name);
    this.#options.set(name, value);
  }
}

export function parseV2Fetch(body: Buffer): FetchRequest | undefined {
  const parser = new UploadPackParser(2);
  parser.push(body);
  const parsed = parser.end();
  return parsed.kind === 'fetch' ? parsed : undefined;
}
