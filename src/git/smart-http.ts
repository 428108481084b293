/** Git's smart HTTP protocol (gitprotocol-http), as the cache, its mirrors and its client commands speak it. */
import { type HeaderMap, isEncoded, mediaType, type ReplyHead } from '../base/http.ts';
import { isRedirect, resolveReference } from '../base/location.ts';

/** Version 1 differs from 0 only in a line of its advertisement. */
export type ProtocolVersion = 0 | 2;

export const UPLOAD_PACK_ENDPOINT = 'git-upload-pack';
export const ADVERTISEMENT_ENDPOINT = 'info/refs?service=git-upload-pack';
export const ADVERTISEMENT_TYPE = 'application/x-git-upload-pack-advertisement';
export const REQUEST_TYPE = 'application/x-git-upload-pack-request';
export const RESULT_TYPE = 'application/x-git-upload-pack-result';

/** As many as git follows. */
export const MAX_GIT_REDIRECTS = 20;

/** The new URL of the repository at `url`, if the answer to a request for its advertisement gives one. */
export function movedTo(reply: ReplyHead, url: string): string | undefined {
  const suffix = `/${ADVERTISEMENT_ENDPOINT}`;
  const target = isRedirect(reply) ? resolveReference(reply.headers.location, url + suffix) : undefined;
  const plain = target && /^https?:$/.test(target.protocol) ? target.origin + target.pathname + target.search : '';
  return plain.endsWith(suffix) ? plain.slice(0, -suffix.length) : undefined;
}

/** Why an answer cannot be a cacheable one of this type, by its head alone. */
export function declineReason({ status, headers }: ReplyHead, contentType: string): string | undefined {
  if (status !== 200) return 'origin-status';
  return mediaType(headers) === contentType && !isEncoded(headers) ? undefined : 'unknown-answer';
}

/** One request to a repository's `upload-pack` service. With no body, it asks for the advertisement. */
export interface ServiceRequest {
  readonly version: ProtocolVersion;
  readonly body?: Buffer | undefined;
}

export interface ServiceCall {
  readonly endpoint: string;
  readonly method: string;
  readonly headers: HeaderMap;
  readonly body: Buffer | undefined;
  readonly answerType: string;
}

export function serviceCall({ version, body }: ServiceRequest): ServiceCall {
  const headers: HeaderMap = version === 2 ? { 'git-protocol': 'version=2' } : {};
  if (!body) return { endpoint: ADVERTISEMENT_ENDPOINT, method: 'GET', headers, body, answerType: ADVERTISEMENT_TYPE };
  Object.assign(headers, { 'content-type': REQUEST_TYPE, accept: RESULT_TYPE });
  return { endpoint: UPLOAD_PACK_ENDPOINT, method: 'POST', headers, body, answerType: RESULT_TYPE };
}

/** `undefined` for a `Git-Protocol` header that says more than a known version. */
export function protocolVersion(headers: HeaderMap): ProtocolVersion | undefined {
  const stated = headers['git-protocol'] ?? 'version=0';
  if (stated === 'version=2') return 2;
  return stated === 'version=0' || stated === 'version=1' ? 0 : undefined;
}
