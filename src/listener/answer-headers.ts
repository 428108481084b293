import type { HeaderMap } from '../base/http.ts';
import { SINGLE_VALUED } from '../base/response-repair.ts';
import type { Routed } from '../protocols/router.ts';

/**
 * An origin's page that is relayed under a prefix has the same web origin as the status page, which can purge. So a
 * browser may run no script in it.
 */
function needsSandbox({ request, match }: Routed): boolean {
  if (!match.origin || request.inPlace || !request.headers['user-agent']?.startsWith('Mozilla/')) return false;
  return ![request.authority, request.authority.replace(/:\d+$/, '')].includes(match.origin.name);
}

/**
 * An origin that is reached by an address may name itself by that. A client in place would then leave the cache for a
 * host that it may not reach, and leave its login behind.
 */
function locationInPlace({ request: { inPlace, baseUrl } }: Routed, { location }: HeaderMap): string | undefined {
  if (!inPlace || !location || new URL(inPlace.url).host === inPlace.name) return undefined;
  const base = [inPlace.url, inPlace.url.replace(/^https?:/, '')].find((each) => location.startsWith(`${each}/`));
  return base && baseUrl + location.slice(base.length);
}

/** Envoy joins the copies of a header that the origin has sent twice, which makes another value of it. */
export function unrepeated(headers: HeaderMap): HeaderMap {
  const once: HeaderMap = {};
  for (const [name, value] of Object.entries(headers)) {
    const half = SINGLE_VALUED.test(name) ? value.slice(0, (value.length - 1) >> 1) : '';
    if (half && [`${half},${half}`, `${half}, ${half}`].includes(value)) once[name] = half;
  }
  return once;
}

/** What either listener sets on an answer that has `headers`, beside `Cache-Status`. */
export function answerHeaders(routed: Routed, headers: HeaderMap): HeaderMap {
  const added: HeaderMap = {};
  const requestId = routed.request.headers['x-request-id'];
  if (requestId !== undefined) added['x-request-id'] = requestId;
  const location = locationInPlace(routed, headers);
  if (location) added.location = location;
  const policy = headers['content-security-policy'];
  if (needsSandbox(routed) && policy !== 'sandbox')
    added['content-security-policy'] = policy ? `${policy}, sandbox` : 'sandbox';
  return added;
}
