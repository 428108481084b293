/**
 * The one plan for every download.
 *
 * What was fetched anonymously is for everyone. For a caller with a credential, being let in is not enough to be given
 * another caller's copy, since an origin may show each of them a different file at one URL. So the origin is asked, as
 * that caller, what the file is, and logins share a body only under a digest that each was given, or under an ETag that
 * the origin calls `public`. Any other file is kept for each credential apart.
 */

import { contentLength, filterHeaders, type HeaderMap } from '../../base/http.ts';
import type { CachePlan, Call, Plan } from '../../engine/plan.ts';
import { ignoreDropped } from '../../origin/hint.ts';
import { requestDirectives, whyNotStorable } from './cache-control.ts';
import type { Download } from './download.ts';
import { variantOf } from './freshness.ts';
import { withoutCookies } from './headers.ts';
import { type BodyIdentity, hasIdentity, identityOf } from './identity.ts';
import { factReply, type LookUp, lookUp } from './look-up.ts';
import {
  type Admit,
  addressOf,
  admitWhole,
  fetchWhole,
  insteadOfFill,
  passPlan,
  storedPlan,
  withSelection,
} from './stored.ts';

/** What the origin told one caller of a file. */
interface Description {
  readonly identity: BodyIdentity | undefined;
  readonly headers: HeaderMap;
}

const LIFETIME_HEADERS = /^(cache-control|expires|age|date|vary|set-cookie2?)$/;

function describe(download: Download, call: Call): Promise<LookUp<Description>> {
  const resource = `description-2 ${download.resource}`;
  return lookUp(
    download,
    {
      resource,
      async ask(ask) {
        const reply = await download.fetch({ ...ask, method: 'HEAD' });
        if (reply.status !== 200) return reply;
        const headers = filterHeaders(
          withoutCookies(reply.received ?? reply.headers),
          (name) => name !== 'content-length',
        );
        return factReply(reply, { identity: identityOf(reply), headers }, LIFETIME_HEADERS);
      },
    },
    call,
  );
}

/** The stored entry has no headers: each caller gets those that the origin gave them. */
function identifiedPlan(
  download: Download,
  identity: BodyIdentity,
  found: LookUp<Description> & { kind: 'found' },
): CachePlan {
  const lifetime = filterHeaders(found.headers, (name) => LIFETIME_HEADERS.test(name));
  const headers = { ...filterHeaders(found.fact.headers, (name) => !LIFETIME_HEADERS.test(name)), ...lifetime };
  const owner = identity.shared ? '' : download.credential;
  // Variants may have one ETag, but never one digest.
  const variant = identity.byDigest ? '' : variantOf(download, headers);
  const admit: Admit = (reply) => {
    const declined = whyNotStorable(reply) ?? (hasIdentity(reply, identity) ? undefined : 'other-etag');
    return declined ? { declined } : admitWhole(reply, {});
  };
  return {
    kind: 'cache',
    address: addressOf(download, owner, 'identity-2', identity.name, variant),
    subject: download.subject,
    access: undefined,
    foundStale: found.stale,
    source: insteadOfFill(download) ?? {
      kind: 'source',
      open: async ({ signal }) => withSelection(download, await fetchWhole(download, signal), admit, signal),
      admit,
      checksAccess: true,
      recordable: false,
    },
    present: () => download.present?.(headers) ?? headers,
  };
}

/** For a GET or a HEAD. */
export function downloadPlan(download: Download): Plan {
  const { headers } = download.request;
  if (contentLength(headers) || headers['transfer-encoding']) return passPlan(download, 'request-body');
  if (requestDirectives(headers).has('no-store')) return passPlan(download, 'no-store');
  if (!download.credential) return storedPlan(download);
  return {
    kind: 'deferred',
    estimate: () => storedPlan(download),
    async next(call) {
      const found = await describe(download, call).catch(ignoreDropped);
      // After a refusal too, since the caller's own GET brings the origin's exact words, and some refuse only HEAD.
      if (
        found?.kind !== 'found' ||
        !found.fact.identity ||
        whyNotStorable({ status: 200, headers: found.fact.headers })
      ) {
        return storedPlan(download);
      }
      return identifiedPlan(download, found.fact.identity, found);
    },
  };
}
