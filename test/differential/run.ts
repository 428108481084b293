/** Runs each scene's client straight at the origin, and then cold and warm through Envoy. All three must agree. */
import assert from 'node:assert/strict';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { isDeepStrictEqual } from 'node:util';
import { withDeadline } from '../../src/base/async.ts';
import { startNginx } from '../support/nginx.ts';
import { scratch } from '../support/scratch.ts';
import { seeded } from '../support/seeded.ts';
import { startStack } from '../support/stack.ts';
import { CLIENTS, NAME } from './clients.ts';
import { isBody, QUIRKS } from './quirks.ts';
import { isLoggedIn, LOGIN, startSite } from './site.ts';

const SCENES_AT_ONCE = 3;
const HANG_MS = 60_000;
const HUNG = { code: 'none', stderr: 'it hangs' };
const NO_BASELINE = 'the origin itself gave';
/** Some quirks defeat a client only together. More scenes than this mean that the site is broken. */
const MAX_SHARE_WITHOUT_BASELINE = 0.05;
const USUAL_WAYS = ['by prefix', 'in place', 'by prefix over TLS', 'in place over TLS', 'by the proxy', 'behind nginx'];
/** One fits in the hook's own answer, and the other needs the stream port. */
const SIZES = [3000, 300_000];
const CALLERS = {
  anyone: {},
  'with a login': { private: true, password: LOGIN.password },
};

export const waysOf = (client) => CLIENTS[client].ways ?? USUAL_WAYS;
const suits = (name, quirk) => (quirk.for?.includes(CLIENTS[name].protocol) ?? true) && !quirk.not?.includes(name);

/**
 * For each client, every quirk that suits it is in one scene, with up to `quirksAtOnce` others. `only` narrows the quirks
 * to those that it matches. The way in and the caller are taken in turns.
 */
export function scenesFor(seed, { quirksAtOnce, only = /./, clients = Object.keys(CLIENTS) }) {
  return clients.flatMap((client) => {
    const random = seeded(seed, client);
    const ways = random.shuffled(waysOf(client));
    const left = random.shuffled(QUIRKS.filter((quirk) => suits(client, quirk) && only.test(quirk.name)));
    const scenes = [];
    while (left.length > 0) {
      // The largest groups go first, or the last scenes would have one quirk each.
      const sizeOf = ({ group }) => left.filter((quirk) => quirk.group === group).length;
      const chosen = [];
      for (const quirk of left.toSorted((one, other) => sizeOf(other) - sizeOf(one)))
        if (chosen.length < quirksAtOnce && !chosen.some(({ group }) => group === quirk.group)) chosen.push(quirk);
      for (const quirk of chosen) left.splice(left.indexOf(quirk), 1);
      const quirks = QUIRKS.filter((quirk) => chosen.includes(quirk));
      const way = ways[scenes.length % ways.length];
      scenes.push({
        client,
        way,
        quirks,
        caller: quirks.find(({ caller }) => caller)?.caller ?? random.pick(Object.keys(CALLERS)),
        sizeBytes: random.pick(SIZES),
      });
    }
    return scenes;
  });
}

export async function startWorld(t, more = '') {
  const site = await startSite();
  t.after(site.close);
  const listed = (name, url, extra = '') =>
    `origin "${name}" {\n url = "${url}"\n ca-file = "${site.caFile}"\n hermit = true\n ${extra}\n}`;
  const config = [
    'unlisted-origins = "deny"',
    listed(NAME, site.url, 'logins = "fallback"'),
    listed('other.test', site.otherUrl),
    ...['git {}', 'oci {}', 'hermit {}', `host "https://${NAME}/files" {}`].map((each) => `strategy ${each}`),
    `strategy gomod { proxy = "${site.url}/go" }`,
    more,
  ];
  const stack = await startStack({ config: config.join('\n'), tls: true, proxy: true });
  t.after(stack.close);
  const [nginxUrl] = await startNginx(t, stack.url, ['proxy_buffer_size 128k; proxy_buffers 4 128k;']);
  const authorities = join(scratch('trust'), 'ca.pem');
  writeFileSync(authorities, readFileSync(site.caFile) + readFileSync(stack.caFile) + stack.proxyCa);
  const trust = { SSL_CERT_FILE: authorities, GIT_SSL_CAINFO: authorities, NODE_EXTRA_CA_CERTS: undefined };
  const byProxy = { ...trust, https_proxy: stack.url, http_proxy: stack.url, no_proxy: '127.0.0.1' };
  const routeFor = (way, prefix) =>
    ({
      direct: { base: site.url, env: trust, direct: true },
      'by prefix': { base: stack.url + prefix, env: trust },
      'by prefix over TLS': { base: stack.tlsUrl + prefix, env: trust },
      'behind nginx': { base: nginxUrl + prefix, env: trust },
      'in place': { base: `http://${NAME}:${stack.port}`, env: trust },
      'in place over TLS': { base: `https://${NAME}:${stack.tlsPort}`, env: trust },
      'by the proxy': { base: `https://${NAME}`, env: byProxy },
      'in absolute form': { base: `http://${NAME}`, env: byProxy },
    })[way];
  return { site, stack, routeFor };
}

