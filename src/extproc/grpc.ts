/**
 * The server's side of gRPC (grpc/doc/PROTOCOL-HTTP2.md) on Node's HTTP/2: framed messages in, one answer to each, and
 * a status. Envoy opens a call for every HTTP request, and grpc-js made a small hit about a tenth dearer.
 * Nothing that Envoy or a health probe needs is left out: neither compresses, and each enforces its own deadlines.
 */
import type { IncomingHttpHeaders, ServerHttp2Stream } from 'node:http2';
import { messageOf } from '../base/errors.ts';
import { NO_BYTES } from '../base/http.ts';
import { MIB } from '../base/units.ts';

/** A recorded chunk is at most what Envoy buffers, which is 1 MiB unless an operator has raised it. */
const MAX_MESSAGE_BYTES = 32 * MIB;
/** A flag for compression, and the message's length. */
const PREFIX_BYTES = 5;
const MAX_STATUS_TEXT_LENGTH = 500;
const CONTENT_TYPE = 'application/grpc';
const STATUS = { ok: 0, resourceExhausted: 8, unimplemented: 12, internal: 13 } as const;
/** Node adds any of these that is missing to a copy, which is slow. */
const RESPOND_OPTIONS = { endStream: false, waitForTrailers: true, sendDate: false };

export interface GrpcAnswer {
  readonly message: Uint8Array;
  /** `abandon` is for a caller that will reset the stream now, so that a status would be one more write for nothing. */
  readonly next: 'listen' | 'end' | 'abandon';
}

/** One call's handler. It gets one message at a time, and is then closed once, when no `receive` is under way. */
export interface GrpcHandler {
  receive(message: Buffer): GrpcAnswer | Promise<GrpcAnswer>;
  /** `error` is what `receive` threw, or what was wrong with a message. */
  close?(error?: unknown): void;
}

/** By path, such as `/grpc.health.v1.Health/Check`. */
export type GrpcMethods = ReadonlyMap<string, () => GrpcHandler>;

class StatusError extends Error {
  readonly status: number;

  constructor(status: number, message: string) {
    super(message);
    this.status = status;
  }
}

export function framed(message: Uint8Array): Buffer {
  const frame = Buffer.allocUnsafe(PREFIX_BYTES + message.length);
  frame[0] = 0;
  frame.writeUInt32BE(message.length, 1);
  frame.set(message, PREFIX_BYTES);
  return frame;
}

/** Takes a call's bytes in any pieces. A message is copied at most once, when all of it has come. */
class MessageDecoder {
  #chunks: Buffer[] = [];
  #bytes = 0;

  get pendingBytes(): number {
    return this.#bytes;
  }

  push(chunk: Buffer): void {
    this.#chunks.push(chunk);
    this.#bytes += chunk.length;
  }

