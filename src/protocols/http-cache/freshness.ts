/** When a held download answers a request, and how its origin is asked whether it still does (RFC 9111, 4). */

import { hashParts, keyedHash } from '../../base/hash.ts';
import { filterHeaders, type HeaderMap } from '../../base/http.ts';
import { SECOND_MS } from '../../base/units.ts';
import type { EntryHead, Freshness } from '../../engine/plan.ts';
import { credentialOf } from '../../origin/forwarding.ts';
import { redirectTarget } from '../../origin/validators.ts';
import {
  currentAgeMs,
  deltaMs,
  httpDateMs,
  outageAllowanceMs,
  requestDirectives,
  statedLifetimeMs,
  varyNames,
} from './cache-control.ts';
import type { Download, DownloadReply, Fetched } from './download.ts';
import { headersForWholeBody, withoutCookies } from './headers.ts';

/** A Go proxy or a remote repository may take this long to answer for a file that it must first fetch itself. */
const AWAIT_WINDOW_MS = 30 * SECOND_MS;

/** These describe the bytes that are held, which a 304 does not change (3.2). */
const FIXED_BY_THE_BODY = /^(etag|content-(length|encoding|md5|range|digest))$/;

/** Stands for this request's values of the headers that an answer varies by. Any unknown one may be a secret. */
export function variantOf(download: Download, answer: HeaderMap): string {
  const names = varyNames(answer);
  if (names.length === 0) return '';
  const chosen = filterHeaders(headersForWholeBody(download.headers), (name) => names.includes(name));
  const parts = names.flatMap((name) => [name, Object.hasOwn(chosen, name) ? `=${chosen[name]}` : '']);
  return credentialOf(chosen) ? keyedHash(download.context.secrets[0], ['vary', ...parts]) : hashParts(parts);
}

/** A date proves nothing of a file that may have changed again within the same second (RFC 9110, 8.8.2.2). */
function validatorsOf({ status, headers }: EntryHead): HeaderMap {
  if (status !== 200) return {};
  if (headers.etag) return { 'if-none-match': headers.etag };
  const modified = headers['last-modified'];
  const settled = (httpDateMs(modified) ?? Infinity) < (httpDateMs(headers.date) ?? Infinity);
  return modified && settled ? { 'if-modified-since': modified } : {};
}

/** A 304 also comes when a redirect has moved to another file, or when an older file has been put back. */
export function confirmsHeld({ headers, notes }: EntryHead, notModified: DownloadReply): boolean {
  const modified = notModified.headers['last-modified'] ?? headers['last-modified'];
  const sameTarget = redirectTarget(notModified.redirects, headers) === (notes.target ?? '');
  return sameTarget && !notModified.sentCookie && (headers.etag !== undefined || modified === headers['last-modified']);
}

function renew(download: Download, head: EntryHead, notModified: Fetched): Pick<EntryHead, 'headers' | 'notes'> {
  const headers = {
    ...filterHeaders(head.headers, (name) => name !== 'age' && name !== 'date'),
    ...filterHeaders(
      withoutCookies(notModified.received ?? notModified.headers),
      (name) => !FIXED_BY_THE_BODY.test(name),
    ),
  };
  return { headers, notes: { ...head.notes, variant: variantOf(download, headers) } };
}

/** `onRevalidation` is told of the stale entry, just before its origin is asked. */
export function freshnessOf(download: Download, onRevalidation: (held: EntryHead) => void): Freshness {
  const { defaultTtl, grantTtl } = download.settings;
  const wishes = requestDirectives(download.request.headers);
  const maxAgeMs = wishes.has('no-cache') ? 0 : (deltaMs(wishes.get('max-age')) ?? Infinity);
  const minFreshMs = deltaMs(wishes.get('min-fresh')) ?? 0;

  /** Negative once it is stale. */
  const timeLeftMs = ({ headers, notes, checkedAtMs }: EntryHead, nowMs: number): number => {
    const stated = statedLifetimeMs(headers, checkedAtMs);
    const byDefault = defaultTtl - (nowMs - checkedAtMs);
    if (stated === undefined) return byDefault;
    const byOrigin = stated - currentAgeMs(headers, checkedAtMs, nowMs);
    // A versioned file may last a year, and the `latest` that led to it has promised nothing.
    return notes.target ? Math.min(byOrigin, byDefault) : byOrigin;
  };
  /** What a credential opened is held only for as long as the origin's word on that credential. */
  const allowedMs = ({ checkedAtMs }: EntryHead, nowMs: number): number =>
    download.credential ? grantTtl - (nowMs - checkedAtMs) : Infinity;

  return {
    // A request that began before this caller came may bring what has since been replaced.
    joinWindowMs: -1,
    batched: true,
    awaitWindowMs: AWAIT_WINDOW_MS,
    judge(head, nowMs) {
      if ((head.notes.variant ?? '') !== variantOf(download, head.headers)) return 'mismatch';
      if (head.notes.target && download.keepsRedirects) return 'mismatch';
      if (currentAgeMs(head.headers, head.checkedAtMs, nowMs) >= maxAgeMs) return 'stale';
      return Math.min(timeLeftMs(head, nowMs) - minFreshMs, allowedMs(head, nowMs)) > 0 ? 'fresh' : 'stale';
    },
    survivesOutage(head, nowMs) {
      const standsIn = head.status === 200 || (head.status === 404 && download.keepsAbsence);
      if (!standsIn || maxAgeMs === 0) return false;
      const allowed = allowedMs(head, nowMs) + download.context.config.staleIfError > 0;
      return allowed && timeLeftMs(head, nowMs) + outageAllowanceMs(head.headers) > 0;
    },
    revalidation: {
      validators(head) {
        onRevalidation(head);
        return validatorsOf(head);
      },
      renew: (head, notModified) => renew(download, head, notModified),
    },
  };
}
