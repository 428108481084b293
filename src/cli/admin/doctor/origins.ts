/**
 * Each origin has Envoy routes of its own, and any of them may come before the stream route. So each way of addressing it
 * is asked for the refs of a repository that does not exist, with no credentials.
 */
import { normalizeHost } from '../../../base/address.ts';
import { type Deployment, jsonIn, quote, type Seen } from './deployment.ts';
import { STREAM_ROUTE_MEND } from './envoy.ts';
import { type Finding, fail, ok, skip, warn } from './finding.ts';

export interface KnownOrigin {
  readonly host: string;
  readonly prefixes: readonly string[];
}

export const NO_SUCH_REPOSITORY = 'cachew-doctor/no-such-repository.git';
/** The hook refuses a control character by itself, so an answer to this shows that the filter is on the route. */
export const REFUSED_BY_HOOK = 'cachew-doctor/%01/info/refs';

export async function listOrigins(deployment: Deployment): Promise<KnownOrigin[] | undefined> {
  const list = jsonIn<KnownOrigin[]>(await deployment.ask('/api/v1/origins?all', { authorized: true }));
  return Array.isArray(list) ? list.filter(({ host }) => normalizeHost(host)) : undefined;
}

function judge(check: string, place: string, seen: Seen): Finding | undefined {
  const { status, reason } = seen;
  const reach = "Check the origin's url and ca-file, and the service's DNS, HTTPS_PROXY and egress rules.";
  if (status === 0) return fail(check, `${place}: ${quote(seen)}`, reach);
  if (reason === undefined) {
    const detail = `${place}: the stream route is missing or loses, so the origin is sent the ticket and nothing is cached`;
    return fail(check, detail, STREAM_ROUTE_MEND);
  }
  if (reason === 'denied') return skip(check, `${place}: the policy refuses an anonymous request`);
  if (reason === 'off-route') {
    const mend = "If clients come this way, add the route's name or its cluster's to the origin's routes.";
    return warn(check, `${place}: refused, since this route is not one of the origin's`, mend);
  }
  if (reason === 'unknown-path') return skip(check, `${place}: git is not served, so the origin was not asked`);
  if (status === 429)
    return warn(check, 'it is throttling the cache', 'Wait, or give callers credentials with a quota.');
  if (seen.text.startsWith('cachew: ') || status >= 500) return fail(check, quote(seen), reach);
  return undefined;
}

export async function checkOrigin(deployment: Deployment, { host, prefixes }: KnownOrigin): Promise<Finding[]> {
  const check = `origin ${host}`;
  const ways = [
    ...prefixes.map((prefix) => ({ place: `${prefix}/`, prefix, headers: {} })),
    { place: 'in place', prefix: '', headers: { host } },
  ];
  const working: string[] = [];
  const findings = new Map<string, Finding>();
  for (const { place, prefix, headers } of ways) {
    const filtered = await deployment.ask(`${prefix}/${REFUSED_BY_HOOK}`, { headers });
    // Few deployments serve every origin in place.
    if (filtered.reason === undefined && prefix === '') continue;
    const refs = `${prefix}/${NO_SUCH_REPOSITORY}/info/refs?service=git-upload-pack`;
    const seen = filtered.reason === undefined ? undefined : await deployment.ask(refs, { headers });
    const finding = seen
      ? judge(check, place, seen)
      : fail(
          check,
          `${place}: the filter is off on this route`,
          "Remove the route's ExtProcPerRoute that disables it.",
        );
    if (finding) findings.set(finding.detail, finding);
    else working.push(place);
    if (seen?.errorCode === 'TIMEOUT') break;
  }
  if (findings.size + working.length === 0)
    return [
      skip(check, 'it is served only in place, and no route at this address takes /cachew-doctor/ to the filter'),
    ];
  return findings.size > 0
    ? [...findings.values()]
    : [ok(check, `it answers through the cache: ${working.join(', ')}`)];
}