  /** `undefined` means that more bytes are needed. */
  next(): Buffer | undefined {
    if (this.#bytes < PREFIX_BYTES) return undefined;
    const prefix = this.#first(PREFIX_BYTES);
    const length = prefix.readUInt32BE(1);
    if (prefix[0] !== 0) throw new StatusError(STATUS.unimplemented, 'compressed messages are not supported');
    if (length > MAX_MESSAGE_BYTES)
      throw new StatusError(STATUS.resourceExhausted, `a message is larger than ${MAX_MESSAGE_BYTES} bytes`);
    const end = PREFIX_BYTES + length;
    if (this.#bytes < end) return undefined;
    const first = this.#first(end);
    if (first.length === end) this.#chunks.shift();
    else this.#chunks[0] = first.subarray(end);
    this.#bytes -= end;
    return first.subarray(PREFIX_BYTES, end);
  }

  /** The first chunk, joined with the rest if it is shorter than `bytes`. */
  #first(bytes: number): Buffer {
    if ((this.#chunks[0] ?? NO_BYTES).length < bytes) this.#chunks = [Buffer.concat(this.#chunks, this.#bytes)];
    return this.#chunks[0] as Buffer;
  }
}

function statusHeaders(error: unknown): Record<string, string | number> {
  if (error === undefined) return { 'grpc-status': STATUS.ok };
  const printable = messageOf(error).replace(/[^ -~]/g, '?');
  return {
    'grpc-status': error instanceof StatusError ? error.status : STATUS.internal,
    'grpc-message': printable.slice(0, MAX_STATUS_TEXT_LENGTH).replaceAll('%', '%25'),
  };
}

function endCall(stream: ServerHttp2Stream, error?: unknown): void {
  if (stream.closed || stream.destroyed || stream.writableEnded) return;
  const status = statusHeaders(error);
  if (stream.headersSent) stream.once('wantTrailers', () => stream.sendTrailers(status)).end();
  else stream.respond({ ':status': 200, 'content-type': CONTENT_TYPE, ...status }, { endStream: true });
}

function ignore(): void {}

class GrpcCall {
  readonly #stream: ServerHttp2Stream;
  readonly #decoder = new MessageDecoder();
  /** Until it is closed. */
  #handler: GrpcHandler | undefined;
  #answering = false;
  #inputEnded = false;

  constructor(stream: ServerHttp2Stream, handler: GrpcHandler) {
    this.#stream = stream;
    this.#handler = handler;
  }

  onData(chunk: Buffer): void {
    if (!this.#handler) return;
    this.#decoder.push(chunk);
    // Envoy sends a recorded body's chunks without waiting for answers, so flow control has to hold them back.
    if (this.#answering) this.#stream.pause();
    else void this.#answerAll(this.#handler);
  }

  onInputEnded(): void {
    this.#inputEnded = true;
    if (this.#answering) return;
    const cut = this.#handler && !this.#stream.closed && this.#decoder.pendingBytes > 0;
    this.#end(cut ? new Error('the call ended inside a message') : undefined);
  }

  async #answerAll(handler: GrpcHandler): Promise<void> {
    const stream = this.#stream;
    this.#answering = true;
    try {
      for (let received = this.#nextMessage(); received; received = this.#nextMessage()) {
        const { message, next } = await handler.receive(received);
        this.#send(message);
        if (next === 'end') this.#end();
        else if (next === 'abandon') this.#closeHandler();
      }
    } catch (error) {
      this.#end(error);
    }
    this.#answering = false;
    if (stream.isPaused()) stream.resume();
    if (this.#inputEnded) this.onInputEnded();
  }

  #nextMessage(): Buffer | undefined {
    return this.#handler && this.#decoder.next();
  }

  #send(message: Uint8Array): void {
    const stream = this.#stream;
    if (stream.closed || stream.destroyed) return;
    if (!stream.headersSent) stream.respond({ ':status': 200, 'content-type': CONTENT_TYPE }, RESPOND_OPTIONS);
    stream.write(framed(message));
  }

  #end(error?: unknown): void {
    endCall(this.#stream, error);
    this.#closeHandler(error);
  }

  #closeHandler(error?: unknown): void {
    const handler = this.#handler;
    this.#handler = undefined;
    handler?.close?.(error);
  }
}

export function serveGrpc(methods: GrpcMethods, stream: ServerHttp2Stream, headers: IncomingHttpHeaders): void {
  // A reset is how Envoy ends most calls, and `close` follows it.
  stream.on('error', ignore);
  const begin = methods.get(headers[':path'] ?? '');
  if (!headers['content-type']?.startsWith(CONTENT_TYPE)) {
    if (!stream.closed && !stream.destroyed) stream.resume().respond({ ':status': 415 }, { endStream: true });
  } else if (!begin) {
    endCall(stream.resume(), new StatusError(STATUS.unimplemented, 'there is no such method'));
  } else {
    const call = new GrpcCall(stream, begin());
    const onInputEnded = (): void => call.onInputEnded();
    stream.on('data', (chunk: Buffer) => call.onData(chunk));
    stream.on('end', onInputEnded).on('close', onInputEnded);
  }
}
