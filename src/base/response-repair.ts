/**
 * Curl, and so git, accepts answers that Node's HTTP parsers refuse, and those have no setting for most of them. This
 * rewrites such an answer on its way from the socket to the parser, as RFC 9112 tells a proxy to. It copies no body.
 *
 * A connection carries one request at a time, so the next bytes after one is sent begin its answer. They are a `head`,
 * perhaps several; then `chunks`, whose size lines are read; and then the `rest`. Whatever is ambiguous or too long is
 * left as it is, for the parser to refuse.
 */
import type { Readable } from 'node:stream';
import { MAX_RESPONSE_HEAD_BYTES, NO_BYTES, splitList } from './http.ts';
import { KIB } from './units.ts';

type Field = readonly [name: string, value: string];

interface RepairedHead {
  readonly text: string;
  readonly status: number;
  readonly chunked: boolean;
  readonly lengthBytes: number | undefined;
  /** Envoy would have refused it too. */
  readonly irregular: boolean;
}

const MAX_SIZE_LINE_BYTES = 4 * KIB;
const FIELD = /^([\w!#$%&'*+.^`|~-]+)([ \t]*):(.*)$/s;
const CONTROLS = /[^\t -~\x80-\xff]/g;
/** A proxy in front of the origin may have added its own copy, and the two must not be joined as a list. */
export const SINGLE_VALUED =
  /^(content-(type|range|disposition)|location|etag|last-modified|date|docker-content-digest)$/;

/** One `Content-Length` or one `Transfer-Encoding`, if those that were sent agree. */
function framingOf(status: number, lengths: readonly string[], codings: readonly string[]): Field[] {
  if (status < 200 || status === 204 || status === 304) return [];
  const applied = [...new Set(codings)].filter((coding) => coding !== 'identity');
  if (applied.length > 0) return [['transfer-encoding', applied.join(', ')]];
  return [...new Set(lengths)].map((length) => ['content-length', length]);
}

function repairHead(head: string): RepairedHead {
  const [statusLine = '', ...lines] = head.split(/\r?\n(?![ \t])/).filter(Boolean);
  const status = Number(statusLine.split(' ', 2)[1]);
  const fields: Field[] = [];
  const seen = new Set<string>();
  const framing = { 'content-length': [] as string[], 'transfer-encoding': [] as string[] };
  let irregular = false;
  for (const line of lines) {
    const [, sentName, space, sent = ''] = FIELD.exec(line.replace(/\r?\n[ \t]+/g, ' ')) ?? [];
    const [name, value] = [sentName?.toLowerCase(), sent.replace(CONTROLS, ' ')];
    irregular ||= space !== '' || value !== sent;
    if (name === 'content-length' || name === 'transfer-encoding') {
      framing[name].push(...splitList(value.toLowerCase()));
    } else if (name && !seen.has(`${name}:${value}`)) {
      if (SINGLE_VALUED.test(name)) seen.add(`${name}:${value}`);
      fields.push([name, value]);
    }
  }
  const { 'content-length': lengths, 'transfer-encoding': codings } = framing;
  const framed = framingOf(status, lengths, codings);
  irregular ||= lengths.length > 1 || codings.length > 1 || codings[0] === 'identity';
  irregular ||= status === 204 && (codings.length > 0 || Number(lengths[0]) > 0);
  const text = [statusLine, ...[...fields, ...framed].map((field) => field.join(':')), '', ''].join('\r\n');
  const lengthBytes = framed[0]?.[0] === 'content-length' ? Number(framed[0][1]) : undefined;
  return { text, status, chunked: framed[0]?.[1].endsWith('chunked') === true, lengthBytes, irregular };
}

export class ResponseRepair {
  readonly #onIrregular: () => void;
  #state: 'head' | 'chunks' | 'rest' = 'head';
  /** The start of a head or a size line. */
  #held = NO_BYTES;
  /** Of the current chunk, with its line end. */
  #leftBytes = 0;
  /** Of a body that states its length. */
  #missingBytes: number | undefined;

  constructor(onIrregular: () => void) {
    this.#onIrregular = onIrregular;
  }

  /** Gives the bytes for the parser. */
  push(chunk: Buffer): Buffer[] {
    const output: Buffer[] = [];
    let bytes = this.#held.length > 0 ? Buffer.concat([this.#held, chunk]) : chunk;
    this.#held = NO_BYTES;
    while (bytes.length > 0 && this.#state === 'head') bytes = this.#readHead(bytes, output);
    if (this.#state === 'chunks') bytes = this.#readChunks(bytes, output);
    if (this.#state === 'rest' && this.#missingBytes) this.#missingBytes -= bytes.length;
    return bytes.length > 0 ? [...output, bytes] : output;
  }

  /**
   * Gives the last bytes for the parser, when the server has closed. If undici has paused on a body's last byte, it takes
   * the close for a cut and drops what is unread. An empty line, which it skips, holds the close back until it resumes.
   */
  end(): Buffer[] {
    return this.#missingBytes === 0 ? [Buffer.from('\r\n')] : [];
  }

  /** Gives what follows the head. */
  #readHead(bytes: Buffer, output: Buffer[]): Buffer {
    const ends = [bytes.indexOf('\n\r\n'), bytes.indexOf('\n\n')].filter((at) => at >= 0);
    const at = Math.min(...ends);
    if (Math.min(at, bytes.length) > MAX_RESPONSE_HEAD_BYTES || !'HTTP/'.startsWith(bytes.toString('latin1', 0, 5))) {
      this.#state = 'rest';
      return bytes;
    }
    if (ends.length === 0) {
      this.#held = bytes;
      return NO_BYTES;
    }
    const end = bytes.indexOf('\n', at + 1) + 1;
    const { text, status, chunked, lengthBytes, irregular } = repairHead(bytes.toString('latin1', 0, end));
    if (irregular) this.#onIrregular();
    this.#missingBytes = lengthBytes || undefined;
    if (status !== 100) output.push(Buffer.from(text, 'latin1'));
    if (!(status < 200) || status === 101) this.#state = chunked ? 'chunks' : 'rest';
    return bytes.subarray(end);
  }

  /** Some servers pad a chunk's size with spaces. Gives what follows the last line that was changed. */
  #readChunks(bytes: Buffer, output: Buffer[]): Buffer {
    let [start, at] = [0, this.#leftBytes];
    while (at < bytes.length && this.#state === 'chunks') {
      const end = bytes.indexOf('\n', at) + 1;
      if (end === 0 && bytes.length - at < MAX_SIZE_LINE_BYTES) {
        [this.#held, this.#leftBytes] = [bytes.subarray(at), 0];
        return bytes.subarray(start, at);
      }
      const line = bytes.toString('latin1', at, Math.min(end, at + MAX_SIZE_LINE_BYTES));
      const [, size = '0', padding] = /^([0-9a-f]{1,12})([ \t]*)[;\r]/i.exec(line) ?? [];
      if (padding) {
        output.push(bytes.subarray(start, at), Buffer.from(`${size}\r\n`));
        start = end;
      }
      const sizeBytes = Number.parseInt(size, 16);
      if (sizeBytes === 0) this.#state = 'rest';
      at = end + sizeBytes + '\r\n'.length;
    }
    this.#leftBytes = at - bytes.length;
    return bytes.subarray(start);
  }
}

const repairs = new WeakMap<Readable, ResponseRepair>();

/** Call as each request is sent on `socket`. */
export function repairNextResponse(socket: Readable, onIrregular: () => void = () => {}): void {
  if (!repairs.has(socket)) {
    const push = socket.push.bind(socket);
    socket.push = (chunk: Buffer | null): boolean => {
      const repair = repairs.get(socket) as ResponseRepair;
      let wantsMore = true;
      for (const piece of chunk === null ? [...repair.end(), null] : repair.push(chunk)) wantsMore = push(piece);
      return wantsMore;
    };
  }
  repairs.set(socket, new ResponseRepair(onIrregular));
}
