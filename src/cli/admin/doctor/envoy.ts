/** The way to the service: TLS, the ext_proc filter and the stream route. */

import { formatDuration } from '../../../base/format.ts';
import { HOUR_MS } from '../../../base/units.ts';
import { CHECKS_PATH, type CheckAnswer } from '../../../operations/check-answer.ts';
import { type Deployment, jsonIn, quote, type Seen } from './deployment.ts';
import { type Finding, fail, ok, skip, warn } from './finding.ts';

const CERTIFICATE_NOTICE_MS = 14 * 24 * HOUR_MS;
/** Each key is sent this often, to see whether it keeps to one replica. */
const STREAM_KEYS = 8;
const STREAM_REPEATS = 3;

export const STREAM_ROUTE_MEND =
  'Put a route that matches the header x-cachew-route: stream FIRST in the virtual host, leading to listen.stream. ' +
  '"cachew envoy-config" prints one.';

export function checkConnection(deployment: Deployment, first: Seen): Finding {
  const { protocol, hostname } = new URL(deployment.url);
  const { status, text, errorCode = '', certificateEndMs } = first;
  if (status === 0) {
    if (errorCode === 'ERR_TLS_CERT_ALTNAME_INVALID')
      return fail('TLS', text, `Use a name that the certificate has, or issue one for ${hostname}.`);
    if (/^CERT_(HAS_EXPIRED|NOT_YET_VALID)$/.test(errorCode))
      return fail('TLS', text, "Renew the certificate, or set this machine's clock.");
    if (/CERT|SIGNATURE/.test(errorCode))
      return fail(
        'TLS',
        text,
        "Serve the whole chain. Name a private CA in NODE_EXTRA_CA_CERTS and git's http.sslCAInfo.",
      );
    if (/EPROTO|ERR_SSL/.test(errorCode))
      return fail('TLS', 'the handshake failed', 'Use the port of the TLS listener, or an http:// URL.');
    const mend = "Check --url or CACHEW_URL, that Envoy listens there, and that the scheme is that listener's.";
    return fail('connection', `cannot reach ${deployment.url}: ${text}`, mend);
  }
  if (protocol === 'http:') {
    if (/^(localhost|127\.[\d.]+|\[::1\])$/.test(hostname)) return ok('connection', 'plain HTTP on loopback');
    const mend = 'Use an https:// listener, unless a mesh encrypts this hop.';
    return warn('TLS', "plain HTTP, so callers' tokens cross the network in the clear", mend);
  }
  const leftMs = (certificateEndMs ?? Number.NaN) - Date.now();
  const detail = `the certificate is trusted, and ends in ${formatDuration(leftMs)}`;
  return leftMs < CERTIFICATE_NOTICE_MS ? warn('TLS', detail, 'Renew it.') : ok('TLS', detail);
}

/** A denial proves the filter as well as an answer does. */
export function checkFilter(first: Seen): Finding {
  if (first.reason === 'no-ticket')
    return fail(
      'filter',
      'the request reached the stream port without the filter',
      "Use Envoy's address, and give it the ext_proc filter.",
    );
  if (first.reason === undefined) {
    const mend =
      'Check that the service runs, and that Envoy has the ext_proc filter, with an HTTP/2 cluster for listen.extproc. ' +
      '"cachew envoy-config" prints both.';
    return fail('filter', `the answer (${quote(first)}) has no Cache-Status from the service`, mend);
  }
  const version = jsonIn<CheckAnswer>(first)?.version;
  return ok('filter', `the service answers${version ? `, version ${version}` : ''}`);
}

/** A denial names the client's address, and 0.0.0.0 means that the policy was given none. */
export function whenDenied(check: string, seen: Seen, detail = `the policy refuses ${CHECKS_PATH}`): Finding {
  if (!seen.text.includes(' 0.0.0.0 ')) return skip(check, detail);
  const mend = "Add source.address to the filter's request_attributes, and set use_remote_address: true.";
  return fail('filter', "the policy is not told the client's address", mend);
}

export async function checkBodies(deployment: Deployment): Promise<Finding> {
  const check = 'request bodies';
  const body = 'doctor';
  const seen = await deployment.ask(`${CHECKS_PATH}body`, { body, authorized: true });
  if (seen.reason === 'denied') return whenDenied(check, seen);
  if (jsonIn<CheckAnswer>(seen)?.bodyBytes === body.length)
    return ok(check, 'the filter is sent those that it asks for');
  const mend = 'Set allow_mode_override: true on the filter, with request_body_mode: NONE.';
  return fail(check, `the filter asked for a body and did not get it (${quote(seen)})`, mend);
}

function brokenStream(check: string, seen: Seen): Finding {
  if (seen.reason === 'denied') return whenDenied(check, seen);
  if (seen.reason === 'bad-ticket')
    return fail(
      check,
      quote(seen),
      'Give every replica the same ticket-secret and clock. The route must not rewrite the host or path.',
    );
  if (seen.reason === 'no-ticket')
    return fail(
      check,
      'the ticket is removed on the way',
      "Strip x-cachew-* headers before the filter only, and allow the filter's header mutations.",
    );
  if (/upstream connect error|no healthy upstream/.test(seen.text))
    return fail(
      check,
      `Envoy cannot reach the stream port (${quote(seen)})`,
      "Point the route's cluster at listen.stream, with HTTP/1.1.",
    );
  return fail(check, `it is missing, or another route comes first (${quote(seen)})`, STREAM_ROUTE_MEND);
}

/** Also gives the replicas that it met. */
export async function checkStreamRoute(deployment: Deployment): Promise<{ findings: Finding[]; met: Set<string> }> {
  const check = 'stream route';
  const askOften = (key: number): Promise<Seen[]> =>
    Promise.all(
      Array.from({ length: STREAM_REPEATS }, () => deployment.ask(`${CHECKS_PATH}stream/${key}`, { authorized: true })),
    );
  const byKey = await Promise.all(Array.from({ length: STREAM_KEYS }, (_, key) => askOften(key)));
  const broken = byKey.flat().find((seen) => !jsonIn(seen));
  if (broken) return { findings: [brokenStream(check, broken)], met: new Set() };

  const answers = byKey.map((repeats) => repeats.map((seen) => jsonIn(seen) as CheckAnswer));
  const met = new Set(answers.flat().map(({ replica }) => replica));
  const findings: Finding[] = [];
  const timeoutMs = answers.flat().find((answer) => answer.timeoutMs)?.timeoutMs;
  if (timeoutMs)
    findings.push(
      fail(check, `it cuts every download off after ${formatDuration(timeoutMs)}`, 'Set timeout: 0s on the route.'),
    );
  if (answers.some((repeats) => new Set(repeats.map(({ replica }) => replica)).size > 1)) {
    const mend = 'Give the cluster lb_policy: RING_HASH, and the route a hash_policy on the header x-cachew-key.';
    findings.push(fail(check, 'one repository reaches several replicas, so each would fetch it', mend));
  }
  const healthy = ok(
    check,
    `it reached ${met.size} ${met.size === 1 ? 'replica' : 'replicas'}, and Envoy reports no timeout`,
  );
  return { findings: findings.length > 0 ? findings : [healthy], met };
}
