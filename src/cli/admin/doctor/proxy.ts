/** The way in with unchanged URLs: a tunnel to each served host, and whether this machine's git would take it. */
import { X509Certificate } from 'node:crypto';
import { formatDuration } from '../../../base/format.ts';
import { proxyFor } from '../../../base/proxy-environment.ts';
import { HOUR_MS, SECOND_MS } from '../../../base/units.ts';
import { PROXY_CA_PATH, PROXY_HOSTS_PATH } from '../../../origin/proxy-route.ts';
import { runGit } from '../../git/transport/run.ts';
import { Deployment, jsonIn, quote, type Seen } from './deployment.ts';
import { type Finding, fail, ok, skip, warn } from './finding.ts';
import { REFUSED_BY_HOOK } from './origins.ts';

/** A leaf is renewed with 60 days left, so one with less than this is not being renewed. */
const CERTIFICATE_NOTICE_MS = 30 * 24 * HOUR_MS;
const GIT_TIMEOUT_MS = 20 * SECOND_MS;

export interface ProxyFindings {
  readonly findings: Finding[];
  /** The hosts that this machine's git reaches through the cache with no rewrite. */
  readonly reached: readonly string[];
}

function judge(check: string, way: string, seen: Seen, distrust: string): Finding {
  const { status, errorCode = '', reason, certificateEndMs = Number.POSITIVE_INFINITY } = seen;
  const renew = 'Run "cachew certificates --renew" beside Envoy, or let "cachew serve" share its state.';
  if (errorCode === 'CERT_HAS_EXPIRED') return fail(check, seen.text, renew);
  if (status === 407 || reason === 'denied')
    return skip(check, `the policy refuses this caller (${status}); a proxy login goes in HTTPS_PROXY`);
  if (status === 0) return fail(check, `${way}: ${seen.text}`, distrust);
  if (reason !== 'bad-path') return fail(check, `${way}: the cache does not serve it (${quote(seen)})`, distrust);
  const leftMs = certificateEndMs - Date.now();
  if (leftMs < CERTIFICATE_NOTICE_MS) return warn(check, `its certificate ends in ${formatDuration(leftMs)}`, renew);
  return ok(check, `it is served in place, ${way}`);
}

/** Git and Node each have their own list of authorities. The hook refuses the path, so no origin is asked. */
async function checkGitTrust(host: URL, mend: string): Promise<Finding> {
  const { stderr } = await runGit(['-c', 'credential.helper=', 'ls-remote', `${host.origin}/cachew-doctor/%01`], {
    env: { GIT_TERMINAL_PROMPT: '0', GIT_ASKPASS: '', LC_ALL: 'C' },
    signal: AbortSignal.timeout(GIT_TIMEOUT_MS),
  });
  return /certificate|\bSSL\b/.test(stderr)
    ? fail('this machine', `git does not trust the cache's certificate for ${host.host}`, mend)
    : ok('this machine', `git reaches ${host.host} through the cache`);
}

/** The proxy that this machine's variables choose for a host, if that is the cache, at this port or another. */
async function ownProxyFor(deployment: Deployment, host: URL, ca: string): Promise<URL | undefined> {
  const chosen = proxyFor(host, process.env) ?? '';
  const proxy = /^https?:/.test(chosen) && URL.canParse(chosen) ? new URL(chosen) : undefined;
  if (!proxy || proxy.hostname !== new URL(deployment.url).hostname) return undefined;
  return (await new Deployment({ url: proxy.origin }).ask(PROXY_CA_PATH)).text === ca ? proxy : undefined;
}

async function checkMachine(reached: readonly URL[], command: string): Promise<Finding[]> {
  const mend = `Run: eval "$(${command})"`;
  const findings: Finding[] = [];
  for (const host of reached)
    findings.push(await checkGitTrust(host, mend).catch(() => skip('this machine', 'git cannot be run')));
  const faults = findings.filter(({ verdict }) => verdict !== 'ok');
  if (reached.length === 0) return [warn('this machine', 'HTTPS_PROXY does not lead to the cache', mend)];
  return faults.length > 0 ? faults : [ok('this machine', 'git trusts the proxy for every host that it sends there')];
}

function caEndsSoon(ca: string): Finding[] {
  const leftMs = Date.parse(new X509Certificate(ca).validTo) - Date.now();
  const mend = 'Renew it, and hand it to clients.';
  return leftMs < CERTIFICATE_NOTICE_MS ? [warn('proxy', `its CA ends in ${formatDuration(leftMs)}`, mend)] : [];
}

/** `byName` is for a mesh: each host is dialled by its own name, with this machine's DNS and authorities. */
export async function checkProxy(deployment: Deployment, byName: boolean): Promise<ProxyFindings> {
  const [list, ca] = await Promise.all([
    deployment.ask(PROXY_HOSTS_PATH, { authorized: true }),
    deployment.ask(PROXY_CA_PATH),
  ]);
  const isProxy = ca.status === 200 && ca.text.includes('BEGIN CERTIFICATE');
  const urls = jsonIn<string[]>(list);
  const same = 'Make Envoy\'s config with "cachew envoy-config" from the service\'s file, and restart both.';
  const only = (...findings: Finding[]): ProxyFindings => ({ findings, reached: [] });
  if (!Array.isArray(urls)) {
    if (!isProxy && !byName) return only();
    if (list.reason === 'denied') return only(skip('proxy', `the policy refuses ${PROXY_HOSTS_PATH}`));
    return only(fail('proxy', 'the service has no strategy proxy', same));
  }
  if (!isProxy && !byName)
    return only(skip('proxy', 'this Envoy is no proxy; for an egress, run with --by-name in a job'));

  const hosts = urls.filter((url) => url.startsWith('https:') && URL.canParse(url)).map((url) => new URL(url));
  const findings = isProxy ? caEndsSoon(ca.text) : [];
  const reached: URL[] = [];
  for (const host of hosts) {
    const check = `proxy ${host.host}`;
    const target = new URL(REFUSED_BY_HOOK, host);
    const own = byName ? undefined : await ownProxyFor(deployment, host, ca.text);
    const finding = byName
      ? judge(
          check,
          'by its name',
          await deployment.askByName(target),
          'Send its port 443 to the cache, and name the CA in NODE_EXTRA_CA_CERTS.',
        )
      : judge(
          check,
          'through a tunnel',
          await deployment.askThrough(own ?? new URL(deployment.url), target, ca.text),
          same,
        );
    findings.push(finding);
    if (finding.verdict === 'ok' && (byName || own)) reached.push(host);
  }
  if (findings.some(({ verdict }) => verdict === 'ok'))
    findings.push(...(await checkMachine(reached, `cachew env --url ${deployment.url}${byName ? ' --no-proxy' : ''}`)));
  return { findings, reached: reached.map(({ host }) => host) };
}
