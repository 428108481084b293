import { buffer } from 'node:stream/consumers';
import type { HeaderMap, OutgoingBody } from '../base/http.ts';
import type { ListedOrigin } from '../origin/origins.ts';

/** A request as protocols see it: the same in the hook and at the stream port, with nothing of Envoy in it. */
export interface CacheRequest {
  readonly method: string;
  /** The `Host` that the client sent, which is the client's to choose. */
  readonly authority: string;
  /** Still percent-encoded, without the query. It has no `.` or `..` segment in any spelling. See `Router.route`. */
  readonly path: string;
  /** The path's decoded segments, with no empty first one. */
  readonly segments: readonly string[];
  /** As sent, without the `?`. */
  readonly query: string;
  readonly headers: HeaderMap;
  /** The scheme and authority by which this client reaches the cache, for links back to it. */
  readonly baseUrl: string;
  /** The origin whose own host was addressed. Every path then belongs to it. */
  readonly inPlace: ListedOrigin | undefined;
  /** The policy answers for this caller while the origin cannot. */
  readonly allowedInOutage?: boolean | undefined;
}

/** A request's whole body, which can be read more than once. A large one is in a file. */
export interface RequestBody {
  readonly sizeBytes: number;
  content(): OutgoingBody;
}

/** For a body whose plan has set a limit that fits in memory. */
export async function bytesOf(body: RequestBody): Promise<Buffer> {
  const content = body.content();
  return Buffer.isBuffer(content) ? content : buffer(content);
}

export function pathAndQuery(path: string, query: string): string {
  return query ? `${path}?${query}` : path;
}
