/** Asking a registry's token service for a token. */

import { getDomain } from 'tldts';
import { gunzipped } from '../../base/compression.ts';
import { CacheError } from '../../base/errors.ts';
import { closeBody, collectBody, filterHeaders, type HeaderMap, isOutage, type Reply } from '../../base/http.ts';
import { parseJson } from '../../base/json.ts';
import { KIB, SECOND_MS } from '../../base/units.ts';
import type { OriginRequest } from '../../origin/client.ts';
import { TRUST_NONE } from '../../origin/connections.ts';
import type { Origin } from '../../origin/origins.ts';
import type { ProtocolContext } from '../protocol.ts';
import type { Login } from './caller.ts';
import type { Challenge } from './challenge.ts';
import { errorReply } from './errors.ts';

export interface TokenRequest {
  readonly origin: Origin;
  readonly challenge: Challenge & { readonly scheme: 'bearer' };
  readonly scopes: readonly string[];
  readonly login: Login | undefined;
  readonly request: Pick<
    OriginRequest,
    'headers' | 'subject' | 'throttledAs' | 'timeoutMs' | 'signal' | 'waits' | 'referredByOrigin'
  >;
}

export type TokenAnswer =
  | { readonly kind: 'token'; readonly value: string; readonly lifeMs: number }
  | { readonly kind: 'refused'; readonly reply: Reply };

const MAX_ANSWER_BYTES = 256 * KIB;
/** What Docker's token protocol says to assume. */
const DEFAULT_LIFE_SECONDS = 60;

/** The registry's own host, or one under the same registered domain, as `auth.docker.io` is to `registry-1.docker.io`. */
export function isNeighbour(registryHost: string, realmHost: string): boolean {
  // The list's private section names the hosting services, such as herokuapp.com, whose tenants are strangers.
  const ownerOf = (host: string): string => getDomain(host, { allowPrivateDomains: true }) ?? host;
  return ownerOf(registryHost) === ownerOf(realmHost);
}

function realmUrl({ origins }: ProtocolContext, { origin, challenge, login }: TokenRequest): URL {
  const registry = new URL(origin.url);
  if (!URL.canParse(challenge.realm, registry.href))
    throw new CacheError('bad-realm', `${origin.name} names a token service that is no URL`, { status: 502 });
  const realm = new URL(challenge.realm, registry);
  const asSafe = realm.protocol === 'https:' || registry.protocol === 'http:';
  if (!login || origins.ownerOf(realm) || (asSafe && isNeighbour(registry.hostname, realm.hostname))) return realm;
  const message = `${origin.name} wants logins sent to ${realm.origin}; add an origin block for that to allow it`;
  throw new CacheError('untrusted-realm', message, { status: 403 });
}

function tokenRequest(realm: URL, { challenge, scopes, login }: TokenRequest) {
  const service: Record<string, string> = challenge.service ? { service: challenge.service } : {};
  if (login?.kind === 'refresh-token') {
    const form = { grant_type: 'refresh_token', refresh_token: login.value, client_id: 'cachew', ...service };
    const body = Buffer.from(new URLSearchParams({ ...form, scope: scopes.join(' ') }).toString());
    const headers: HeaderMap = { 'content-type': 'application/x-www-form-urlencoded' };
    return { url: realm.href, method: 'POST', headers, body };
  }
  const url = new URL(realm);
  if (challenge.service) url.searchParams.set('service', challenge.service);
  for (const scope of scopes) url.searchParams.append('scope', scope);
  const headers: HeaderMap = login ? { authorization: login.value } : {};
  return { url: url.origin + url.pathname + url.search, method: 'GET', headers };
}

function readToken(body: Buffer, origin: Origin): TokenAnswer {
  const answer = parseJson(body) as { token?: unknown; access_token?: unknown; expires_in?: unknown } | undefined;
  const value = answer?.token || answer?.access_token;
  if (typeof value !== 'string' || !/^[\x21-\x7e]+$/.test(value))
    throw new CacheError('bad-token', `the token service of ${origin.name} sent no token`, { status: 502 });
  return { kind: 'token', value, lifeMs: (Number(answer?.expires_in) || DEFAULT_LIFE_SECONDS) * SECOND_MS };
}

export async function fetchToken(context: ProtocolContext, order: TokenRequest): Promise<TokenAnswer> {
  const { origin, request } = order;
  const realm = realmUrl(context, order);
  const asking = tokenRequest(realm, order);
  const reply = await context.client.fetch({
    ...request,
    ...asking,
    headers: { ...request.headers, ...asking.headers },
    referredByOrigin: request.referredByOrigin ?? origin.config !== undefined,
    trusts: origin.config ? undefined : TRUST_NONE,
    // The body of a POST holds the login.
    followRedirects: (next, { status }) => !asking.body || (next.origin === realm.origin && status >= 307),
    loginFollows: true,
  });
  const { status, headers, body } = gunzipped(reply);
  if (status === 200) return readToken(await collectBody(body, MAX_ANSWER_BYTES), origin);
  closeBody(body);
  const shown = isOutage(status) || status === 403 ? status : status >= 400 ? 401 : 502;
  const message = `the token service of ${origin.name} answered ${status}`;
  const retryAfter = filterHeaders(headers, (name) => name === 'retry-after');
  return { kind: 'refused', reply: errorReply(shown, message, { headers: retryAfter }) };
}