const isBodySent = (noted) =>
  noted.status === 200 &&
  (noted.method === 'GET' ? isBody(noted) : /want /.test(noted.body) && noted.answerBytes > 500);

/** In place, the client follows a redirect itself, and no strategy covers the storage's path. */
const isPassedOn = ({ client, way }, { url }) =>
  client.startsWith('curl') && /in place|by the proxy/.test(way) && url.startsWith('/storage');

/** Gives what went wrong, if anything did. */
async function play({ site, routeFor }, planned) {
  const client = CLIENTS[planned.client];
  const scene = site.addScene({ ...planned, ...CALLERS[planned.caller] });
  await client.prepare?.(scene, site);
  const run = async (way, who = scene) => {
    const before = scene.requests.length;
    const result = await withDeadline(client.run(who, routeFor(way, client.prefix), site), HANG_MS, () => HUNG);
    return { ...result, requests: scene.requests.slice(before) };
  };
  const said = ({ code, stderr, requests }) =>
    `exit code ${code}: ${stderr.trim().slice(-400)}\n${requests.map(({ status, method, url }) => `  ${status} ${method} ${url}`).join('\n')}`;

  const direct = await run('direct');
  if (direct.code !== 0) return `${NO_BASELINE} ${said(direct)}`;
  for (const round of ['cold', 'warm']) {
    const cached = await run(scene.way);
    if (cached.code !== 0) return `${round}, ${said(cached)}`;
    if (!isDeepStrictEqual(cached.content, direct.content)) return `${round}, ${cached.content} for ${direct.content}`;
    const mayRefetch = round === 'cold' || client.uncached || scene.quirks.some(({ uncached }) => uncached);
    // A client that is redirected past the cache fetches for itself, and Envoy marks all else.
    const refetched = cached.requests.filter(
      (noted) => isBodySent(noted) && noted.headers['x-request-id'] && !isPassedOn(scene, noted),
    );
    if (!mayRefetch && refetched.length > 0) return `warm, the body was fetched again, with ${said(cached)}`;
    const leaked = cached.requests.find(
      ({ host, headers }) =>
        (host === 'other' && /^Bearer/.test(headers.authorization)) || (host === 'other' && isLoggedIn({ headers })),
    );
    if (leaked) return `${round}, a login reached the other host`;
  }
  if (!scene.private) return undefined;
  const stranger = await run(scene.way, { ...scene, password: undefined });
  return stranger.code === 0 ? `a caller with no login got it, with ${said(stranger)}` : undefined;
}

export async function assertNoDifference(world, scenes) {
  const differences = [];
  const playAll = async (queue) => {
    const work = async () => {
      for (let scene = queue.shift(); scene; scene = queue.shift()) {
        const difference = await play(world, scene);
        const quirks = scene.quirks.map(({ name }) => name).join(' + ');
        if (difference) differences.push(`${scene.client}, ${scene.way}, ${scene.caller}; ${quirks}: ${difference}`);
      }
    };
    await Promise.all(Array.from({ length: SCENES_AT_ONCE }, work));
  };
  // Envoy forwards for itself only until the service has met an irregular answer, which a download then shows it.
  const isIrregular = ({ quirks }) => quirks.some(({ irregular }) => irregular);
  await playAll(scenes.filter((scene) => !isIrregular(scene)));
  const quirks = QUIRKS.filter(({ name }) => name === 'the length twice');
  await playAll([{ client: 'curl', way: 'by prefix', caller: 'anyone', sizeBytes: 1, quirks }]);
  await playAll(scenes.filter(isIrregular));
  const excused = differences.filter((text) => text.includes(NO_BASELINE)).length;
  if (differences.length > excused || excused > scenes.length * MAX_SHARE_WITHOUT_BASELINE)
    assert.fail(`${differences.length} of ${scenes.length} scenes differ\n\n${differences.join('\n\n')}`);
}
