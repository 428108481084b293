/** Envoy's ext_proc messages, to and from plain values. Nothing outside this folder knows them. */
import protobuf from 'protobufjs';
import { addHeader, type HeaderMap, NO_BYTES } from '../base/http.ts';
import { packagedFile } from '../base/package.ts';

export const SERVICE_NAME = 'envoy.service.ext_proc.v3.ExternalProcessor';

export interface HeadersMessage {
  /** Pseudo-headers, such as `:path`. */
  readonly pseudo: HeaderMap;
  readonly headers: HeaderMap;
  readonly endOfStream: boolean;
}

export type EnvoyMessage =
  | (HeadersMessage & { readonly kind: 'requestHeaders'; readonly attribute: (name: string) => string | undefined })
  | (HeadersMessage & { readonly kind: 'responseHeaders' })
  | { readonly kind: 'requestBody' | 'responseBody'; readonly body: Buffer; readonly endOfStream: boolean }
  | { readonly kind: 'requestTrailers' | 'responseTrailers' };

/** A ProcessingResponse, as protobufjs encodes it. */
export type HookMessage = Record<string, unknown>;

/** What Envoy is to send next. It replaces the filter's whole processing mode for this request. */
export interface Interest {
  readonly requestBody?: boolean;
  readonly responseHeaders?: boolean;
  readonly responseBody?: boolean;
}

export interface HeaderChanges {
  readonly set?: HeaderMap;
  readonly remove?: readonly string[];
  /** Choose the route again. Envoy does so only if a header changes too. */
  readonly reroute?: boolean;
  readonly interest?: Interest;
}

interface WireHeaders {
  readonly headers: { readonly headers: readonly { readonly key: string; readonly rawValue: Buffer | [] }[] } | null;
  readonly endOfStream: boolean;
}

interface WireRequest {
  readonly request: EnvoyMessage['kind'] | undefined;
  readonly requestHeaders: WireHeaders;
  readonly responseHeaders: WireHeaders;
  readonly requestBody: { readonly body: Buffer | []; readonly endOfStream: boolean };
  readonly responseBody: WireRequest['requestBody'];
  readonly attributes: Record<
    string,
    { readonly fields: Record<string, { readonly stringValue: string } | undefined> }
  >;
}

const HEADER_MODE = { send: 1, skip: 2 } as const;
const BODY_MODE = { none: 0, streamed: 1, buffered: 2 } as const;
const APPEND_ACTION = { append: 0, overwrite: 2 } as const;

const root = protobuf.loadSync(packagedFile('proto/ext_proc.proto'));
const requestType = root.lookupType('ProcessingRequest');
const responseType = root.lookupType('ProcessingResponse');

/** protobufjs gives an empty array for bytes that are absent. */
function bytesOf(field: Buffer | []): Buffer {
  return Buffer.isBuffer(field) ? field : NO_BYTES;
}

function readHeaders(wire: WireHeaders): HeadersMessage {
  const pseudo: HeaderMap = {};
  const headers: HeaderMap = {};
  for (const { key, rawValue } of wire.headers?.headers ?? []) {
    addHeader(key.startsWith(':') ? pseudo : headers, key, bytesOf(rawValue).toString('latin1'));
  }
  return { pseudo, headers, endOfStream: wire.endOfStream };
}

export function decodeEnvoyMessage(bytes: Buffer): EnvoyMessage {
  const wire = requestType.decode(bytes) as unknown as WireRequest;
  const kind = wire.request;
  switch (kind) {
    case 'requestHeaders': {
      const fields = Object.values(wire.attributes)[0]?.fields;
      const { pseudo, headers, endOfStream } = readHeaders(wire[kind]);
      return { kind, pseudo, headers, endOfStream, attribute: (name) => fields?.[name]?.stringValue || undefined };
    }
    case 'responseHeaders':
      return { kind, ...readHeaders(wire[kind]) };
    case 'requestBody':
    case 'responseBody':
      return { kind, body: bytesOf(wire[kind].body), endOfStream: wire[kind].endOfStream };
    case undefined:
      throw new Error('an ext_proc message of no known kind');
    default:
      return { kind };
  }
}

export function encodeHookMessage(message: HookMessage): Buffer {
  return responseType.encode(message).finish() as Buffer;
}

function setHeaders(headers: HeaderMap): unknown[] {
  const options: unknown[] = [];
  for (const key in headers) {
    let appendAction: number = APPEND_ACTION.overwrite;
    const value = headers[key] as string;
    for (const line of value.includes('\n') ? value.split('\n') : [value]) {
      options.push({ header: { key, rawValue: Buffer.from(line, 'latin1') }, appendAction });
      appendAction = APPEND_ACTION.append;
    }
  }
  return options;
}

function modeOf({ requestBody, responseHeaders, responseBody }: Interest): unknown {
  return {
    requestBodyMode: requestBody ? BODY_MODE.buffered : BODY_MODE.none,
    responseHeaderMode: responseHeaders ? HEADER_MODE.send : HEADER_MODE.skip,
    responseBodyMode: responseBody ? BODY_MODE.streamed : BODY_MODE.none,
    // A body that trailers follow has no chunk that is marked as its last.
    requestTrailerMode: HEADER_MODE.skip,
    responseTrailerMode: responseBody ? HEADER_MODE.send : HEADER_MODE.skip,
  };
}

/** Lets Envoy go on from the message that it sent. */
export function proceed(
  kind: EnvoyMessage['kind'],
  { set, remove, reroute, interest }: HeaderChanges = {},
): HookMessage {
  const headerMutation = (set || remove?.length) && { setHeaders: setHeaders(set ?? {}), removeHeaders: remove };
  return {
    [kind]: { response: headerMutation ? { headerMutation, clearRouteCache: reroute } : undefined },
    modeOverride: interest && modeOf(interest),
  };
}

export function immediateResponse(status: number, headers: HeaderMap, body: Buffer, details: string): HookMessage {
  return {
    immediateResponse: { status: { code: status }, headers: { setHeaders: setHeaders(headers) }, body, details },
  };
}

export function isImmediate(message: HookMessage): boolean {
  return 'immediateResponse' in message;
}
