// What a decision costs beside a small hit through Envoy, and whether a million decisions grow the process.
import assert from 'node:assert/strict';
import { Agent } from 'node:http';
import { setFlagsFromString } from 'node:v8';
import { runInNewContext } from 'node:vm';
import { MIB } from '../src/base/units.ts';
import { installTool } from '../src/tools/tools.ts';
import { openPolicy, openRules, question, tokenIssuer } from '../test/policy/support.ts';
import { fetchPost } from '../test/support/git.ts';
import { startGitOrigin } from '../test/support/git-origin.ts';
import { eventually } from '../test/support/scratch.ts';
import { startStack } from '../test/support/stack.ts';
import { cpuUsOf, figure, report, sideBySide } from './support/measure.ts';

const HITS = 3000;
const CONNECTIONS = 10;
const DECISIONS = 50_000;

const cleanups = [];
const lifetime = { after: (cleanup) => cleanups.push(cleanup) };

/** Gives a function that measures the service's CPU time for one hit. Envoy's own is left out. */
async function smallHits() {
  const origin = await startGitOrigin();
  const head = await (await origin.create('app.git')).head();
  const stack = await startStack({ config: `${origin.block()}strategy git { grant-ttl = "1h" }`, quiet: true });
  const agent = new Agent({ keepAlive: true });
  cleanups.push(stack.close, origin.close, () => agent.destroy());
  const post = { ...fetchPost([`want ${head}`]), agent };
  const isHit = async () => /; hit/.test((await stack.request('/test/app.git/git-upload-pack', post)).cacheStatus);
  await eventually(isHit);
  async function client() {
    for (let done = 0; done < HITS / CONNECTIONS; done++) assert.ok(await isHit());
  }
  return async () => {
    const before = cpuUsOf(stack.service.pid);
    await Promise.all(Array.from({ length: CONNECTIONS }, client));
    return (cpuUsOf(stack.service.pid) - before) / HITS;
  };
}

let asked = 0;

/** CPU time for each of `count` decisions, for callers that take turns among `clients` addresses. */
function decisionUs({ policy }, count, clients, headers = {}) {
  const base = question({ headers: { 'user-agent': 'git/2.39.5', accept: '*/*', ...headers } });
  const before = process.cpuUsage();
  for (let done = 0; done < count; done++) {
    const client = asked++ % clients;
    const sourceAddress = `10.${(client >> 16) & 255}.${(client >> 8) & 255}.${client & 255}:40000`;
    assert.equal(policy.decide({ ...base, sourceAddress }).allowed, true);
  }
  const { user, system } = process.cpuUsage(before);
  return (user + system) / count;
}

await installTool('opa');
const issuer = tokenIssuer('RS256');
const standard = await openPolicy(lifetime);
const custom = await openRules(
  lifetime,
  `allow if {
    net.cidr_contains(data.cidrs[_], input.remote_addr)
    glob.match("git.test/acme/*", ["/"], input.repository)
    regex.match("^git/2", input.headers["user-agent"])
    crypto.sha256(sprintf("%s %d", [input.remote_ip, time.now_ns()])) != ""
  }`,
  { cidrs: Array.from({ length: 10 }, (_, index) => `${index + 1}.0.0.0/8`) },
);
const signed = await openRules(lifetime, 'allow if io.jwt.decode_verify(input.headers.token, {"cert": data.keys})[0]', {
  keys: JSON.stringify({ keys: [issuer.jwk] }),
});

const us = await sideBySide(5, {
  hit: await smallHits(),
  'the default policy': () => decisionUs(standard, DECISIONS, 1000),
  'a policy with 10 CIDRs, a glob, a regex and a hash': () => decisionUs(custom, DECISIONS / 10, 1000),
  'a policy that verifies an RS256 token': () => decisionUs(signed, DECISIONS / 10, 1000, { token: issuer.token({}) }),
});
for (const [name, cost] of Object.entries(us).slice(1)) {
  report(name, (100 * cost) / us.hit, '% of a small hit', {
    atMost: name.includes('default') ? 5 : undefined,
    from: `${figure(cost)} µs against ${figure(us.hit)} µs of the service's CPU`,
  });
}

setFlagsFromString('--expose-gc');
const collectGarbage = runInNewContext('gc');

/** Wasm memory counts as external. */
function heldMib() {
  collectGarbage();
  collectGarbage();
  const { heapUsed, external } = process.memoryUsage();
  return (heapUsed + external) / MIB;
}

for (const [name, opened] of Object.entries({ default: standard, custom })) {
  const before = heldMib();
  decisionUs(opened, 1_000_000, Infinity);
  report(`growth over a million decisions of the ${name} policy`, heldMib() - before, 'MiB', {
    atMost: 2,
    from: `from ${figure(before)} MiB of heap and wasm memory`,
  });
}
for (const cleanup of cleanups) await cleanup();
