/** The messages of the LFS batch API. Only what the cache acts on is checked; the rest passes through as it came. */

import { z } from 'zod';
import { type HeaderMap, jsonReply, type Reply } from '../../../base/http.ts';
import { parseJson } from '../../../base/json.ts';
import { MIB, SECOND_MS } from '../../../base/units.ts';

export const LFS_TYPE = 'application/vnd.git-lfs+json';
export const BATCH_ENDPOINT = 'info/lfs/objects/batch';
/** Git LFS asks for 100 objects at a time, and an answer has a kilobyte or two for each. */
export const MAX_BATCH_BYTES = 16 * MIB;

export interface LfsObject {
  /** The SHA-256 of the content. */
  readonly oid: string;
  readonly size: number;
}

const downloadRequest = z.looseObject({ operation: z.literal('download') });

const batchAnswer = z.looseObject({ transfer: z.string().nullish(), objects: z.array(z.unknown()) });

const offer = z.looseObject({
  oid: z.string().regex(/^[0-9a-f]{64}$/),
  size: z.int().nonnegative(),
  authenticated: z.boolean().nullish(),
  error: z.null().optional(),
  actions: z.looseObject({
    download: z.looseObject({
      href: z.string().refine((href) => URL.canParse(href)),
      header: z.record(z.string().regex(/^[\w!#$%&'*+.^`|~-]+$/), z.string().regex(/^[\t -~]*$/)).nullish(),
      expires_in: z.number().nullish(),
      expires_at: z.string().nullish(),
    }),
  }),
});

export type BatchAnswer = z.output<typeof batchAnswer>;
/** An object that the origin lets this caller download. */
export type Offer = z.output<typeof offer>;

export function parseDownloadRequest(bytes: Buffer): Record<string, unknown> | undefined {
  return downloadRequest.safeParse(parseJson(bytes)).data;
}

export function parseBatchAnswer(bytes: Buffer): BatchAnswer | undefined {
  return batchAnswer.safeParse(parseJson(bytes)).data;
}

export function offerIn(answer: BatchAnswer, object: unknown): Offer | undefined {
  const basic = (answer.transfer || 'basic') === 'basic' && (answer.hash_algo || 'sha256') === 'sha256';
  return basic ? offer.safeParse(object).data : undefined;
}

/** How long the origin's link lasts. Servers written in Go send 0 or the year 1 for "no limit". */
export function lifetimeMs({ actions: { download } }: Offer): number {
  if (download.expires_in) return download.expires_in * SECOND_MS;
  const atMs = Date.parse(download.expires_at ?? '');
  return atMs > 0 ? atMs - Date.now() : Number.POSITIVE_INFINITY;
}

/** An error as git-lfs prints it. */
export function lfsError(status: number, message: string, headers: HeaderMap = {}): Reply {
  return jsonReply(status, { message: `cachew: ${message}` }, { ...headers, 'content-type': LFS_TYPE });
}
