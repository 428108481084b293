/** A download as one entry of a shared HTTP cache. With a credential, the entry is that credential's alone. */

import {
  closeBody,
  closingOnFailure,
  contentLength,
  copyHeaders,
  filterHeaders,
  type HeaderMap,
  isOutage,
  textReply,
} from '../../base/http.ts';
import { SECOND_MS } from '../../base/units.ts';
import {
  type Admission,
  type CachePlan,
  type EntryAddress,
  type EntryHead,
  type PassPlan,
  type Plan,
  replyPlan,
  type Source,
} from '../../engine/plan.ts';
import { isOtherVersion, redirectTarget } from '../../origin/validators.ts';
import { digestVerifier } from '../digest-verifier.ts';
import { currentAgeMs, requestDirectives, whyNotStorable } from './cache-control.ts';
import type { Download, DownloadReply, Fetched } from './download.ts';
import { confirmsHeld, freshnessOf, variantOf } from './freshness.ts';
import { headersForWholeBody, isCookieSetter, withoutCookies, withoutLifetime } from './headers.ts';
import { statedSha256 } from './identity.ts';

export type Admit = (reply: Fetched) => Admission | { readonly declined: string };

const SELECTS_A_PART = /^(range|if-(range|match|unmodified-since))$/;

/** `owner` is the credential that the entry is for, or empty. */
export function addressOf(download: Download, owner: string, ...key: string[]): EntryAddress {
  return {
    scope: download.subject.repository,
    key: ['download', download.resource, ...key],
    lifetime: download.writable ? 'mutable' : 'fixed',
    privateTo: owner || download.secret ? JSON.stringify([owner, download.secret]) : undefined,
  };
}

/** Sends the request on as it came. */
export function passPlan(download: Download, reason: string): PassPlan {
  const { method } = download.request;
  return {
    kind: 'pass',
    reason,
    forwardable: download.direct ?? false,
    source: ({ signal, body }) => download.fetch({ method, headers: download.headers, signal, body }),
  };
}

/** A file that a HEAD shows to be old must not come back in an outage (RFC 9111, 4.3.5). */
function headPlan(download: Download, address: EntryAddress): PassPlan {
  const relay = passPlan(download, 'head');
  const { cache } = download.context;
  return {
    ...relay,
    async source(call) {
      const reply = await relay.source(call);
      const held = reply.status === 200 && (await closingOnFailure(reply, cache.peek(address)));
      if (held && isOtherVersion(held.head.headers, reply.headers))
        await closingOnFailure(reply, cache.delete(address));
      return reply;
    },
  };
}

/** What takes a fill's place, when this request must not start one. With an `address`, what is held there may be old. */
export function insteadOfFill(download: Download, address?: EntryAddress): Plan | undefined {
  const { method, headers } = download.request;
  if (requestDirectives(headers).has('only-if-cached')) {
    return replyPlan('only-if-cached', textReply(504, 'cachew: this is not held, and the request says only-if-cached'));
  }
  if (method !== 'HEAD' || !download.passesHead) return undefined;
  return address ? headPlan(download, address) : passPlan(download, 'head');
}

export function fetchWhole(download: Download, signal: AbortSignal, extra: HeaderMap = {}): Promise<DownloadReply> {
  const headers = { ...headersForWholeBody(download.headers), ...extra };
  return download.fetch({ method: 'GET', headers, signal, fill: true, resume: 'validator' });
}

/** The engine cuts a range only from a body that it keeps and knows the length of, so the origin has to cut any other. */
function isKept(download: Download, reply: DownloadReply, admit: Admit): boolean {
  const admission = admit(reply);
  const needsLength = reply.status === 200 && ![undefined, 'bytes=0-'].includes(download.headers.range);
  return !('declined' in admission) && !(needsLength && admission.sizeBytes === undefined);
}

/** Asks for the caller's own part of a body that is not kept. */
export async function withSelection(
  download: Download,
  whole: DownloadReply,
  admit: Admit,
  signal: AbortSignal,
): Promise<DownloadReply> {
  const selection = filterHeaders(download.headers, (name) => SELECTS_A_PART.test(name));
  if (whole.status !== 200 || Object.keys(selection).length === 0 || isKept(download, whole, admit)) return whole;
  closeBody(whole.body);
  return fetchWhole(download, signal, selection);
}

/** Keeps an answer only if its end can be told from a cut. */
export function admitWhole(reply: Fetched, headers: HeaderMap): Admission | { readonly declined: string } {
  const { status } = reply;
  const sha256 = statedSha256(reply);
  const sizeBytes = status === 204 ? 0 : contentLength(reply.headers);
  if (sizeBytes === undefined && !reply.framed && !sha256) return { declined: 'no-length' };
  return {
    status,
    headers,
    sizeBytes,
    verifier: reply.verifier ?? (sha256 ? digestVerifier('sha256', sha256) : undefined),
  };
}

function presentedHeaders({ headers, notes, checkedAtMs }: EntryHead): HeaderMap {
  if (notes.target) return withoutLifetime(headers);
  const ageSeconds = Math.floor(currentAgeMs(headers, checkedAtMs, Date.now()) / SECOND_MS);
  return ageSeconds > 0 ? Object.assign(copyHeaders(headers), { age: String(ageSeconds) }) : headers;
}

/** The first variant of a file has the plain address, and names the headers by which the others are found. */
export function storedPlan(download: Download, variant?: string): CachePlan {
  const address = addressOf(download, download.credential, ...(variant === undefined ? [] : ['variant', variant]));
  let stale: EntryHead | undefined;
  /** Only the plan of the caller who asked the origin learns them, so they reach nobody else. */
  let cookies: HeaderMap = {};

  const admit: Admit = (reply) => {
    const judged = download.keepsAbsence && reply.status === 404 ? { ...reply, status: 200 } : reply;
    // An error that may be stored must still not replace a file that could stand in for the origin.
    const declined = stale?.status === 200 && isOutage(reply.status) ? 'origin-status' : whyNotStorable(judged);
    if (declined) return { declined };
    const target = redirectTarget(reply.redirects, reply.headers);
    const admission = admitWhole(reply, withoutCookies(reply.received ?? reply.headers));
    return { ...admission, notes: { target, variant: variantOf(download, reply.headers) } };
  };

  const open: Source['open'] = async ({ signal, validators }) => {
    let reply = await fetchWhole(download, signal, validators);
    if (reply.status === 304 && stale && !confirmsHeld(stale, reply)) {
      closeBody(reply.body);
      reply = await fetchWhole(download, signal);
    }
    if (stale && reply.status < 400 && reply.status !== 304 && !isKept(download, reply, admit)) {
      // Nothing will replace the held file, which is now known to be old and must not come back in an outage.
      await closingOnFailure(reply, download.context.cache.delete(address));
    }
    reply = await withSelection(download, reply, admit, signal);
    cookies = filterHeaders(reply.headers, isCookieSetter);
    return reply;
  };

  const recordable = (download.direct ?? false) && !download.credential;
  return {
    kind: 'cache',
    address,
    subject: download.subject,
    access: undefined,
    freshness: freshnessOf(download, (held) => {
      stale = held;
    }),
    source: insteadOfFill(download, address) ?? { kind: 'source', open, admit, checksAccess: true, recordable },
    variant: variant === undefined ? (held) => storedPlan(download, variantOf(download, held.headers)) : undefined,
    present(head) {
      const headers = { ...presentedHeaders(head), ...cookies };
      return download.present?.(headers) ?? headers;
    },
  };
}
